"""Records that strain an AR fit, and a check of a model that owes nothing to jaxspec."""

import numpy as np
from scipy import signal


def tones(rng, t):
    count = rng.integers(1, 6)
    freqs = np.where(rng.random(count) < 0.2, 1 / rng.integers(2, 40, count), rng.random(count) / 2)
    waves = np.cos(2 * np.pi * freqs[:, None] * t + rng.uniform(0, 1, (count, 1)))
    return 10 ** rng.uniform(-3, 0, count) @ waves


def chirp(rng, t):
    return signal.chirp(t, rng.uniform(0, 0.5), t[-1], rng.uniform(0, 0.5))


def steps(rng, t):
    return sum(rng.normal() * (t >= at) for at in rng.integers(1, len(t), rng.integers(1, 6)))


def pulses(rng, t):
    period = rng.integers(2, len(t) // 2)
    return 1.0 * ((t + rng.integers(period)) % period < rng.choice([1, period // 2]))


def walk(rng, t):
    y = rng.standard_normal(len(t))
    for _ in range(rng.integers(1, 4)):
        y = y.cumsum()
    return y


def heavy_tails(rng, t):
    return signal.lfilter(
        [1], [1, -rng.uniform(-0.9, 0.99)], rng.standard_t(rng.uniform(0.5, 3), len(t))
    )


def steep(rng, t):
    edge, kind = 10 ** rng.uniform(-1.7, -0.2), rng.choice(["lowpass", "highpass", "bandpass"])
    edges = [edge, 1.3 * edge] if kind == "bandpass" else edge
    sections = signal.butter(rng.integers(4, 13), edges, kind, output="sos")
    return signal.sosfilt(sections, rng.standard_normal(len(t) + 2000))[2000:]


KINDS = {kind.__name__: kind for kind in (tones, chirp, steps, pulses, walk, heavy_tails, steep)}


def hard_records(kind, count, samples, seed=0, dtype="float64"):
    """Half have no noise at all. The units span 200 decades, or 20 in float32."""
    rng = np.random.default_rng([seed, samples, list(KINDS).index(kind)])
    y = np.array([KINDS[kind](rng, np.arange(samples)) for _ in range(count)])
    y /= y.std(1, keepdims=True)
    noise = (rng.random((count, 1)) < 0.5) * 10 ** rng.uniform(-9, -1, (count, 1))
    unit = 10 ** (rng.uniform(-1, 1, (count, 1)) * (100 if dtype == "float64" else 10))
    return ((y + noise * rng.standard_normal(y.shape)) * unit).astype(dtype)


def variance_in_parts(model):
    """The model's own sum over its continuum and its lines; NaN if b is unstable in long double."""
    return np.asarray(model.autocovariance(0))[:, 0] + 0 * exact_variance(model.b)


def exact_variance(b):
    """The variance of each model, by the Schur-Cohn test in long double; NaN if it is unstable."""
    b = np.asarray(b, np.longdouble)
    a, variance = b / b[:, :1], b[:, 0] ** -2
    for m in range(b.shape[1] - 1, 0, -1):
        k = a[:, m : m + 1]
        kept = np.where(np.abs(k) < 1, (1 - k) * (1 + k), np.nan)
        a, variance = (a[:, :m] - k * a[:, m:0:-1]) / kept, variance / kept[:, 0]
    return variance.astype(float)
