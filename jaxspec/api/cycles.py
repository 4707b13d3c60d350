"""`cycles`: the significant cycles of one record, with their errors."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxspec.api import front_door
from jaxspec.inference.cycles import detection, lines
from jaxspec.inference.cycles.sinusoids import LEAST_CYCLES
from jaxspec.inputs import checks, layout
from jaxspec.inputs.checks import OWN_RATE
from jaxspec.report import cycles as report
from jaxspec.runtime.warning import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MIN_SAMPLES = 32  # fewer leave too few ordinates for a background
Column = Float[np.ndarray, " cycles"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cycles:
    """The result of `cycles`: arrays with an entry for each cycle, the most significant first.

    Attributes:
        frequency, frequency_error: In the unit of fs. Every error is a standard error.
        power, power_error: The variance that the cycle adds to the background. A real sinusoid of
            amplitude A has A² / 2.
        width, width_error: The full width at half height; 0 for a line.
        false_alarm: The probability that a record with no cycle would list one as significant.
        fundamental: The frequency that the cycle is a harmonic of, or else its own.
    """

    frequency: Column
    frequency_error: Column
    width: Column
    width_error: Column
    power: Column
    power_error: Column
    false_alarm: Column
    fundamental: Column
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
        return report.text(self.columns, self._context)

    def _repr_html_(self) -> str:
        return report.html(self.columns, self._context)

    def plot(
        self, ax: "Axes | None" = None, *, level: float | None = 0.9, log: bool = False
    ) -> "Axes":
        """Draw the spectrum and its band, as `Fit.plot` does, and label the cycles by period."""
        ax = self._context.model.plot(ax, fs=self._context.fs, level=level, log=log)
        return report.label(ax, self.columns, self._context)


def _highest(fmax: Any, fs: float, length: int) -> float:
    """`fmax`, in cycles per sample."""
    if fmax is None:
        return 0.5
    checks.between("fmax", fmax, 0, np.inf)
    if not LEAST_CYCLES / length < fmax / fs <= 0.5 + 1e-9:
        raise ValueError(
            f"fmax must lie above {LEAST_CYCLES * fs / length:g}, which is two cycles in the record, "
            f"and at most at the Nyquist frequency, {fs / 2:g}; got {fmax:g}"
        )
    return fmax / fs


def is_testable(request: front_door.Request) -> bool:
    return np.isfinite(np.asarray(request.records.samples)).sum(-1).max(initial=0) >= MIN_SAMPLES


def tested(request: front_door.Request, model: Any, false_alarm: float, fmax: Any) -> Cycles:
    """The cycles of a record that has been fitted. With no model, it is fitted here."""
    records, fs = request.records, request.fs
    if records.samples.ndim > 2:
        raise ValueError(
            f"cycles takes one record, but x holds {np.prod(records.samples.shape[:-2])}; loop over "
            "them, or pass pool=True if they are trials of one process"
        )
    if not is_testable(request):
        raise ValueError(f"a test for cycles needs a record or a segment of {MIN_SAMPLES} samples")
    highest = _highest(fmax, fs, records.samples.shape[-1])
    model = front_door.checked_fit(request) if model is None else model
    with jax.enable_x64(True):
        samples = layout.without_flagged(records, model.outliers)
        table, least, is_cut_short = detection.detect(samples, model, false_alarm, highest)
    if is_cut_short:
        warn(f"at most {lines.MAX_LINES} lines are fitted, so the faintest may be missing")
    rates = ("frequency", "frequency_error", "width", "width_error", "fundamental")
    table = table._replace(**{name: getattr(table, name) * fs for name in rates})
    least = {freq * fs: amplitude for freq, amplitude in least.items()}
    return Cycles(*table, report.Context(model, fs, false_alarm, least))


def cycles(
    x: ArrayLike,
    fs: float = OWN_RATE,
    false_alarm: float = 0.01,
    fmax: float | None = None,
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
        fmax: The highest frequency to list. A narrower search finds fainter cycles.
        **fit_options: As in `psd`. `missing`, `outliers`, `times` and `pool` describe the record.
            The others shape the spectrum of the plot; the tests always fit their own continuum.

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
    return tested(front_door.parse([("x", x)], fit_options, fs, **scipys), None, false_alarm, fmax)
