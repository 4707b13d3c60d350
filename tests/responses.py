"""Tests of a linear system: inputs, known frequency responses, and SciPy's H1. NumPy and SciPy."""

import numpy as np
from scipy import signal

PERIOD = 256  # of the periodic input, and the inverse spacing of the frequencies that are scored
HARMONICS = np.arange(5, 116, 2)
FREQS = HARMONICS / PERIOD
HITS = 4


def _modes(rng, radii):
    """A structure's response, with a mode in each of equal parts of the band."""
    angles = np.pi * (np.arange(len(radii)) + rng.uniform(0.3, 0.8, len(radii))) / (len(radii) + 1)
    poles, residues = np.array(radii) * np.exp(1j * angles), 1j * rng.uniform(0.5, 1, len(radii))
    b, a = signal.invresz(np.append(residues, residues.conj()), np.append(poles, poles.conj()), [])
    return b.real, a.real


PLANTS = {
    "one mode": lambda rng: _modes(rng, [0.9]),
    "three light modes": lambda rng: _modes(rng, [0.985, 0.98, 0.975]),
    "a late low-pass": lambda rng: (
        np.pad(signal.firwin(9, rng.uniform(0.3, 0.6)), (rng.integers(3, 12), 0)),
        [1],
    ),
}


def _periodic(rng, t):
    phases = np.outer(t, HARMONICS) / PERIOD + rng.random(len(HARMONICS))[None]
    return np.cos(2 * np.pi * phases).sum(1)


def _impacts(rng, t):
    """Each hit is a short pulse within the first 30 samples of its own trial."""
    x = np.zeros((HITS, len(t) // HITS))
    for row in x:
        row[(at := rng.integers(28)) : at + 3] = rng.uniform(0.7, 1.3) * np.array([0.2, 1, 0.2])
    return x


# Each input, and the samples that the plant has been running on it before the record starts.
INPUTS = {
    "white noise": (lambda rng, t: rng.standard_normal(len(t)), 1024),
    "red noise": (lambda rng, t: signal.lfilter([1], [1, -0.9], rng.standard_normal(len(t))), 1024),
    "periodic": (_periodic, 1024),
    "swept": (lambda rng, t: signal.chirp(t, 0.002, t[-1], 0.49, phi=rng.uniform(0, 360)), 0),
    "impacts": (_impacts, 0),
}


def draw(source, plant, samples, decibels, seed):
    """The input, the output in noise this far below it, and the response at `FREQS`."""
    rng, (make, early) = np.random.default_rng(seed), INPUTS[source]
    (b, a), x = PLANTS[plant](rng), make(rng, np.arange(samples + early))
    x, y = x[..., early:], signal.lfilter(b, a, x)[..., early:]
    y += 10 ** (-decibels / 20) * y.std() * rng.standard_normal(y.shape)
    x = x + 1e-4 * x.std() * rng.standard_normal(x.shape)  # as of a converter
    return x, y, signal.freqz(b, a, FREQS, fs=1)[1]


def by_welch(x, y):
    """H1 at `FREQS`, for each window and length of segment."""
    found = {}
    for size in 2 ** np.arange(4, x.shape[-1].bit_length()):
        for window in "hann", "boxcar":
            options = {"window": window, "nperseg": size, "nfft": max(size, PERIOD)}
            cross, own = (
                np.atleast_2d(signal.csd(x, z, detrend=False, **options)[1]).sum(0) for z in (y, x)
            )
            found[window, size] = (cross / own)[HARMONICS * options["nfft"] // PERIOD]
    return found


def error(estimate, truth):
    """The RMS of the complex error, over that of the response."""
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
