"""Pairs of channels that mislead a model, each with its true coherence. All is NumPy and SciPy.

A case takes a generator. It gives a record shaped (2, N), or trials shaped (trials, 2, N), and the
true coherence as a function of frequency, which is NaN where it is not scored.
"""

import numpy as np
from scipy import signal

_EARLY = 8192  # samples that a resonance rings for before the record starts


def _zero(f):
    return 0 * f


def _resonance(drive, radius, freq):
    return signal.lfilter([1], [1, -2 * radius * np.cos(2 * np.pi * freq), radius**2], drive)


def _sines(rng, shape, freq, length):
    return np.sin(2 * np.pi * (freq * np.arange(length) + rng.random((*shape, 1))))


def rhythms(rng, trials=100, length=500, noise=0.2):
    """Each channel of each trial has the same rhythm at a phase of its own."""
    y = _sines(rng, (trials, 2), 8 / 500, length)
    return y + noise * rng.standard_normal(y.shape), _zero


def lines(rng):
    """Each channel has a line, a few bins from the other's."""
    freqs = rng.uniform(0.05, 0.4) + np.array([[0], [rng.uniform(3, 20) / 2048]])
    return 3 * _sines(rng, (2,), freqs, 2048) + rng.standard_normal((2, 2048)), _zero


def resonances(rng, radius=0.999, length=8192):
    return _resonance(rng.standard_normal((2, length + _EARLY)), radius, 0.1)[:, _EARLY:], _zero


def _loudness(rng, length, share):
    start = rng.integers(length - int(share * length))
    return 1 + 4.0 * (np.abs(np.arange(length) - start - share * length / 2) < share * length / 2)


def burst(rng, length=1024):
    """Both are five times louder for the same tenth of the record."""
    return _resonance(
        _loudness(rng, length, 0.1) * rng.standard_normal((2, length)), 0.8, 0.1
    ), _zero


def short_burst(rng):
    """Both are ten times louder for the same 24 samples."""
    return rng.standard_normal((2, 500)) * (1 + 9 * (np.arange(500) // 24 == 10)), _zero


def heavy_tails(rng, length=1024):
    return rng.standard_normal((2, length)) / np.sqrt(rng.chisquare(3, length)), _zero


def ring_downs(rng, length=2048):
    """Both are struck at the same times, by forces of their own."""
    blows = np.convolve(rng.random(length) < 8 / length, np.ones(8), "same")
    return _resonance((0.1 + 3 * blows) * rng.standard_normal((2, length)), 0.98, 0.1), _zero


def _with_source(rng, power, length, loudness=1.0, delay=2):
    """Two white noises, and a shared source whose density, over theirs, is `power(f)`."""
    source, *noise = loudness * rng.standard_normal((3, length))
    f = np.fft.rfftfreq(length)
    source = np.fft.irfft(np.fft.rfft(source) * np.sqrt(power(f)), length)
    return np.array(
        [source, np.roll(source, delay)]
    ) + noise, lambda f: (1 + 1 / (power(f) + 1e-99)) ** -2


def narrow_band(rng, width=0.01):
    """A coherence of 0.3 over a fiftieth of the frequencies."""
    return _with_source(rng, lambda f: 1.21 * (np.abs(f - 0.2) < width / 2), 2048)


def band_link(rng, coherence, width):
    """This coherence in a band whose `width` is in cycles per sample, and none elsewhere."""
    power, low = 1 / (coherence**-0.5 - 1), min(0.2, 0.5 - width)
    return _with_source(rng, lambda f: power * ((f >= low) & (f <= low + width)), 2048)


def line_link(rng, coherence):
    """A sine in both, which has this coherence in a bin of 1 / 256."""
    amplitude = np.sqrt(4 / 256 / (coherence**-0.5 - 1))
    y = amplitude * _sines(rng, (2,), 0.125, 2048) + rng.standard_normal((2, 2048))
    return y, lambda f: coherence * (np.abs(f - 0.125) < 0.5 / 256)


def beside_a_link(rng, case=rhythms):
    """The unrelated pair, with a shared source that has no power below 0.25."""
    y = case(rng)[0]
    f = np.fft.rfftfreq(y.shape[-1])
    source = np.fft.rfft(rng.standard_normal(y[..., :1, :].shape)) * np.clip(20 * (f - 0.25), 0, 1)
    level = np.diff(y, 4).std() / 8
    return y + level * np.fft.irfft(source), lambda f: np.where(f < 0.24, 0, np.nan)


def partly_shared_rhythm(rng):
    """Of a rhythm in 100 trials, half the power is shared."""
    own, shared = (_sines(rng, (100, x), 8 / 500, 500) for x in (2, 1))
    y = own + shared + 0.2 * rng.standard_normal(own.shape)
    return y, lambda f: np.where(np.abs(f - 8 / 500) < 1e-3, 0.25, np.nan)


def faint_line(rng):
    """A sine of 0.18 in both, whose coherence is 0.65 in a bin of 1 / 512."""
    y = 0.18 * _sines(rng, (2,), 0.125, 8192) + rng.standard_normal((2, 8192))
    return y, lambda f: np.where(np.abs(f - 0.125) > 1 / 256, 0, np.nan)


def shared_resonance(rng):
    """Half of each channel's drive is shared."""
    drive = rng.standard_normal((2, 2048 + _EARLY)) + rng.standard_normal(2048 + _EARLY)
    y = _resonance(drive, 0.995, 0.1)[:, _EARLY:]
    return y, lambda f: np.where(np.abs(f - 0.1) < 0.005, 0.25, np.nan)


UNRELATED = {
    "white noise": lambda rng: (rng.standard_normal((2, 1024)), _zero),
    "rhythms in 100 trials": rhythms,
    "rhythms in 8 long trials": lambda rng: rhythms(rng, 8, 1024, 1.0),
    "rhythms in 3 trials": lambda rng: rhythms(rng, 3, 500, 0.5),
    "neighbouring lines": lines,
    "poles at 0.999": resonances,
    "poles at 0.99": lambda rng: resonances(rng, 0.99, 1024),
    "a shared burst": burst,
    "a short, shared burst": short_burst,
    "shared heavy tails": heavy_tails,
    "shared ring-downs": ring_downs,
    "rhythms beside a link": beside_a_link,
    "poles at 0.999 beside a link": lambda rng: beside_a_link(rng, resonances),
    "beside a faint, shared line": faint_line,
    "a burst beside a link": lambda rng: beside_a_link(rng, burst),
}
RELATED = {
    "a narrow band": narrow_band,
    "a wider band": lambda rng: narrow_band(rng, 0.03),
    "a faint link": lambda rng: _with_source(rng, lambda f: 0.1 + 0 * f, 1024),
    "a faint, late link": lambda rng: _with_source(rng, lambda f: 0.1 + 0 * f, 1024, delay=20),
    "a partly shared rhythm": partly_shared_rhythm,
    "a partly shared resonance": shared_resonance,
    "a link with a burst": lambda rng: _with_source(
        rng, lambda f: 2 + 0 * f, 1024, _loudness(rng, 1024, 0.1), 0
    ),
    "a link with heavy tails": lambda rng: _with_source(
        rng, lambda f: 2 + 0 * f, 1024, rng.chisquare(3, 1024) ** -0.5, 0
    ),
}
