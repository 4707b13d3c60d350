"""The default estimator against Burg, memspectrum, Welch and a multitaper, on known spectra.

Each peer is tried at several settings, and is credited with the best on each process. ARMA with
its order by BIC has a column of its own, since it knows the form of most of the processes.
"""

import argparse
import itertools

import numpy as np
from scipy.stats import gmean

import jaxspec
from benchmarks import peers
from benchmarks.common import machine, records, table
from benchmarks.families import FAMILIES
from jaxspec.study import PROCESSES, log_spectral_distance
from tests import uneven
from tests.support import pair, true_spectrum

AUTO_SAMPLES = 1000  # "auto" is measured up to this length, as it is slow beyond
ARMA_SAMPLES, ARMA_RUNS = 500, 16  # its 25 fits take seconds for each record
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


def arma_rival(name, samples, runs, seed):
    """The distances of ARMA by BIC, in the first runs."""
    y, truth = (x[:ARMA_RUNS] for x in draw(name, samples, runs, seed))
    return np.asarray(log_spectral_distance(np.array([peers.arma(x - x.mean()) for x in y]), truth))


def measure(name, samples, runs, seed):
    y, truth = draw(name, samples, runs, seed)
    model = jaxspec.fit(y)
    ours, others = distances(model.b, truth), rivals(name, samples, runs, seed)
    peer, theirs = min(others.items(), key=lambda x: x[1].mean())
    ratio, auto, arma = ours.mean() / theirs.mean(), np.nan, np.nan
    if samples <= AUTO_SAMPLES and name in FAMILIES:
        auto = distances(jaxspec.fit(y, kernel="auto").b, truth).mean() / theirs.mean()
    if samples == ARMA_SAMPLES and name in FAMILIES:
        arma = ours[:ARMA_RUNS].mean() / arma_rival(name, samples, runs, seed).mean()
    low, high = model.band(peers.FREQS[::16], 0.9)
    return {
        "distance": ours.mean(),
        "peer": peer,
        "ratio": ratio,
        "spread": np.std(ours - ratio * theirs) / np.sqrt(runs) / theirs.mean(),
        "auto": auto,
        "welch": ours.mean() / others["Welch"].mean(),
        "arma": arma,
        "coverage": np.mean((low <= truth[:, ::16]) & (truth[:, ::16] <= high)),
        "failed": int(np.sum(~(model.ok & model.minimum_phase))),
        "findings": np.mean(sum(x for x in model._findings if x.ndim == 1) > 0),
    }


def cells(name, found):
    ratio = f"{found['ratio']:.3f} ± {found['spread']:.3f}"
    others = [f"{found[x]:.3f}".replace("nan", "not run") for x in ("auto", "welch", "arma")]
    shares = [f"{found[x]:.1%}" for x in ("coverage", "findings")]
    return [name, f"{found['distance']:.2f}", found["peer"], ratio, *others, *shares]


def report(names, samples, runs, seed):
    results = {name: measure(name, samples, runs, seed) for name in names}
    print(f"\nN = {samples}, {runs} runs of each process")
    header = ["process", "distance, dB", "best peer", "ratio", 'ratio of "auto"', "over Welch"]
    header += ["over ARMA", "coverage", "the check speaks"]
    table(header, (cells(*item) for item in results.items()))
    column = {key: [found[key] for found in results.values()] for key in results[names[0]]}
    for label, key in {"default": "ratio", '"auto"': "auto", "over ARMA": "arma"}.items():
        if not np.isnan(ratios := column[key]).any():
            whole, eight = gmean(ratios), gmean(ratios[: len(PROCESSES)])
            first = f", the first eight {eight:.3f}" * (len(ratios) > len(PROCESSES))
            print(f"{label}: geometric mean {whole:.3f}{first}, worst {max(ratios):.3f}")
    print(
        f"Coverage {np.mean(column['coverage']):.1%}, least {min(column['coverage']):.1%}. "
        f"Not ok or not minimum phase: {sum(column['failed'])}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, nargs="+", default=[100, 500, 4000])
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(machine())
    for samples in arguments.samples:
        for names in tuple(FAMILIES), uneven.KINDS:
            report(names, samples, arguments.runs, arguments.seed)
