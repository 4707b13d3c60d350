"""Noise whose loudness varies, or whose tails are heavy. Its spectrum is that of steady noise."""

import numpy as np
from scipy import signal

_WARM_UP = 2000


def blocks(rng, samples):
    """A tenth of the record is five times louder."""
    start = rng.integers(samples - samples // 10)
    return 1 + 4.0 * (abs(np.arange(samples) - start - samples // 20) < samples / 20)


def bursts(rng, samples):
    """Six bursts, each a hundredth of the record, are ten times louder."""
    distance = abs(np.arange(samples)[:, None] - rng.integers(samples, size=6)).min(1)
    return 1 + 9.0 * (distance < samples / 200)


def swells(rng, samples):
    """The loudness rises and falls three times, by 20 dB."""
    return 10 ** (0.5 * np.sin(2 * np.pi * (3 * np.arange(samples) / samples + rng.random())))


def ring_downs(rng, samples):
    """Three blows, 30 times louder, each of which dies away in a fiftieth of the record."""
    since = np.arange(samples)[:, None] - rng.integers(samples, size=3)
    return 1 + 30 * np.sum((since >= 0) * np.exp(-abs(since) / (samples / 50)), 1)


ENVELOPES = {"blocks": blocks, "bursts": bursts, "swells": swells, "ring-downs": ring_downs}
KINDS = (*ENVELOPES, "heavy tails")


def innovations(kind, rng, samples):
    """White noise whose variance is one, on average over the record."""
    if kind == "heavy tails":
        return rng.standard_t(3, _WARM_UP + samples) / np.sqrt(3)
    envelope = ENVELOPES[kind](rng, samples)
    envelope = np.pad(envelope / np.sqrt(np.mean(envelope**2)), (_WARM_UP, 0), "edge")
    return envelope * rng.standard_normal(len(envelope))


def uneven(kind, ma, ar, shape, seed=0):
    """Records of an ARMA process that such noise drives, shaped (runs, samples)."""
    rng, (runs, samples) = np.random.default_rng(seed), shape
    noise = np.array([innovations(kind, rng, samples) for _ in range(runs)])
    return signal.lfilter(ma, ar, noise)[:, _WARM_UP:]
