"""What each family of priors and each correction of the default is worth.

Each is switched off in turn, and the same records are fitted again. Distances and times are over
those with everything on, so above one means that the mechanism helps, or that it saves time.
"""

import functools

import jax
import numpy as np
from scipy.stats import gmean

import jaxspec
from benchmarks import accuracy, channel_peers, prediction, systems
from benchmarks.common import interleaved, records, table
from benchmarks.families import FAMILIES
from jaxspec.study import PROCESSES, log_spectral_distance
from tests import hard, uneven
from tests.internals import switches

FREQS = np.linspace(0, 0.5, 1025)
RUNS = {100: 128, 500: 64, 2048: 24}  # of each process, by the length of its records
HELD_OUT_LENGTHS = (256, 2048)


@functools.cache
def known(names, samples, runs, seed):
    """The records of these processes in one batch, and their spectra."""
    found = [records(FAMILIES[name], samples, runs, seed, len(FREQS)) for name in names]
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def scores(model, truth, names, label):
    """By process: the mean log-spectral distance, and the coverage of the 90% band."""
    spectra = np.abs(np.fft.rfft(model.b, 2 * len(FREQS) - 2)) ** -2
    low, high = model.band(FREQS[::16], 0.9)
    covered = np.mean((low <= truth[:, ::16]) & (truth[:, ::16] <= high), 1)
    both = np.stack([log_spectral_distance(spectra, truth), covered], 1)
    means = both.reshape(len(names), -1, 2).mean(1)
    return {f"{name}, {label}": x for name, x in zip(names, means, strict=True)}


def tones(samples, noises, seed):
    """Two unit sines in white noise of each of these standard deviations, and their frequencies."""
    rng, noise = np.random.default_rng(seed), np.repeat(noises, 10)[:, None]
    freqs = rng.uniform([0.03, 0.27], [0.23, 0.47], (len(noise), 2))
    phases = freqs[..., None] * np.arange(samples) + rng.random((*freqs.shape, 1))
    y = np.sin(2 * np.pi * phases).sum(1)
    return y + noise * rng.standard_normal(y.shape), freqs


def with_gaps(y, share, seed):
    places = np.random.default_rng(seed).random(y.shape).argsort(-1)
    return np.where(places < round(share * y.shape[-1]), np.nan, y)


def rows_of(model, index):
    """`model[index]` in NumPy, which compiles nothing."""
    return jax.tree.map(lambda x: np.asarray(x)[index], model)


def lines_right(model, freqs, samples):
    """Whether `peaks` lists just these lines, within half a cycle in the record."""
    models = (rows_of(model, i) for i in range(len(freqs)))
    found = [np.sort(x.peaks().frequency) if x.ok else [] for x in models]
    pairs = zip(found, freqs, strict=True)
    return [len(x) == len(f) and np.all(np.abs(x - f) < 0.5 / samples) for x, f in pairs]


def held_out_errors(real):
    """The prediction error in each case of `benchmarks.prediction`. Those of one N share a fit."""
    errors = []
    for samples in HELD_OUT_LENGTHS:
        if cases := [y for _, length, y in real if length == samples]:
            model = jaxspec.fit(np.concatenate(cases)[:, :samples])
            ends = np.cumsum(list(map(len, cases)))[:-1]
            parts = (np.split(np.asarray(x), ends) for x in (model.b, model.offset))
            errors += [prediction.own_score(*x) for x in zip(*parts, cases, strict=True)]
    return np.array(errors)


def whole_records(seed, real):
    cases, right, names = {}, [], tuple(FAMILIES)
    for samples, runs in RUNS.items():
        y, truth = known(names, samples, runs, seed)
        lines, freqs = tones(samples, (0, 1e-3, 0.03, 0.5), seed)
        model = jaxspec.fit(np.concatenate([y, lines]))
        cases |= scores(rows_of(model, slice(len(y))), truth, names, samples)
        right += lines_right(rows_of(model, slice(len(y), None)), freqs, samples)
    strained = np.concatenate([hard.hard_records(kind, 64, 500, seed) for kind in hard.KINDS])
    failed = int(np.sum(~jaxspec.fit(strained).ok))
    return cases, {"lines right": np.mean(right), "not ok": failed}, held_out_errors(real)


def uneven_records(seed, _):
    drawn = [accuracy.draw(name, 500, 192, seed) for name in uneven.KINDS]
    y, truth = map(np.concatenate, zip(*drawn, strict=True))
    return scores(jaxspec.fit(y), truth[:, ::4], uneven.KINDS, 500), {}, np.array([])


