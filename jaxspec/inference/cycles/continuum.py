"""The density beneath a line, and how well it is known.

The default's model follows bends and resonances, but rounds off a power law at the lowest
frequencies. So two local models are fitted to the ordinates around the line, by Whittle's
likelihood: a power law, and the default's curve times a power law. They are averaged with Akaike
weights, and their disagreement counts as variance (S. T. Buckland, K. P. Burnham and
N. H. Augustin, "Model selection: an integral part of inference", Biometrics 53, 1997).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxspec.inference.cycles.periodogram import Periodogram, looks_at
from jaxspec.inference.cycles.waves import Freqs
from jaxspec.inference.cycles.whitening import Whitener

NEIGHBOURS = 48  # the ordinates of a local fit
_CURVE_PARAMETERS = 2.0  # about what the default's curve spends on so many
_SCORING_STEPS = 8
# With fewer, the test's tail is so heavy that a line 50 dB above its neighbours would fail it.
_LEAST_COUNT = 3.0


class Continuum(NamedTuple):
    density: Float[np.ndarray, " k"]  # in the units of the periodogram
    ordinates: Float[np.ndarray, " k"]  # the number whose mean would be as precise


def warped(freqs: np.ndarray) -> np.ndarray:
    """A logarithmic frequency axis that levels off at the Nyquist frequency, as spectra do."""
    return np.log(np.abs(np.sin(np.pi * freqs)))


def power_law(
    ratios: Float[np.ndarray, "... k n"], axis: Float[np.ndarray, "k n"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gamma regression on a line: its log at zero, its misfit, and the leverage at zero."""
    design = np.stack([np.ones_like(axis), axis], -1)
    solver = np.linalg.pinv(design)
    line = solver @ (np.log(ratios) + np.euler_gamma)[..., None]
    for _ in range(_SCORING_STEPS):
        step = solver @ (ratios[..., None] * np.exp(-design @ line) - 1)
        line += step / (1 + np.abs(design @ step).max(-2, keepdims=True))
    fitted = (design @ line)[..., 0]
    misfit = np.sum(fitted + ratios * np.exp(-fitted), -1)
    return line[..., 0, 0], misfit, np.sum(solver[:, 0] ** 2, -1)


def _neighbours(
    freqs: Freqs, holes: Freqs, rest: Periodogram, stride: int
) -> tuple[np.ndarray, ...]:
    """The nearest bins, but for those that a line has emptied; their ordinates; and their axis."""
    length = rest.length
    bins = np.arange(stride, (length + 1) // 2, stride)
    emptied = np.abs(holes) * length / stride + np.array([[-0.75], [0], [0.75]])
    emptied = np.round(emptied)[np.abs(np.round(emptied) - emptied[1]) < 0.75]
    free = bins[~np.isin(bins, stride * emptied)]
    count = min(NEIGHBOURS, len(free))
    first = np.clip(
        np.searchsorted(free, np.abs(freqs) * length) - count // 2, 0, len(free) - count
    )
    bins, sides = free[first[:, None] + np.arange(count)], (freqs < 0).astype(int)[:, None]
    axis = warped(bins / length) - warped(freqs)[:, None]
    return (1 - 2 * sides) * bins, rest.power[sides, bins], axis


def roughly(freqs: Freqs, rest: Periodogram, whitener: Whitener) -> Float[np.ndarray, " k"]:
    """The density beneath these lines by the power law alone, for when there is no model yet."""
    return np.exp(power_law(*_neighbours(freqs, freqs, rest, whitener.stride)[1:])[0])


def beneath(freqs: Freqs, rest: Periodogram, whitener: Whitener, holes: Freqs) -> Continuum:
    """`rest` and `whitener` are of the record without its lines, whose frequencies are `holes`."""
    bins, power, axis = _neighbours(freqs, holes, rest, whitener.stride)
    shapes, (curve, own) = np.stack([bins**0, whitener.curve(bins)]), whitener.curve_at(freqs)
    level, misfit, leverage = power_law(power / shapes, axis)
    level[1] += np.log(curve)
    misfit += np.log(shapes).sum(-1)

    looks = looks_at(rest, whitener, freqs, bins.shape[1])
    weight = special.expit(looks * (misfit[1] - misfit[0]) + _CURVE_PARAMETERS)
    variance = weight * leverage / looks + (1 - weight) * np.maximum(leverage / looks, own)
    variance += weight * (1 - weight) * (level[0] - level[1]) ** 2
    return Continuum(
        np.exp(weight * level[0] + (1 - weight) * level[1]), np.maximum(1 / variance, _LEAST_COUNT)
    )
