"""Uneven times, and processes in continuous time. They come from NumPy, not from jaxspec.

Every clock has about one sample in a unit of time, so the mean Nyquist frequency is about ½.
"""

import numpy as np

_PERIODS = 4  # a record is this share of one period of the process, so its ends do not meet
_HIGHEST = 8.0  # of the process's frequencies


def _seasonal(count, rng):
    """Poisson times, in seasons of 50 that lie 30 apart."""
    times = rng.exponential(1, count).cumsum()
    return times + 30 * (times // 50)


CLOCKS = {
    "jittered": lambda count, rng: np.arange(count) + rng.uniform(-0.45, 0.45, count),
    "Poisson": lambda count, rng: rng.exponential(1, count).cumsum(),
    "thinning": lambda count, rng: (
        np.geomspace(0.3, 2.4, count) * rng.uniform(0.7, 1.3, count)
    ).cumsum(),
    "seasonal": _seasonal,
}


def resonance(centre, width, height=1.0):
    """A damped oscillator that white noise drives, with this density at its centre."""
    return lambda f: height * (centre * width) ** 2 / ((f**2 - centre**2) ** 2 + (f * width) ** 2)


_FAST_PEAK = resonance(0.8, 0.1, 0.2)
# Two-sided densities. The last three have a fifth or more of their power above ½.
SPECTRA = {
    "resonance": resonance(0.12, 0.03),
    "two peaks": lambda f: resonance(0.1, 0.01)(f) + resonance(0.35, 0.02)(f),
    "steep": lambda f: (1 + (f / 0.05) ** 2) ** -2,
    "red": lambda f: 1 / (1 + (f / 0.03) ** 2),
    "1/f": lambda f: 1 / (f + 0.002),
    "fast peak": lambda f: 1 / (1 + (f / 0.05) ** 2) + _FAST_PEAK(f),
    "white": lambda f: 1.0 * (f < _HIGHEST),
}


def sampled(density, times, rng):
    """A Gaussian process of this density, as a sum of waves on a fine grid of frequencies."""
    period = _PERIODS * np.ptp(times)
    side = int(np.sqrt(_HIGHEST * period)) + 1
    freqs = (np.arange(side**2).reshape(side, side) + 0.5) / period
    amplitudes = (
        rng.standard_normal((side, side, 2)) @ [1, 1j] * np.sqrt(2 * density(freqs) / period)
    )
    coarse, fine = (
        np.exp(2j * np.pi * np.outer(times, x)) for x in (freqs[:, 0], freqs[0] - freqs[0, 0])
    )
    return np.sum(coarse @ amplitudes * fine, 1).real


def aliased(name, freqs, fs, everything=False):
    """The density of an even record at the rate fs.

    Uneven times do not fold a fast peak onto one frequency, so its power is spread evenly, unless
    `everything` is to be folded.
    """
    folds = np.abs(freqs + fs * np.arange(-20, 21)[:, None])
    total = np.sum(SPECTRA[name](folds) * (folds < _HIGHEST), 0)
    if name != "fast peak" or everything:
        return total
    peak = np.sum(_FAST_PEAK(folds) * (folds > fs / 2), 0)
    return total - peak + peak.mean()
