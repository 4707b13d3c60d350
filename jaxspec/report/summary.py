"""The summary of a model of one channel, and the phrases that other reports share with it."""

import math
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxspec.inputs.clock import DAY, YEAR, Shown
from jaxspec.model.base import Model
from jaxspec.report import findings, times
from jaxspec.runtime.status import lacks_estimate

if TYPE_CHECKING:
    from jaxspec.model.ar import ARModel
    from jaxspec.model.fit import Fit

_MAX_PEAKS = 8
_ROUNDING = 1e-19  # of the variance
_FEW_CYCLES = 10  # with fewer in the record, a period can be far off unless its wave is a sine
_UNITS = {"years": YEAR, "days": DAY, "hours": 3600, "min": 60}
_MANY_GAPS = 0.05  # from this share of imputed samples on, gaps hide narrow valleys


def rounded(value: float, precision: float) -> str:
    """The value, to the decimal place of `precision`, with at least one digit."""
    first = math.floor(math.log10(abs(value)))
    digits = min(max(first - math.floor(math.log10(precision)) + 1, 1), 12)
    if not -5 < first < 9:
        return f"{value:.{digits - 1}e}"
    return f"{round(value, digits - 1 - first):.{max(digits - 1 - first, 0)}f}"


def in_natural_unit(time: float, tick: float) -> tuple[float, str]:
    """A time of so many ticks, and what to write after it. A tick of zero seconds is unknown."""
    if not tick:
        return time, ""
    time *= tick
    unit, size = next(((name, x) for name, x in _UNITS.items() if time >= 2 * x), ("s", 1))
    return time / size, f" {unit}"


def period(frequency: float, precision: float, tick: float) -> str:
    """The period of a frequency that has this precision. With a known `tick` it gets a unit."""
    time, name = in_natural_unit(1 / abs(frequency), tick)
    return rounded(time, time * precision / abs(frequency)) + name


def of_batch(model: Model, what: str) -> str:
    good = f"{int(np.sum(model.ok))} of {np.size(model.ok)} ok"
    return f"A batch {model.shape} of {what}, {good}\n{model.status}"


def aligned(rows: dict[str, str]) -> list[str]:
    return [f"{name:<12} {value}" for name, value in rows.items()]


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


def _prior_row(model: "ARModel") -> dict[str, str]:
    if not model.hyperparameters:
        return {}
    values = {"lam": model.lam, **model.hyperparameters}
    meanings = {"lam": "scale lam", "beta": "decay beta"}
    known = (f"{meanings.get(x, x)} {float(y):.4g}" for x, y in values.items() if y == y)
    return {"prior": f"on the coefficients, with {', '.join(known)}"}


def _fit_rows(model: "Fit") -> dict[str, str]:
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
        rows["outliers"] = f"fitted across {findings.places(flagged)}" if flagged.any() else "none"
    rows |= findings.sentences(model, str)
    if model.order_limited and "correlation" not in rows:
        rows["note"] = "the order limits this fit; a higher one may resolve more"
    if (loading := posterior.diagonal_loading()) > 0.1 * model._continuum()._innovation_share():
        rows["floor"] = f"the valleys show only rounding, {-10 * math.log10(loading):.0f} dB down"
    elif model._innovation_share() < _ROUNDING:
        rows["floor"] = "the record has no noise, so the floor between its lines is only rounding"
    return rows


def _cells(frequency: float, width: float, resolution: float, tick: float) -> tuple[str, str, str]:
    """A peak's frequency, period and width. Its top is known to about a tenth of its width."""
    precision = max(width, resolution) / 10
    across = f"{width:.2g}" if width >= resolution else f"<{resolution:.2g}"
    return rounded(frequency, precision), period(frequency, precision, tick), across


def frequency_header(shown: Shown) -> str:
    return "frequency" + f" ({shown.name.removeprefix('cycles ')})" * bool(shown.tick)


def _peak_lines(model: "ARModel", shown: Shown, variance: float) -> list[str]:
    (found, prominence), tick = model._peaks(shown.fs), shown.tick
    resolution = shown.fs / model._peak_limits().samples
    rows, cycles = {}, np.flatnonzero(found.frequency)
    for power in found.power[(found.frequency == 0) & (found.power > variance / 100)]:
        share = _percent(power / variance)
        rows["slow change"] = f"a peak at zero frequency holds {share} of the variance"
    if not len(cycles):
        return aligned(rows | {"peaks": "none: no cycle stands out"})
    rows["peaks"] = f"{len(cycles)}" + ", the most prominent first" * (len(cycles) > 1)
    table = [(frequency_header(shown), "period", "prominence", "width", "power", "share")]
    listed = cycles[np.argsort(-prominence[cycles], kind="stable")][:_MAX_PEAKS]
    for i in listed:
        frequency, width, power = (float(x[i]) for x in found)
        top, cycle, across = _cells(frequency, width, resolution, tick)
        size = rounded(power, power / 10), _percent(power / variance)
        table.append((top, cycle, f"{prominence[i]:.0f} dB", across, *size))
    layout = f"{{:>{max(14, len(table[0][0]))}}}" + "{:>15}{:>12}{:>11}{:>11}{:>11}"
    lines = aligned(rows) + [layout.format(*x) for x in table]
    if len(cycles) > _MAX_PEAKS:
        lines += aligned({"": f"and {len(cycles) - _MAX_PEAKS} that are less prominent"})
    if np.any(np.abs(found.frequency[cycles]) < _FEW_CYCLES * resolution):
        longest = period(_FEW_CYCLES * resolution, resolution, tick)
        lines += aligned({"caution": f"the record is too short to place a period over {longest}"})
    return lines


def describe(model: "ARModel", fs: float, peaks: bool = True) -> str:
    """A caller that has tested the record for cycles leaves out the `peaks` of the curve."""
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
        "variance": f"{variance:.3g}, of which the innovation variance is {_percent(share)}",
    }
    rows |= _fit_rows(cast("Fit", model)) if hasattr(model, "candidates") else _prior_row(model)
    rows |= times.rows(model, shown := model._clock.shown(fs))
    return "\n".join(aligned(rows) + (_peak_lines(model, shown, variance) if peaks else []))
