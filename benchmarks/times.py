"""Records at uneven times: the spectrum against its peers, and false cycles."""

import jax
import numpy as np
from scipy import interpolate, ndimage, signal, stats

import jaxspec
from benchmarks.common import generators, scaled, table
from benchmarks.cycles import LEVELS
from tests.clocks import CLOCKS, SPECTRA, aliased, sampled
from tests.support import decibels_apart

SAMPLES, SAMPLES_FOR_CYCLES = 500, 200
FREQS = np.linspace(0.004, 0.496, 124)  # over the model's rate
INTERPOLATORS = (
    lambda t, y: interpolate.make_interp_spline(t, y, 1),
    interpolate.PchipInterpolator,
    interpolate.CubicSpline,
)
SMOOTHINGS = np.geomspace(1, 256, 9)  # standard deviations of a Gaussian, in quarter bins


def smoothed_lomb_scargle(times, y, fs):
    freqs = np.linspace(0, fs / 2, 2 * len(y) + 1)[1:]
    # An ordinate is N A² / 4, and the samples come at the rate fs.
    density = signal.lombscargle(times, y - y.mean(), 2 * np.pi * freqs) / fs
    return [np.interp(FREQS * fs, freqs, ndimage.gaussian_filter1d(density, x)) for x in SMOOTHINGS]


def one_record(clock, name, rng):
    """Our coverage; and the distances of ours, an even record, and each setting of each peer."""
    times = CLOCKS[clock](SAMPLES, rng)
    y = sampled(SPECTRA[name], times, rng)
    model = jaxspec.fit(y, times=times)
    fs, grid = model.fs, np.arange(times[0], times[-1], 1 / model.fs)
    truth, true = aliased(name, FREQS * fs, fs), SPECTRA[name](FREQS * fs)
    low, high = model.band(FREQS * fs)

    def default(x):
        return jaxspec.fit(x).spectrum(FREQS) / fs

    even = default(sampled(SPECTRA[name], np.arange(SAMPLES) / fs, rng))
    peers = [default(x(times, y)(grid)) for x in INTERPOLATORS] + smoothed_lomb_scargle(
        times, y, fs
    )
    return [
        np.mean((low < truth) & (truth < high)),
        decibels_apart(model.spectrum(FREQS * fs), truth),
        decibels_apart(even, aliased(name, FREQS * fs, fs, everything=True)),
        *np.minimum(decibels_apart(peers, truth), decibels_apart(peers, true)),
    ]


def accuracy(options):
    runs, rows = scaled(8, options), {}
    for i, clock in enumerate(CLOCKS):
        for j, name in enumerate(SPECTRA):
            found = [one_record(clock, name, rng) for rng in generators(runs, options.seed, i, j)]
            covered, ours, even, *peers = np.mean(found, 0)
            best = min(peers[: len(INTERPOLATORS)]), min(peers[len(INTERPOLATORS) :])
            rows[clock, name] = [covered, ours, *(ours / x for x in (*best, even))]
        jax.clear_caches()

    def cells(row):
        return [f"{row[0]:.0%}", *(f"{x:.2f}" for x in row[2:])]

    header = "coverage", "over interpolation", "over Lomb–Scargle", "over an even record"
    table(["times", "spectrum", *header], ([*key, *cells(x)] for key, x in rows.items()))
    values = np.array([*rows.values()])
    means = dict(zip(CLOCKS, map(stats.gmean, np.split(values, len(CLOCKS))), strict=True))
    means |= {"all": stats.gmean(values), "the worst": [values[:, 0].min(), *values.max(0)[1:]]}
    return {
        "times": table(["times", *header], ([x, *cells(y)] for x, y in means.items())),
        "times.interpolation": f"{means['all'][2]:.2f}",
        "times.lomb_scargle": f"{means['all'][3]:.2f}",
    }


def least_chance(times, name, fmax, rng):
    y = sampled(SPECTRA[name], times, rng)
    return jaxspec.cycles(y, false_alarm=max(LEVELS), fmax=fmax, times=times).false_alarm.min(
        initial=1
    )


def false_alarms(options):
    """Every other run searches to ten times the mean Nyquist frequency."""
    runs, names, rows = scaled(100, options), ("white", "red", "1/f", "steep"), {}
    for i, clock in enumerate(CLOCKS):
        rows[clock] = [
            [
                least_chance(CLOCKS[clock](SAMPLES_FOR_CYCLES, rng), name, (None, 5)[run % 2], rng)
                for run, rng in enumerate(generators(runs, options.seed, 1, i, j))
            ]
            for j, name in enumerate(names)
        ]
    rows["all"] = np.hstack(list(rows.values()))

    def cell(chances):
        return " / ".join(f"{100 * np.mean(np.less_equal(chances, x)):.1f}" for x in LEVELS)

    print(f"\nN = {SAMPLES_FOR_CYCLES}: % of {runs} records that list a cycle, at {LEVELS}")
    table(["clock", *names, "all"], ([x, *map(cell, y), cell(y)] for x, y in rows.items()))
