"""Sums over complex waves eₖ[t] = exp(2πi fₖ t), at any frequencies.

With t = s · size + r, a wave is the outer product of two short ones. So N samples of K waves take
one matrix product and about 2 K √N exponentials.
"""

import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy import fft

Freqs = Float[np.ndarray, " k"]
_TERMS = 12  # of the series for a phase of up to π / 4, which leave an error of 1e-10


def at(times: np.ndarray, freqs: Freqs) -> Complex[np.ndarray, "t k"]:
    return np.exp(2j * np.pi * np.outer(times, freqs))


def ramp(times: np.ndarray, length: int) -> np.ndarray:
    """τ, which runs from −½ to ½ over the record. A wave's derivative in f N is 2πi τ e."""
    return times / length - 0.5


def _factors(length: int, freqs: Freqs) -> tuple[np.ndarray, np.ndarray]:
    size = math.isqrt(length)
    return at(np.arange(0, length, size), freqs), at(np.arange(size), freqs)


def _product(x: np.ndarray, matrix: Complex[np.ndarray, "r k"]) -> np.ndarray:
    """x @ matrix, with no complex copy of a real x."""
    return x @ matrix if np.iscomplexobj(x) else (x @ matrix.view(float)).view(complex)


def analyse(x: Inexact[np.ndarray, "*rows N"], freqs: Freqs) -> Complex[np.ndarray, "*rows k"]:
    """Σₜ x[t] eₖ[t]*."""
    coarse, fine = _factors(x.shape[-1], -freqs)
    padded = np.zeros((*x.shape[:-1], len(coarse) * len(fine)), x.dtype)
    padded[..., : x.shape[-1]] = x
    sums = _product(padded.reshape(-1, len(fine)), fine)
    return (sums.reshape(*x.shape[:-1], *coarse.shape) * coarse).sum(-2)


def synthesize(
    amplitudes: Complex[np.ndarray, "segments k"], freqs: Freqs, length: int
) -> Complex[np.ndarray, "segments N"]:
    """Σₖ aₖ eₖ[t]."""
    coarse, fine = _factors(length, freqs)
    return ((amplitudes[:, None] * coarse) @ fine.T).reshape(len(amplitudes), -1)[:, :length]


def inner_products(
    left: Freqs, right: Freqs, start: int, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Σₜ τⁿ eⱼ[t]* eₖ[t] from `start` to the end, for n = 0, 1 and 2, by summation by parts."""
    times = np.array([1, start, length])
    ratio, first, last = at(times, -left)[:, :, None] * at(times, right)[:, None]
    same = np.abs(ratio - 1) * length < 1e-4
    inverse, step = 1 / np.where(same, 1, ratio - 1), 1 / length
    low, high = ramp(times[1:] - 1, length)
    plain = (last - first) * inverse
    linear = (high * last - low * first - step * plain) * inverse
    square = (high**2 * last - low**2 * first - 2 * step * linear + step**2 * plain) * inverse
    count, mean = length - start, (low + step + high) / 2
    plain[same], linear[same] = count, count * mean
    square[same] = count * (mean**2 + (count**2 - 1) * step**2 / 12)
    return plain, linear, square


def on_bins(
    parts: Iterable[tuple[np.ndarray, np.ndarray]], size: int
) -> Complex[np.ndarray, "sides bins"]:
    """Σ x[t] e[t]* over (times, x) of all parts, at j / size up to ½; for a complex x at −j too.

    It is a nonuniform FFT. Each time is moved to the nearest half step, and the phase that this
    leaves out is expanded in a Taylor series (C. Anderson and M. D. Dahleh, SIAM J. Scientific
    Computing 17, 1996).
    """
    moments, real = np.zeros((2, _TERMS, 0)), True
    for times, x in parts:
        nearest, real = np.round(2 * times).astype(int), np.isrealobj(x)
        rest, count = times - nearest / 2, nearest.max() + 1
        moments = np.pad(moments, [(0, 0), (0, 0), (0, max(count - moments.shape[2], 0))])
        for moment, term in zip(moments, (x,) if real else (np.real(x), np.imag(x)), strict=False):
            for row in moment:
                row[:count] += np.bincount(nearest, term)
                term = term * rest
    turn, sums = -2j * np.pi * np.arange(size // 2 + 1) / size, np.zeros(1)
    for n in reversed(range(_TERMS)):
        sums = fft.rfft(moments[: 2 - real, n], 2 * size)[:, : len(turn)] + turn / (n + 1) * sums  # pyright: ignore
    return (
        sums if real else np.stack([sums[0] + 1j * sums[1], sums[0].conj() + 1j * sums[1].conj()])
    )
