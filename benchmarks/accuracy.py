"""The default estimator against Burg, memspectrum, Welch and a multitaper, on known spectra.

Each peer is tried at several settings, and is credited with the best on each process. ARMA with
its order by BIC is a part of its own, since it knows the form of most of the processes.
"""

import itertools

import numpy as np
from scipy.stats import gmean

import jaxspec
from benchmarks import peers
from benchmarks.common import records, scaled, table
from benchmarks.families import FAMILIES
from jaxspec.study import log_spectral_distance
from tests import uneven
from tests.hard import KINDS as HARD_KINDS
from tests.hard import hard_records, variance_in_parts
from tests.support import pair, true_spectrum

RUNS = {100: 400, 500: 400, 4000: 100}  # by the length of the record
SAMPLES = 500  # of the README's figure, and of the comparisons with "auto" and with ARMA
HARD_LENGTHS, HARD_RUNS = (30, 100, 500, 2000), 358
DRIVEN = ([1], [1]), ([1], [1, -0.9]), (pair(0.85, 0.52), pair(0.98, 0.482))


def draw(name, samples, runs, seed):
    """Records and their true spectra. Uneven noise drives three processes in turn."""
    if name in FAMILIES:
        return records(FAMILIES[name], samples, runs, seed, len(peers.FREQS))
    rng, y, truth = np.random.default_rng(seed), [], []
    for ma, ar in itertools.islice(itertools.cycle(DRIVEN), runs):
        y.append(uneven.uneven(name, ma, ar, (1, samples), rng)[0])
        truth.append(true_spectrum(ma, ar, peers.FREQS))
    return np.array(y), np.array(truth)


def distances(b, truth):
    return np.asarray(log_spectral_distance(peers.from_polynomial(b), truth))


def rivals(name, samples, runs, seed):
    """Each peer's distance in each run, at the setting with the least mean."""
    y, truth = draw(name, samples, runs, seed)
    best = {}
    for peer, spectra in peers.spectra(y - y.mean(1, keepdims=True)):
        distance = np.asarray(log_spectral_distance(spectra, truth))
        best[peer] = min(best.get(peer, distance), distance, key=np.mean)
    return best


def measure(name, samples, runs, seed):
    y, truth = draw(name, samples, runs, seed)
    model, others = jaxspec.fit(y), rivals(name, samples, runs, seed)
    ours, peer = distances(model.b, truth), min(others, key=lambda x: others[x].mean())
    ratio, (low, high) = ours.mean() / others[peer].mean(), model.band(peers.FREQS[::16], 0.9)
    found = {
        "distance, dB": ours.mean(),
        "ratio": ratio,
        "its error": np.std(ours - ratio * others[peer]) / np.sqrt(runs) / others[peer].mean(),
        "over Welch": ours.mean() / others["Welch"].mean(),
        "coverage": np.mean((low <= truth[:, ::16]) & (truth[:, ::16] <= high)),
        "not ok": np.mean(~(model.ok & model.minimum_phase)),
        "the check warns": np.mean(sum(x for x in model._findings if x.ndim == 1) > 0),
    }
    if samples == SAMPLES and name in FAMILIES:
        found["auto"] = (
            distances(jaxspec.fit(y, kernel="auto").b, truth).mean() / others[peer].mean()
        )
    return peer, found


def columns(names, samples, options):
    """Each measure, over these processes."""
    runs = scaled(RUNS[samples], options)
    best, rows = zip(*(measure(x, samples, runs, options.seed) for x in names), strict=True)
    print(f"\nN = {samples}, {runs} runs of each process")
    cells = ([f"{x:.3f}" for x in row.values()] for row in rows)
    table(["process", "best peer", *rows[0]], map(np.append, np.c_[names, best], cells))
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def known(options):
    found = {x: columns(tuple(FAMILIES), x, options) for x in RUNS}
    ratios = np.array([*(x["ratio"] for x in found.values()), found[SAMPLES]["auto"]]).T
    coverage = np.array([x["coverage"] for x in found.values()]).T
    rows = zip(
        [*FAMILIES, "**mean**"],
        [*ratios, gmean(ratios)],
        [*coverage, coverage.mean(0)],
        strict=True,
    )
    header = ["process", *(f"N = {x:,}" for x in RUNS), f'`"auto"`, {SAMPLES}']
    header += [f"coverage, {x:,}" for x in RUNS]
    cells = (
        [name, *(f"{x:.2f}" for x in own), *(f"{x:.0%}" for x in shares)]
        for name, own, shares in rows
    )
    return {
        "known": table(header, cells),
        "known.mean": f"{gmean(found[SAMPLES]['ratio']):.2f}",
        "known.worst": f"{found[SAMPLES]['ratio'].max():.2f}",
        "known.warns": f"{max(x['the check warns'].max() for x in found.values()):.1%}",
    }


def loudness(options):
    found = columns(uneven.KINDS, SAMPLES, options)
    rows = zip(
        uneven.KINDS, found["ratio"], found["coverage"], found["the check warns"], strict=True
    )
    cells = ([name, f"{ratio:.2f}", *(f"{x:.0%}" for x in shares)] for name, ratio, *shares in rows)
    return {
        "loudness": table(["noise", "over the best peer", "coverage", "the check warns"], cells)
    }


def arma(options):
    """Our distance over that of ARMA by BIC, whose 25 fits take seconds for each record."""

    def ratio(name):
        y, truth = draw(name, SAMPLES, scaled(16, options), options.seed)
        theirs = log_spectral_distance(np.array([peers.arma(x - x.mean()) for x in y]), truth)
        return f"{distances(jaxspec.fit(y).b, truth).mean() / theirs.mean():.2f}"

    table(["process", "over ARMA"], ([name, ratio(name)] for name in FAMILIES))


def variance_errors(kind, samples, options):
    """Those of the fits that are ok; NaN for one that is not minimum phase."""
    y = hard_records(kind, scaled(HARD_RUNS, options), samples, options.seed)
    ok = np.asarray((model := jaxspec.fit(y)).ok)
    return np.abs(variance_in_parts(model)[ok] / y[ok].var(1) - 1)


def hard(options):
    errors = {
        kind: np.concatenate([variance_errors(kind, x, options) for x in HARD_LENGTHS])
        for kind in HARD_KINDS
    }
    count, every = (
        len(HARD_LENGTHS) * scaled(HARD_RUNS, options),
        np.concatenate([*errors.values()]),
    )
    assert np.isfinite(every).all(), "a fit that is ok is not minimum phase"
    rows = (
        [kind, count - len(x), np.sum(x > 1e-4), f"{x.max():.2%}"] for kind, x in errors.items()
    )
    table(["kind", f"not ok, of {count}", "with another variance", "its worst error"], rows)
    return {
        "hard.ok": f"{len(every) / count / len(errors):.2%}",
        "hard.whole": f"{np.mean(every <= 1e-4):.1%}",
    }
