"""The NumPy front door: SciPy's names, grids and scaling, always in float64."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import ArrayLike

from jaxspec.core import checks
from jaxspec.core.checks import Detrend
from jaxspec.core.status import LAST_WITH_ESTIMATE, Code, Status
from jaxspec.estimator import fit
from jaxspec.model.tuned import Fit
from jaxspec.records import orders

MAX_NFFT = 2**26
_FIT_OPTIONS = set(inspect.signature(fit).parameters) - {"y"}
_NAMED = 5


def _position(index: Any) -> str:
    index = tuple(map(int, index))
    return str(index[0]) if len(index) == 1 else str(index)


def finite_samples(x: Any, axis: int, options: dict[str, Any], name: str = "x") -> np.ndarray:
    """Finite samples in double precision, gaps apart, with time along the last axis."""
    x = np.asarray(checks.numeric(x, name))
    if x.ndim == 0:
        raise ValueError(f"{name} must have a time axis, but it is a scalar")
    checks.integer("axis", axis, -x.ndim, x.ndim - 1, f" for {name} of shape {x.shape}")
    x = np.moveaxis(x, axis, -1).astype(complex if np.iscomplexobj(x) else float, copy=False)
    bad = np.isinf(x) if options.get("missing", "raise") != "raise" else ~np.isfinite(x)
    if bad.any():
        *row, index = first = np.unravel_index(np.argmax(bad), x.shape)
        where = f"at index {index}" + (f" of row {_position(row)}" if row else "")
        if np.isinf(x[first]):
            raise ValueError(f"{name} is not finite: it has an infinity {where}")
        raise ValueError(
            f"{name} has a gap (NaN or masked) that starts {where}; "
            'pass missing="gaps" to estimate across gaps'
        )
    return x


def _settle_options(options: dict[str, Any]) -> None:
    """Take out the arguments of `scipy.signal.welch` that only shape its averaging."""
    if options.pop("scaling", "density") != "density":
        raise ValueError(
            "scaling must be 'density': there is no window to scale by. For the power of a line, "
            "use jaxspec.fit(x).peaks()"
        )
    for name in ("window", "average", "noverlap"):
        if options.pop(name, None) is not None:
            warnings.warn(f"{name} has no effect: jaxspec averages no periodograms", stacklevel=3)
    if unknown := sorted(set(options) - _FIT_OPTIONS):
        known = ", ".join(sorted(_FIT_OPTIONS))
        raise TypeError(f"unexpected argument {unknown[0]!r}; the options of the fit are {known}")


def _row(index: Any) -> str:
    return f"row {_position(index)}"


def _window(index: Any) -> str:
    return f"window {index[-1]}" + (f" of {_row(index[:-1])}" if len(index) > 1 else "")


def _naming(which: np.ndarray, label: Callable[[Any], str], remark: str = "") -> str:
    """The start of a note on these records of a batch."""
    if not which.ndim:
        return ""
    rows = np.argwhere(which)
    more = f" and {len(rows) - _NAMED} more" if len(rows) > _NAMED else ""
    return f"{', '.join(map(label, rows[:_NAMED]))}{more}{remark}: "


def _cap_note(order: int) -> str:
    most = checks.MAX_LATTICE_ORDER
    cause = f"the cap on the order, {order}, limits this fit, and the record holds finer detail"
    if order == most:
        return f"{cause}; decimate the record to see it"
    return f"{cause}; raise order (--order on the command line) towards {most}, or decimate it"


def report(model: Fit, length: int, order: int | None, label: Callable[[Any], str] = _row) -> None:
    """Raise if no record has an estimate. Warn of any other status, and of a cap that limits a fit.

    `length` is that of a record, and `order` is the one that was asked for, if any.
    """
    codes = np.asarray(model.status.code)
    notes = []
    for code in np.unique(codes[codes != Code.OK]):
        note = Status(code).message
        if code == Code.ORDER_LOWERED:
            lowest = np.min(np.asarray(model.order_used)[codes == code])
            note = note.replace("(see order_used)", f"from {model.order} (to {lowest} in effect)")
        blank = " (NaN in the result)" if code > LAST_WITH_ESTIMATE else ""
        notes.append(_naming(codes == code, label, blank) + note)
    if codes.size and np.all(codes > LAST_WITH_ESTIMATE):
        raise ValueError("\n".join(notes).replace(" (NaN in the result)", ""))
    if order in (None, checks.MAX_LATTICE_ORDER) and orders.is_capped(model.order, length):
        limited = np.asarray(model.order_limited & (model.order_used == model.order))
        notes += [_naming(limited, label) + _cap_note(model.order)] * bool(limited.any())
    for note in notes:
        warnings.warn(note, RuntimeWarning, stacklevel=3)


def check_nfft(nfft: int | None) -> int | None:
    return None if nfft is None else checks.integer("nfft", nfft, 1, MAX_NFFT, ", the limit")


def on_grid(
    b: Inexact[np.ndarray, "*batch n+1"], fs: float, nfft: int | None, onesided: bool
) -> tuple[Float[np.ndarray, " f"], Float[np.ndarray, "*batch f"]]:
    """The density of b on SciPy's grid, with SciPy's scaling."""
    size = b.shape[-1]
    nfft = nfft or max(256, 1 << (16 * (size - 1) - 1).bit_length())
    if size > nfft:  # folding samples the same curve, where cutting b short would change it
        b = np.pad(b, [(0, 0)] * (b.ndim - 1) + [(0, -size % nfft)])
        b = b.reshape(*b.shape[:-1], b.shape[-1] // nfft, nfft).sum(-2)
    if not onesided or np.iscomplexobj(b):
        return np.fft.fftfreq(nfft, 1 / fs), np.abs(np.fft.fft(b, nfft)) ** -2 / fs
    density = np.abs(np.fft.rfft(b, nfft)) ** -2 / fs
    density[..., 1 : (nfft + 1) // 2] *= 2
    return np.fft.rfftfreq(nfft, 1 / fs), density


def psd(
    x: ArrayLike,
    fs: float = 1.0,
    *,
    nfft: int | None = None,
    detrend: Detrend = "constant",
    return_onesided: bool = True,
    axis: int = -1,
    **fit_options: Any,
) -> tuple[Float[np.ndarray, " f"], Float[np.ndarray, "..."]]:
    """Estimate the power spectral density, in place of `scipy.signal.welch`.

    Args:
        x: The samples: an array, a list, a masked array or a pandas object.
        fs: The sampling rate.
        nfft: The size of the frequency grid. It sets where the curve is sampled, never the curve.
            By default the power of two at or above 16 times the order, and at least 256.
        detrend: "constant", "linear" or False.
        return_onesided: Fold the negative frequencies of a real record onto the positive ones.
            A complex record always gives a two-sided density.
        axis: The time axis. With `pool=True`, the last of the other axes holds the segments.
        **fit_options: Any option of `jaxspec.fit`. Welch's `nperseg` stands in for `nfft`, and
            its `window`, `noverlap` and `average` are ignored with a warning.

    Returns:
        The frequencies, and the density in (units of x)² per unit of frequency.

    Raises:
        ValueError: If x has a NaN or an infinity, or no record has an estimate. Where only some
            rows fail, those are NaN, and a warning names them. There is also a warning where the
            cap on the default order hides detail that the record holds.

    >>> import jaxspec, numpy as np
    >>> f, density = jaxspec.psd(np.random.default_rng(0).standard_normal(500), fs=4.0)
    >>> float(f[-1]), round(float(np.median(density)), 1)
    (2.0, 0.5)
    """
    checks.rate(fs)
    nperseg = fit_options.pop("nperseg", None)
    nfft = check_nfft(nperseg if nfft is None else nfft)
    _settle_options(fit_options)
    pool = fit_options.get("pool", False)
    if pool and checks.is_ragged(x):
        parts: Any = x
        samples = [
            finite_samples(part, -1, fit_options, f"segment {i}") for i, part in enumerate(parts)
        ]
        length, place = max(map(len, samples)), -1
    else:
        samples = finite_samples(x, axis, fit_options)
        length = samples.shape[-1] if samples.size else 0
        checks.length(length, "x")
        place = min(axis % samples.ndim, samples.ndim - 1 - bool(pool))
    with jax.enable_x64(True):
        model = fit(samples, detrend=detrend, **fit_options)
    report(model, length, fit_options.get("order"))
    freqs, density = on_grid(np.asarray(model.b), float(fs), nfft, return_onesided)
    return freqs, np.moveaxis(density, -1, place)


def spectrogram(
    x: ArrayLike,
    fs: float = 1.0,
    *,
    nperseg: int | None = None,
    noverlap: int | None = None,
    nfft: int | None = None,
    detrend: Detrend = "constant",
    return_onesided: bool = True,
    axis: int = -1,
    **fit_options: Any,
) -> tuple[Float[np.ndarray, " f"], Float[np.ndarray, " t"], Float[np.ndarray, "... t"]]:
    """`psd` in a sliding window, in place of `scipy.signal.spectrogram`.

    Args:
        nperseg: The samples in a window. By default 256, or all of a shorter record.
        noverlap: The samples that neighbouring windows share. By default nperseg // 8.
        nfft: The size of the frequency grid. By default nperseg.
        x, fs, detrend, return_onesided, axis, **fit_options: As in `psd`.

    Returns:
        The frequencies, the times of the windows' centres, and the density. Its frequency axis
        takes the place of the time axis of x, and its last axis runs over the windows.
    """
    checks.rate(fs)
    nfft = check_nfft(nfft)
    _settle_options(fit_options)
    samples = finite_samples(x, axis, fit_options)
    length = samples.shape[-1] if samples.size else 0
    checks.length(length, "x")
    size = min(256, length) if nperseg is None else nperseg
    size = checks.integer("nperseg", size, 4, length, ", the length of x")
    shared = size // 8 if noverlap is None else noverlap
    step = size - checks.integer("noverlap", shared, 0, size - 1, ", one less than nperseg")
    windows = np.lib.stride_tricks.sliding_window_view(samples, size, axis=-1)[..., ::step, :]
    if fit_options.get("pool"):
        if samples.ndim < 2:
            raise ValueError("pool=True needs an axis of segments beside the time axis")
        windows = np.swapaxes(windows, -2, -3)
    with jax.enable_x64(True):
        model = fit(windows, detrend=detrend, **fit_options)
    report(model, size, fit_options.get("order"), _window)
    freqs, density = on_grid(np.asarray(model.b), float(fs), nfft or size, return_onesided)
    times = (np.arange(density.shape[-2]) * step + size / 2) / float(fs)
    return freqs, times, np.moveaxis(density, -1, min(axis % samples.ndim, density.ndim - 2))
