"""The frequency, width and power of one resonance, by Whittle's likelihood on the bins around it.

The model is a damped oscillator that noise drives, over a power law. The oscillator is an AR(2),
or for a complex record an AR(1), with poles of radius exp(−π width); near its top it is Lorentzian.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspec.inference.cycles.continuum import warped

LEAST_WIDTH = 0.5  # bins; a narrower resonance is a line, as far as the record can tell
_VAGUE = 3.0  # the prior standard deviation of each parameter, which keeps the fit determined
_MAX_STEPS, _TOLERANCE, _DIFFERENCE = 30, 0.02, 1e-6


class Oscillator(NamedTuple):
    """The centre and the full width at half height are in bins."""

    values: Float[np.ndarray, "3"]  # centre, width and power
    errors: Float[np.ndarray, "3"]
    misfit: float  # the negative log-likelihood


def _density(
    bins: np.ndarray, centre: np.ndarray, width: np.ndarray, length: int, real: bool
) -> np.ndarray:
    """The two-sided density of an oscillator of unit power."""

    def distance(decay: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.expm1(-decay) ** 2 + 4 * np.exp(-decay) * np.sin(np.pi * offset / length) ** 2

    decay = np.pi * width / length
    density = -np.expm1(-2 * decay) / distance(decay, bins - centre)
    if not real:
        return density
    mirror = distance(2 * decay, 2 * centre) / distance(decay, bins + centre)
    return density * mirror / (1 + np.exp(-2 * decay))


def fit(
    bins: np.ndarray,
    power: np.ndarray,
    centre: float,
    width: float,
    *,
    length: int,
    real: bool,
    looks: float,
) -> Oscillator:
    """Fisher scoring from this centre and width. An ordinate averages `looks` exponentials."""
    axis = warped(bins / length)
    axis = (axis - axis.mean()) / np.ptp(axis)
    top = np.abs(bins - centre) <= max(width, 2) / 2
    height = (
        power[top].mean()
        / _density(bins[top], np.array(centre), np.array(width), length, real).mean()
    )
    floor = np.quantile(power, 0.25)
    low = [(bins[0] - centre) / width, np.log(LEAST_WIDTH / width), *[-np.inf] * 3]
    high = [(bins[-1] - centre) / width, np.log(len(bins) / width), *[np.inf] * 3]

    def values(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return centre + width * x[0], width * np.exp(x[1]), height * np.exp(x[2])

    def log_model(x: Float[np.ndarray, "5 ..."]) -> np.ndarray:
        place, across, size = values(x)
        return np.log(
            size * _density(bins, place, across, length, real) + floor * np.exp(x[3] + x[4] * axis)
        )

    def misfit(x: np.ndarray) -> float:
        fitted = log_model(x)
        return looks * np.sum(fitted + power * np.exp(-fitted)) + x @ x / (2 * _VAGUE**2)

    x, nudges = np.zeros(5), _DIFFERENCE * np.eye(5, 6, 1)
    last, information = misfit(x), np.eye(5)
    for _ in range(_MAX_STEPS):
        fitted = log_model((x[:, None] + nudges)[..., None])
        slopes = (fitted[1:] - fitted[0]) / _DIFFERENCE
        information = looks * slopes @ slopes.T + np.eye(5) / _VAGUE**2
        score = looks * slopes @ (power * np.exp(-fitted[0]) - 1) - x / _VAGUE**2
        free = ((x > low) | (score > 0)) & ((x < high) | (score < 0))
        step = np.zeros(5)
        step[free] = np.linalg.solve(information[free][:, free], score[free])
        step /= max(1, np.abs(step).max())
        while (new := misfit(moved := np.clip(x + step, low, high))) > last and np.abs(
            step
        ).max() > _DIFFERENCE:
            step /= 2
        x, gain, last = moved, last - new, new
        if gain < _TOLERANCE:
            break
    found = np.array(values(x))
    # The width and the power are about log-normal, and the centre's variance grows with the width.
    variances = np.linalg.inv(information).diagonal()[:3]
    errors = np.sqrt(variances * np.exp(np.minimum(variances[[1, 1, 2]], 1))) * [width, *found[1:]]
    return Oscillator(found, errors, last - float(x @ x) / (2 * _VAGUE**2))
