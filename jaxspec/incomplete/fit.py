"""The steps that come before an estimator when a record has outliers, gaps or pooled trends."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxspec.incomplete import imputation, outliers, transients
from jaxspec.incomplete.imputation import Plan
from jaxspec.inputs import checks, gaps, layout, padding
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.layout import Records
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.lattice import fit as lattice
from jaxspec.model.fit import Fit
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.threads import is_on_host

_ENTRIES_PER_SAMPLE = 64  # of working memory
_LONG = 2**14  # samples; a shorter record gains too little from a program for few gaps
# The value of `outliers` that `average="median"` stands for. Loud events become gaps too.
AND_TRANSIENTS = object()


def _each(function: Callable, static: Any, samples: Any) -> Any:
    """`map_records`, for a function that fills the gaps of one record."""
    *batch, segments, length = samples.shape
    entries = _ENTRIES_PER_SAMPLE * segments * length
    return map_records(function, static, samples, batch=tuple(batch), entries=entries, looped=True)


def is_robust(option: Any) -> bool:
    """Whether the option `outliers` asks for them to be treated as gaps."""
    return option is AND_TRANSIENTS or checks.one_of("outliers", option, ("keep", "gaps")) == "gaps"


def without_outliers(
    records: Records, detrend: Detrend, option: Any
) -> tuple[Records, dict[str, Any]]:
    """The records, with gaps for their outliers if `option` asks; and their model's fields."""
    fields: dict[str, Any] = {"_clock": records.clock}
    if not is_robust(option):
        return records, fields
    flagged, filled = _each(outliers.find, detrend, padding.padded(records.samples))
    if padding.applies(records.samples):
        length = records.samples.shape[-1]
        flagged, filled = (np.asarray(x)[..., :length] for x in (flagged, filled))
    if option is AND_TRANSIENTS:
        flagged, filled = np.array(flagged), np.asarray(filled)
        for i in np.ndindex(flagged.shape[:-2]):
            flagged[i] |= transients.find(filled[i], np.asarray(records.samples[i]))
    fields["outliers"] = layout.as_given(records, flagged)
    return layout.without(records, flagged), fields


def _plan(options: RecordOptions, samples: Any) -> Plan | None:
    """None if there is nothing to impute. Traced records may have any gaps."""
    segments, size = samples.shape[-2:]
    if segments > 1 and options.detrend:
        return Plan(options)
    if not (options.gaps and is_on_host(samples)):
        return Plan(options) if options.gaps else None
    seen = ~np.isnan(np.asarray(samples)).reshape(-1, segments, size)
    counts, all_few = [0], True  # of the samples to fill
    for record in seen:
        _, missing, few = imputation.missing_samples(record, options.order)
        counts.append(int(np.count_nonzero(missing if few else gaps.short_gaps(record))))
        all_few &= few
    if not (most := max(counts)):
        return None
    if size < _LONG or not all_few:
        return Plan(options)
    room = 16 ** math.ceil(math.log2(most + 1) / 4)  # few sizes, so that few programs are compiled
    return Plan(options, room, padding.applies(samples) or not seen[..., -1].all())


def fit(options: RecordOptions, samples: Any) -> Fit:
    """The default's fit, with stochastic imputation if there are short gaps or pooled trends."""
    if (plan := _plan(options, samples)) is None:
        return lattice.fit(options, samples)
    return _each(imputation.fit, plan, padding.padded(samples))
