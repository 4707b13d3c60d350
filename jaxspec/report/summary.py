"""The summary of a model of one channel, and the phrases that other reports share with it."""

import math

import numpy as np
from jaxtyping import Float

from jaxspec.model.ar import ARModel
from jaxspec.model.base import Model
from jaxspec.model.fit import Fit, Regularized
from jaxspec.model.peaks import Peaks
from jaxspec.runtime.status import lacks_estimate

_MAX_PEAKS = 8
_MAX_LISTED = 5
_UNITS = {"years": 365.2425 * 86_400, "days": 86_400, "hours": 3600, "min": 60}
_MANY_GAPS = 0.05  # from this share of imputed samples on, gaps hide narrow valleys


def listing(items: list[str]) -> str:
    more = f" and {len(items) - _MAX_LISTED} more" if len(items) > _MAX_LISTED else ""
    return ", ".join(items[:_MAX_LISTED]) + more


def places(flags: np.ndarray) -> str:
    """The flagged samples of a record, or of its segments."""
    found = np.argwhere(flags)
    names = [f"{x[-1]}" + (f" of segment {x[0]}" if len(x) > 1 else "") for x in found]
    return f"sample{'s' * (len(names) > 1)} {listing(names)}"


def period(frequency: float, seconds: bool) -> str:
    """With `seconds`, the frequency is in hertz, and the period gets a unit."""
    time = 1 / abs(frequency)
    if not seconds:
        return f"{time:.6g}"
    unit, size = next(((name, x) for name, x in _UNITS.items() if time >= 2 * x), ("s", 1))
    return f"{time / size:.5g} {unit}"


def of_batch(model: Model, what: str) -> str:
    good = f"{int(np.sum(model.ok))} of {np.size(model.ok)} ok"
    return f"A batch {model.shape} of {what}, {good}\n{model.status}"


def aligned(rows: dict[str, str]) -> list[str]:
    return [f"{name:<12} {value}" for name, value in rows.items()]


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _prior_row(model: Regularized) -> dict[str, str]:
    values = {"lam": model.lam, **model.hyperparameters}
    meanings = {"lam": "scale lam", "beta": "decay beta"}
    known = (f"{meanings.get(x, x)} {float(y):.4g}" for x, y in values.items() if y == y)
    return {"prior": f"on the coefficients, with {', '.join(known)}"}


def _fit_rows(model: Fit) -> dict[str, str]:
    posterior = model._posterior
    if posterior.is_tuned:
        rows = {"method": f"the paper's estimator, kernel {model.kernel}", **_prior_row(model)}
    else:
        rows = {"method": f"the default, kernel {model.kernel}; nothing was tuned"}
    if (imputed := posterior.imputed_share()) > 0:
        rows["gaps"] = f"{_percent(imputed)} of the samples were filled in"
        if imputed > _MANY_GAPS:
            rows["gaps"] += (
                "; a narrow valley may be deeper than its band, and regular gaps can copy a line"
            )
    if model.outliers is not None:
        flagged = np.asarray(model.outliers)
        rows["outliers"] = f"fitted across {places(flagged)}" if flagged.any() else "none"
    if model.order_limited:
        rows["note"] = "the order limits this fit; a higher one may resolve more"
    if (loading := posterior.diagonal_loading()) > 0.1 * model._innovation_share():
        rows["floor"] = f"the valleys show only rounding, {-10 * math.log10(loading):.0f} dB down"
    return rows


def _peak_lines(
    found: Peaks, prominence: Float[np.ndarray, " peaks"], variance: float, seconds: bool
) -> list[str]:
    rows, cycles = {}, np.flatnonzero(found.frequency)
    for power in found.power[found.frequency == 0]:
        share = _percent(power / variance)
        rows["slow change"] = f"a peak at zero frequency holds {share} of the variance"
    if not len(cycles):
        return aligned(rows | {"peaks": "none: no cycle stands out"})
    rows["peaks"] = f"{len(cycles)}" + ", the most prominent first" * (len(cycles) > 1)
    table = [("frequency" + " (Hz)" * seconds, "period", "prominence", "width", "power", "share")]
    for i in cycles[np.argsort(-prominence[cycles], kind="stable")][:_MAX_PEAKS]:
        frequency, width, power = (float(x[i]) for x in found)
        where = f"{frequency:.6g}", period(frequency, seconds), f"{prominence[i]:.0f} dB"
        table.append((*where, f"{width:.3g}", f"{power:.4g}", _percent(power / variance)))
    lines = aligned(rows) + ["{:>14}{:>15}{:>12}{:>11}{:>11}{:>11}".format(*x) for x in table]
    if len(cycles) > _MAX_PEAKS:
        lines += aligned({"": f"and {len(cycles) - _MAX_PEAKS} that are less prominent"})
    return lines


def describe(model: ARModel, fs: float) -> str:
    if model.shape:
        return of_batch(model, f"AR models of order {model.order}")
    if lacks_estimate(int(model.status)):
        return f"No estimate. {model.status}"
    share = model._innovation_share()
    variance = float(model.innovation_variance) / share if share > 0 else math.nan
    rows = {
        "status": str(model.status),
        "model": f"AR of order {int(model.order_used)}, with about "
        f"{float(model.df):.1f} degrees of freedom",
        "variance": f"{variance:.4g}, of which the innovation variance is {_percent(share)}",
    }
    if isinstance(model, Regularized):
        rows |= _fit_rows(model) if isinstance(model, Fit) else _prior_row(model)
    peaks = _peak_lines(*model._peaks(fs), variance, model._unit(fs) == "Hz")
    return "\n".join(aligned(rows) + peaks)
