"""How often the default's 90% band holds the truth, in each octave from the third cycle up."""

import functools
import itertools

import numpy as np
from scipy import signal

import jaxspec
from benchmarks.common import records, scaled, table
from benchmarks.families import FAMILIES
from tests import backgrounds
from tests.support import arma

RUNS = {500: 256, 4096: 128, 65_536: 48}
_PER_OCTAVE = 24  # frequencies, at most


def drawn(density, shape, rng):
    """Records that are cut from ones eight times as long, and their density at each cycle."""
    y = [backgrounds.drawn(density, shape[1], rng) for _ in range(shape[0])]
    return np.array(y), density(np.fft.rfftfreq(shape[1]).clip(1 / shape[1]))


def knee(shape, rng):
    """1/f noise that meets a white floor. At N = 32,768 it does so near the hundredth cycle."""
    return drawn(lambda f: 1 + 0.003 * np.sqrt(32_768 / shape[1]) / f, shape, rng)


def tones(shape, rng):
    """A faint tone and a strong one. The truth is the floor, which the band holds beside them."""
    y, truth = drawn(np.ones_like, shape, rng)
    for row in y:
        row += sum(
            backgrounds.line(rng.uniform(0.05, 0.45), s, 1, len(row), rng) for s in (30, 1e8)
        )
    return y, truth


def warm_up(shape, rng):
    y, truth = drawn(lambda f: 4 * np.sin(np.pi * f) ** 2 + 0.01, shape, rng)
    return y + 5 * np.exp(-np.arange(shape[1]) / min(15, shape[1] / 100)), truth


def filtered(ma, ar, floor, shape, rng):
    """Noise through this filter, over white noise of the size `floor`."""
    gain = np.abs(signal.freqz(ma, ar, np.fft.rfftfreq(shape[1]), fs=1)[1]) ** 2
    return arma(ma, ar, shape, rng) + floor * rng.standard_normal(shape), gain + floor**2


KINDS = {
    "1/f over white": knee,
    "1/f²": lambda *given: drawn(backgrounds.STEADY["1/f²"], *given),
    "two tones": tones,
    "warm-up": warm_up,
    "high-pass": functools.partial(filtered, *signal.butter(8, 0.1, "high", fs=1), 1e-3),
    "mains notch": functools.partial(filtered, *signal.iirnotch(0.1, 8, fs=1), 1e-2),
    "weak comb": lambda *given: drawn(backgrounds.comb, *given),
}


def by_octave(name, samples, runs, seed):
    if name in FAMILIES:
        y, truth = records(FAMILIES[name], samples, runs, seed, samples // 2 + 1)
    else:
        y, truth = KINDS[name]((runs, samples), np.random.default_rng([seed, samples]))
    edges = np.append(3 << np.arange(int(np.log2(samples / 6)) + 1), samples // 2)
    spans = itertools.pairwise(edges)
    octaves = [np.unique(np.linspace(a, b - 1, _PER_OCTAVE).astype(int)) for a, b in spans]
    cycles = np.concatenate(octaves)
    low, high = jaxspec.fit(y).band(cycles / samples)
    held = np.mean((low <= truth[..., cycles]) & (truth[..., cycles] <= high), 0)
    return [x.mean() for x in np.split(held, np.cumsum(list(map(len, octaves)))[:-1])]


def _least(name, options):
    """The coverage of the worst octave, at each length."""
    found = [by_octave(name, x, scaled(runs, options), options.seed) for x, runs in RUNS.items()]
    for samples, shares in zip(RUNS, found, strict=True):
        print(f"{name}, N = {samples}:", *(f"{x:.0%}" for x in shares))
    return list(map(min, found))


def octaves(options):
    least = {"the worst of those above": np.min([_least(x, options) for x in FAMILIES], 0)}
    least |= {name: _least(name, options) for name in KINDS}
    rows = ([name, *(f"{x:.0%}" for x in shares)] for name, shares in least.items())
    figures = {"octaves": table(["process", *(f"N = {x:,}" for x in RUNS)], rows)}

    rng, tops = np.random.default_rng(options.seed), backgrounds.comb(backgrounds.COMB_TOPS)
    y, _ = drawn(backgrounds.comb, (scaled(32, options), 32_768), rng)
    low, high = jaxspec.fit(y).band(backgrounds.COMB_TOPS)
    held = f"{np.mean((low <= tops) & (tops <= high)):.0%}"
    print(f"\nThe band holds {held} of the comb's tops")
    return figures | {"octaves.tops": held}
