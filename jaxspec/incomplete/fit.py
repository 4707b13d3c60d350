"""The steps that come before an estimator when a record has outliers, gaps or pooled trends."""

from typing import Any

import numpy as np

from jaxspec.burg.coefficients import Coefficients
from jaxspec.incomplete import imputation, outliers, sparse, transients
from jaxspec.inputs import checks, gaps, layout
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.layout import Records
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.lattice import fit as lattice
from jaxspec.lattice.model_averaging import Table
from jaxspec.model.fit import Fit
from jaxspec.runtime.threads import is_on_host

# The value of `outliers` that `average="median"` stands for. Loud events become gaps too.
AND_TRANSIENTS = object()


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
    flagged, filled = imputation.each(outliers.find, detrend, records.samples)
    if option is AND_TRANSIENTS:
        flagged, filled = np.array(flagged), np.asarray(filled)
        for i in np.ndindex(flagged.shape[:-2]):
            flagged[i] |= transients.find(filled[i], np.asarray(records.samples[i]))
    fields["outliers"] = layout.as_given(records, flagged)
    return layout.without(records, flagged), fields


def _from_imputed(burg: Coefficients, table: Table | None, imputed: imputation.Imputation) -> Fit:
    burg = imputation.as_observed(burg, imputed.observed)
    burg = burg._replace(scaling=imputed.scaling.then(burg.scaling))
    return lattice.from_coefficients(burg, table, imputed.observed)


def _has_short_gaps(samples: Any) -> bool:
    seen = ~np.isnan(np.asarray(samples))
    return bool(gaps.short_gaps(seen.reshape(-1, seen.shape[-1])).any())


def fit(options: RecordOptions, samples: Any) -> Fit:
    """`lattice.fit`, after stochastic imputation if there may be short gaps or pooled trends."""
    segments, to_fill = samples.shape[-2], options.gaps
    if options.gaps and is_on_host(samples):
        if found := sparse.fit(options, samples):
            return found
        to_fill = _has_short_gaps(samples)
    if not imputation.is_needed(options._replace(gaps=to_fill), segments):
        return lattice.fit(options, samples)
    completed, imputed = imputation.each(imputation.impute, options, samples)
    burg = lattice.burg_coefficients(imputation.for_completed(options, segments), completed)
    return lattice.for_each(_from_imputed, burg, lattice.prior_table(options, samples), imputed)
