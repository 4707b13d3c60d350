"""The default's lines: the faint ones that it keeps, its false ones, and its floor."""

import itertools

import numpy as np

import jaxspec
from benchmarks import accuracy
from benchmarks.common import interleaved, scaled, table
from benchmarks.families import FAMILIES
from tests.support import AR4, arma, decibels_apart, pair, true_spectrum

NOISES = {"white": [1], "red": [1, -0.9], "resonant": pair(0.95, 1), "AR(4)": AR4}
RUNS = {500: 256, 4096: 64, 65_536: 16}
FREQS = np.linspace(0, 0.5, 1025)


def tones(strength, ar, shape, rng):
    """One for each record, whose N A² / 4 is `strength` times the density; its frequency; and A."""
    runs, samples = shape
    freqs = rng.uniform(10 / samples, 0.49, runs)
    amplitudes = np.sqrt(4 * strength * true_spectrum([1], ar, freqs) / samples)
    turns = freqs[:, None] * np.arange(samples) + rng.random((runs, 1))
    return amplitudes[:, None] * np.cos(2 * np.pi * turns), freqs, amplitudes


def held(noise, ar, strength, rng, **options):
    """The share of the records whose `psd` has half the line's power within two bins of it."""
    waves, freqs, amplitudes = tones(strength, ar, noise.shape, rng)
    f, density = jaxspec.psd(noise + waves, **options)
    near = np.abs(f - freqs[:, None]) < 2 / noise.shape[1]
    excess = np.sum(density - 2 * true_spectrum([1], ar, f), 1, where=near) * f[1]
    return f"{np.mean(excess > amplitudes**2 / 4):.0%}"


def row(name, samples, runs, seed):
    ar, rng = NOISES[name], np.random.default_rng([seed, samples])
    noise, truth = arma([1], ar, (runs, samples), rng), true_spectrum([1], ar, FREQS)
    plain = jaxspec.fit(noise)
    loud = jaxspec.fit(noise + tones(samples / 2 * 1e15, ar, noise.shape, rng)[0])
    errors = [decibels_apart(x.continuum(FREQS), truth).mean() for x in (loud, plain)]
    beside = noise + tones(1e6, ar, noise.shape, rng)[0]
    shares = [held(y, ar, s, rng) for y, s in ((noise, 30), (beside, 30), (noise, 20))]
    false = np.mean(np.max(plain.lines().probability, 1) > 0.5)
    return name, f"{samples:,}", *shares, f"{false:.1%}", f"{errors[0] / errors[1]:.2f}"


def detection(options):
    header = ["noise", "N", "s = 30", "beside a strong line", "s = 20", "false lines", "floor"]
    rows = (
        row(name, samples, scaled(runs, options), options.seed)
        for samples, runs in RUNS.items()
        for name in NOISES
    )
    return {"lines": table(header, rows)}


def gaps(options):
    """A line that has s = 30 on the observed samples, by the pattern of the missing ones."""
    rng, shape = np.random.default_rng(options.seed), (scaled(48, options), 2048)
    patterns = {f"{x:.0%}, scattered": rng.random(shape) < x for x in (0.01, 0.1, 0.3)}
    patterns["every fifth"] = np.arange(shape[1]) % 5 == 4

    def row(name, missing):
        strength, shares, false = 30 / (1 - missing.mean()), [], []
        for ar in NOISES.values():
            noise = np.where(missing, np.nan, arma([1], ar, shape, rng))
            shares.append(held(noise, ar, strength, rng, missing="gaps"))
            false.append(jaxspec.fit(noise, missing="gaps").lines().probability.max(1) > 0.5)
        return name, *shares, f"{np.mean(false):.1%}"

    rows = itertools.starmap(row, patterns.items())
    return {"lines.gaps": table(["missing", *NOISES, "false lines"], rows)}


def cost(options):
    """The distance on each known spectrum, and the time of a batch, over those with `lines=0`."""

    def ratios(name):
        y, truth = accuracy.draw(name, 500, scaled(128, options), options.seed)
        fits = {x: lambda x=x: jaxspec.fit(y, lines=x).b for x in (None, 0)}
        ours, plain = (accuracy.distances(fit(), truth).mean() for fit in fits.values())
        times = interleaved(fits, 3)
        return name, f"{ours / plain:.3f}", f"{times[None] / times[0]:.1f}"

    table(["process", "distance", "time"], map(ratios, FAMILIES))
