"""`cycles`: the significant cycles of one record, with their errors."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxspec.api import front_door
from jaxspec.api.front_door import Request
from jaxspec.inference.cycles import detection, lines
from jaxspec.inference.cycles.sinusoids import LEAST_CYCLES
from jaxspec.inference.cycles.uneven import highest_frequency
from jaxspec.inputs import checks
from jaxspec.inputs.checks import OWN_RATE
from jaxspec.inputs.clock import UNEVEN, Unit
from jaxspec.model.fit import Fit
from jaxspec.report import cycles as report
from jaxspec.runtime.warning import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FALSE_ALARM = 0.01
MIN_SAMPLES = 32  # fewer leave too few ordinates for a background
Column = Float[np.ndarray, " cycles"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cycles:
    """The result of `cycles`: arrays with an entry for each cycle, the most significant first.

    `len` counts the cycles, and `print` gives their table.

    Attributes:
        frequency: In the unit of fs.
        frequency_error: Its standard error.
        power: The variance that the cycle adds to the background. A real sinusoid of amplitude A
            has A² / 2.
        power_error: Its standard error.
        amplitude: That of a sinusoid with this power.
        amplitude_error: Its standard error.
        phase: That of a line, in radians: it is amplitude · cos(2π frequency · t + phase), with
            t = 0 at the first sample, or that of the first pooled trial. A resonance has NaN.
        phase_error: Its standard error, with what the error of the frequency adds at t = 0.
        width: The full width at half height; 0 for a line.
        width_error: Its standard error.
        false_alarm: The probability that a record with no cycle would list one as significant.
            It is 0 if it is under 1e-9, and such cycles are ordered by their power.
        fundamental: The frequency that the cycle is a harmonic of, or else its own.
    """

    frequency: Column
    frequency_error: Column
    width: Column
    width_error: Column
    power: Column
    power_error: Column
    phase: Column
    phase_error: Column
    false_alarm: Column
    fundamental: Column
    amplitude: Column
    amplitude_error: Column
    _context: report.Context

    @property
    def period(self) -> Column:
        """1 / |frequency|."""
        return 1 / np.abs(self.frequency)

    @property
    def is_line(self) -> Bool[np.ndarray, " cycles"]:
        """Whether the cycle is a steady sinusoid, as far as the record can tell, or a resonance."""
        return self.width == 0

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """All the arrays by name, for `pandas.DataFrame`."""
        return {name: getattr(self, name) for name in report.COLUMNS}

    def __len__(self) -> int:
        return len(self.frequency)

    def __repr__(self) -> str:
        return self._text(report.MAX_ROWS)

    def _text(self, most: int) -> str:
        return report.text(self.columns, self._context, most)

    def _repr_html_(self) -> str:
        return report.html(self.columns, self._context)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the spectrum and its band, and label the cycles. The options are `Fit.plot`'s."""
        ax = self._context.model.plot(ax, fs=self._context.fs, **options)
        return report.label(ax, self.columns, self._context)


def searched(request: Request, fmax: Any, name: str) -> tuple[Request, float]:
    """The request, once it is known to allow a search; and `fmax` in cycles per step."""
    batch, fs = request.records.samples.shape[:-2], request.fs
    if batch:
        raise ValueError(
            f"cycles takes one record, but x holds {np.prod(batch)}; loop over them, or pass "
            "pool=True if they are trials of one process"
        )
    if np.isfinite(np.asarray(request.records.samples)).sum(-1).max(initial=0) < MIN_SAMPLES:
        raise ValueError(
            f"a test for cycles needs at least {MIN_SAMPLES} samples in a record or trial"
        )
    records = request.records
    uneven = not records.clock.on_grid
    if fmax is None:
        fmax = fs * (highest_frequency(records.timing.instants) if uneven else 0.5)
    checks.between(name, fmax, 0, np.inf)
    length = records.timing.instants[-1] + 1
    if not LEAST_CYCLES / length < fmax / fs <= (np.inf if uneven else 0.5 + 1e-9):
        most = f", and on a grid at most at the Nyquist frequency, {fs / 2:g}" * (not uneven)
        raise ValueError(
            f"{name} must lie above {LEAST_CYCLES * fs / length:g}, which is two cycles in the "
            f"record{most}; got {fmax:g}"
        )
    if uneven and fmax / fs > 0.5 + 1e-9 and records.errors is None:
        records = records._replace(errors=np.zeros(records.samples.shape))  # jitter parts aliases
    if records.errors is not None or records.clock.kind == UNEVEN:
        detection.search_speed(records, fmax / fs)
    return request._replace(records=records), fmax / fs


def tested(
    request: Request, model: Fit, false_alarm: float = FALSE_ALARM, highest: float = 0.5
) -> Cycles:
    """The cycles of a record that has been fitted."""
    with jax.enable_x64(True):
        found = detection.detect(request.records, model, false_alarm, highest)
    if found.is_cut_short:
        warn(f"at most {lines.MAX_LINES} lines are fitted, so the faintest may be missing")
    columns = found.columns | {name: found.columns[name] * request.fs for name in detection.RATES}
    remarks = found.least_amplitudes, found.aliases, found.beyond
    return Cycles(**columns, _context=report.Context(model, request.fs, false_alarm, *remarks))


def cycles(
    x: ArrayLike,
    fs: float = OWN_RATE,
    false_alarm: float = FALSE_ALARM,
    fmax: float | None = None,
    unit: Unit | None = None,
    **fit_options: Any,
) -> Cycles:
    """List the cycles that a record really has, with their errors.

    A line is a sinusoid that stands out from the continuum, which is estimated and may have any
    colour. A resonance is a band that is higher than both its flanks. The null hypothesis is noise
    whose spectrum is smooth and has no peak, with or without a straight trend.

    Args:
        x: One record, real or complex, as in `psd`; or with `pool=True` its trials, in each of
            which a cycle may have its own phase and amplitude.
        fs: The sampling rate. With `times`, leave it out.
        false_alarm: The share of records with no cycle that may list one, at any frequency.
        fmax: The highest frequency to list. A narrower search finds fainter cycles. By default it
            is half the rate; at uneven times it is as high as those allow.
        unit: With dates or durations as `times`, frequencies are in cycles per this, as in `fit`.
        **fit_options: As in `psd`. `missing`, `outliers`, `times`, `errors` and `pool` describe
            the record. The others shape the plot; the tests fit their own continuum.

    Examples:
        >>> import jaxspec, numpy as np
        >>> noise = np.random.default_rng(0).standard_normal(500).cumsum()
        >>> found = jaxspec.cycles(noise + np.sin(2 * np.pi * np.arange(500) / 12))
        >>> found.period.round(1).tolist(), found.is_line.tolist()
        ([12.0], [True])
    """
    checks.between("false_alarm", false_alarm, 0, 1)
    scipys = {
        name: fit_options.pop(name)
        for name in ("detrend", "axis", "average")
        if name in fit_options
    }
    request = front_door.parse([("x", x)], fit_options | {"unit": unit}, fs, **scipys)
    request, highest = searched(request, fmax, "fmax")
    found = tested(request, front_door.checked_fit(request), false_alarm, highest)
    if notes := found._context.notes():
        warn("\n".join(notes))
    return found
