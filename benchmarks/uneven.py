"""Records at uneven times: the spectrum against its peers, false cycles, and the cost."""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import interpolate, ndimage, signal, stats

import jaxspec
from benchmarks.common import in_new_process, interleaved, machine, table
from benchmarks.cycles import LEVELS, generators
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
    runs, rows = round(20 * options.scale), {}
    for i, clock in enumerate(CLOCKS):
        for j, name in enumerate(SPECTRA):
            found = [one_record(clock, name, rng) for rng in generators(runs, options.seed, i, j)]
            covered, ours, even, *peers = np.mean(found, 0)
            best = min(peers[: len(INTERPOLATORS)]), min(peers[len(INTERPOLATORS) :])
            rows[clock, name] = [covered, ours, *(ours / x for x in (*best, even))]
        jax.clear_caches()
    values = np.array(list(rows.values()))
    for i, clock in enumerate(CLOCKS):
        rows[clock, "all"] = stats.gmean(np.split(values, len(CLOCKS))[i])
    rows["all", "all"] = stats.gmean(values)
    print(
        f"\nN = {SAMPLES}, {runs} runs; a peer gets the nearer of the true and the aliased density"
    )
    header = "clock", "spectrum", "coverage", "dB", "over interpolation", "Lomb–Scargle", "even"
    table(header, ([*key, f"{x[0]:.0%}", *(f"{y:.2f}" for y in x[1:])] for key, x in rows.items()))


def least_chance(times, name, fmax, rng):
    y = sampled(SPECTRA[name], times, rng)
    return jaxspec.cycles(y, false_alarm=max(LEVELS), fmax=fmax, times=times).false_alarm.min(
        initial=1
    )


def false_alarms(options):
    """Every other run searches to ten times the mean Nyquist frequency."""
    runs, names, rows = round(100 * options.scale), ("white", "red", "1/f", "steep"), {}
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


LONG = """
import jax, jaxspec, numpy as np
from benchmarks.common import peak_memory, seconds
rng = np.random.default_rng(0)
times, y = rng.exponential(1, {0}).cumsum(), rng.standard_normal({0})
print(seconds(lambda: jaxspec.psd(y, times=times)), peak_memory())
"""


def costs(options):
    rng = np.random.default_rng(0)
    times = CLOCKS["Poisson"](SAMPLES, rng)
    cases, rows = {f"N = {SAMPLES}": (times, sampled(SPECTRA["red"], times, rng))}, []
    if options.folder:
        cases["epica"] = tuple(np.load(options.folder / "field" / "epica.npz")[x] for x in "tx")
    for name, (times, y) in cases.items():
        angles = np.linspace(0, np.pi * len(y) / np.ptp(times), 4 * len(y) + 1)[1:]
        pieces = np.array_split(angles, 1 + len(y) // 1000)  # or it would take many gigabytes
        calls = {
            "fit": lambda times=times, y=y: jax.block_until_ready(jaxspec.fit(y, times=times)),
            "peer": lambda times=times, y=y, x=pieces: [signal.lombscargle(times, y, w) for w in x],
        }
        found = interleaved(calls, 9 if len(y) < 1000 else 1)
        rows.append([name, f"{found['fit']:.2f}", f"{found['fit'] / found['peer']:.1f}"])
    table(["warm", "seconds", "lombscargle calls"], rows)
    found = {x: in_new_process(LONG.format(x)) for x in (2**13, 2**15, 2**17)}
    table(["cold, N", "seconds", "peak MB"], ([f"{x:,}", *np.round(y)] for x, y in found.items()))


PARTS = {x.__name__: x for x in (accuracy, false_alarms, costs)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="of real records, to time epica")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of runs")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine())
    warnings.simplefilter("ignore")
    for part in arguments.only:
        PARTS[part](arguments)