def incomplete_records(seed, _):
    names = tuple(PROCESSES)
    y, truth = known(names, 1000, 16, seed)
    cases = scores(jaxspec.fit(with_gaps(y, 0.3, seed), missing="gaps"), truth, names, "gaps")
    y, truth = known(steady := ("white", "ar1", "ar4"), 12_800, 4, seed)
    pooled = jaxspec.fit(y.reshape(len(y), -1, 64), pool=True, detrend="linear")
    cases |= scores(pooled, truth, steady, "pooled")
    y, freqs = tones(1000, (0.03, 0.5), seed)
    y = np.concatenate([np.where(np.arange(1000) % every, y, np.nan) for every in (3, 4)])
    right = lines_right(jaxspec.fit(y, missing="gaps"), np.tile(freqs, (2, 1)), 1000)
    return cases, {"lines right": np.mean(right)}, np.array([])


@functools.cache
def coupled(name, samples, runs, seed):
    drawn = [
        systems.draw(name, 4, samples, len(channel_peers.FREQS), (seed, i)) for i in range(runs)
    ]
    return tuple(map(np.array, zip(*drawn, strict=True)))


def channel_scores(model, truth):
    spectra = np.asarray(model.spectrum(channel_peers.FREQS))
    distance = np.mean([channel_peers.errors(*x)[0] for x in zip(spectra, truth, strict=True)])
    true = channel_peers.pairs(channel_peers.coherence(truth))
    low, high = channel_peers.pairs(np.array(model.coherence_band(channel_peers.FREQS)))
    return distance, np.mean((low <= true + 1e-12) & (true <= high))


def several_channels(seed, _):
    cases = {}
    for name in systems.SYSTEMS:
        y, truth = coupled(name, 500, 32, seed)
        cases[name] = channel_scores(jaxspec.fit_channels(y), truth)
    y, truth = coupled("chain", 6400, 8, seed)
    trials = y.reshape(len(y), 4, -1, 64).swapaxes(1, 2)
    cases["chain, pooled"] = channel_scores(jaxspec.fit_channels(trials, pool=True), truth)
    return cases, {}, np.array([])


def timed_call(group, seed):
    """A compiled fit of a typical batch. It keeps the switches that hold now."""
    y, fit = known(tuple(FAMILIES), 500, RUNS[500], seed)[0][::4], jaxspec.fit
    if group is incomplete_records:
        y, fit = with_gaps(y[::8], 0.1, seed), functools.partial(fit, missing="gaps")
    elif group is several_channels:
        y, fit = coupled("chain", 500, 32, seed)[0], jaxspec.fit_channels
    compiled = jax.jit(lambda y: jax.lax.map(fit, y, batch_size=min(16, len(y)))).lower(y).compile()
    return functools.partial(compiled, y)


def cells(found, base):
    (cases, counts, held_out), (base_cases, _, base_held_out) = found, base
    distance, coverage = np.transpose(list(cases.values()))
    ratios = distance / np.transpose(list(base_cases.values()))[0]
    row = [f"{gmean(ratios):.3f}", f"{ratios.max():.3f} ({list(cases)[ratios.argmax()]})"]
    row += [f"{coverage.mean():.1%}", f"{coverage.min():.0%}"]
    row += [f"{x:.0%}" if isinstance(x, float) else x for x in counts.values()]
    if len(held_out):
        row += [f"{summary(held_out - base_held_out):+.3f}" for summary in (np.mean, np.max)]
    return row


def report(group, names, seed, real):
    jax.clear_caches()
    base, all_on = group(seed, real), timed_call(group, seed)
    header = ["switched off", "distance", "worst case", "coverage", "least", *base[1]]
    header += ["held-out, dB", "worst"] * bool(len(base[2])) + ["time"]

    def rows():
        yield "nothing", *cells(base, base), "1.00"
        for name in names:
            with switches.switched_off(name):
                jax.clear_caches()
                found, off = group(seed, real), timed_call(group, seed)
            times = interleaved({"off": off, "on": all_on}, 9)
            yield name, *cells(found, base), f"{times['off'] / times['on']:.2f}"

    table(header, rows())


def mechanisms(options):
    if unknown := set(options.switches or ()) - set(switches.SWITCHES):
        raise ValueError(f"there is no switch {unknown.pop()!r}; see tests/internals/switches.py")
    real = list(prediction.cases(options.records)) if options.records else []
    for group, names in {
        whole_records: switches.PRIORS | switches.CORRECTIONS,
        uneven_records: switches.LOUDNESS,
        incomplete_records: switches.IMPUTATION,
        several_channels: switches.CHANNELS,
    }.items():
        if names := [x for x in names if x in (options.switches or names)]:
            report(group, names, options.seed, real)
