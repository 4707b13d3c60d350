"""What comes before any estimator: outliers become gaps."""

from typing import Any

from jaxspec.core import checks
from jaxspec.core.batching import map_records
from jaxspec.core.checks import Detrend
from jaxspec.records import given
from jaxspec.records.given import Given
from jaxspec.records.outliers import find

BANDED_ENTRIES = 64  # the working memory of filling gaps, for each sample


def is_robust(outliers: Any) -> bool:
    return checks.one_of("outliers", outliers, ("keep", "gaps")) == "gaps"


def prepared(records: Given, detrend: Detrend, robust: bool) -> tuple[Given, dict[str, Any]]:
    """The records with gaps for their outliers, if asked; and the fields that tell of them."""
    extras: dict[str, Any] = {} if records.grid is None else {"_clock": records.grid.clock}
    if not robust:
        return records, extras
    *batch, segments, length = records.samples.shape
    size = {"batch": tuple(batch), "entries": BANDED_ENTRIES * segments * length}
    taken = map_records(find, detrend, records.samples, **size, looped=True).taken
    return given.without(records, taken), extras | {"outliers": given.as_given(records, taken)}
