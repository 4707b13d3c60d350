"""Noise with no cycle in it, of many colours. It comes from NumPy and SciPy, not from jaxspec."""

import numpy as np
from scipy import signal

from tests import uneven

_LONGER = 8  # a record is this share of one period of the noise, so its ends do not meet


def ar1(pole):
    return lambda f: np.abs(1 - pole * np.exp(-2j * np.pi * f)) ** -2


COMB_TOPS = (1000 + 37 * np.arange(18)) / 17_000


def comb(f):
    """Weak modes, as of a star like the Sun. At N = 32,768 each is 7 dB high and 6 bins wide."""
    return 1 + sum(4 / (1 + ((f - top) * 17_000 / 1.5) ** 2) for top in COMB_TOPS)


# Two-sided densities, of steady Gaussian noise.
STEADY = {
    "white": ar1(0),
    **{f"AR(1), {x}": ar1(x) for x in (0.3, 0.7, 0.9, 0.99)},
    "1/√f": lambda f: f**-0.5,
    "1/f": lambda f: 1 / f,
    "1/f²": lambda f: f**-2.0,
    "bent": lambda f: 1 / (1 + (f / 0.05) ** 4),
    "red over white": lambda f: 1 + 0.02 * ar1(0.97)(f),
    "blue": lambda f: f,
}
UNEVEN = ("blocks", "bursts", "swells", "ring-downs", "heavy tails")
KINDS = (*STEADY, "random walk", "trend", "curved trend", *UNEVEN, "20% gaps")


def drawn(density, samples, rng):
    size = _LONGER * samples
    gain = np.sqrt(density(np.maximum(np.fft.rfftfreq(size), 1 / size)))
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * gain)[:samples]


def noise(kind, samples, rng):
    if kind in STEADY:
        return drawn(STEADY[kind], samples, rng)
    if kind in UNEVEN:
        return signal.lfilter([1], [1, -0.7], uneven.innovations(kind, rng, samples))[-samples:]
    if kind == "random walk":
        return rng.standard_normal(samples).cumsum()
    y, time = noise("AR(1), 0.7", samples, rng), np.linspace(0, 1, samples)
    if kind == "20% gaps":
        return np.where(rng.random(samples) < 0.2, np.nan, y)
    return y + {"trend": 20 * time, "curved trend": 20 * time**2}[kind]


def line(freq, strength, density, samples, rng):
    """A sinusoid whose N A² / 4 is `strength` times this density."""
    amplitude = np.sqrt(4 * strength * density / samples)
    return amplitude * np.cos(2 * np.pi * (freq * np.arange(samples) + rng.random()))


def oscillator(freq, width, samples, rng):
    """An AR(2) of unit variance, with this full width at half height."""
    radius = np.exp(-np.pi * width)
    ar = [1, -2 * radius * np.cos(2 * np.pi * freq), radius**2]
    warm_up = int(5 / width)
    gain = np.linalg.norm(signal.lfilter([1], ar, signal.unit_impulse(warm_up)))
    return signal.lfilter([1 / gain], ar, rng.standard_normal(warm_up + samples))[warm_up:]
