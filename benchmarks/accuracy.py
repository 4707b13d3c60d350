"""The default estimator against Burg, memspectrum, Welch and a multitaper, on known spectra.

Each peer is tried at several settings, and is credited with the best on each process.
"""

import argparse

import numpy as np

import jaxspec
from benchmarks import peers
from benchmarks.common import machine, records, table
from benchmarks.families import FAMILIES
from jaxspec.study import PROCESSES, log_spectral_distance

AUTO_SAMPLES = 1000  # "auto" is measured up to this length, as it is slow beyond


def rivals(name, samples, runs, seed):
    """Each peer's distance in each run, at the setting with the least mean."""
    y, truth = records(FAMILIES[name], samples, runs, seed, len(peers.FREQS))
    best = {}
    for peer, spectra in peers.spectra(y - y.mean(1, keepdims=True)):
        distance = np.asarray(log_spectral_distance(spectra, truth))
        best[peer] = min(best.get(peer, distance), distance, key=np.mean)
    return best


def measure(name, samples, runs, seed):
    y, truth = records(FAMILIES[name], samples, runs, seed, len(peers.FREQS))
    model = jaxspec.fit(y)

    def distances(model):
        return np.asarray(log_spectral_distance(peers.from_polynomial(model.b), truth))

    ours = distances(model)
    auto = distances(jaxspec.fit(y, kernel="auto")) if samples <= AUTO_SAMPLES else np.nan * ours
    peer, theirs = min(rivals(name, samples, runs, seed).items(), key=lambda x: x[1].mean())
    ratio = ours.mean() / theirs.mean()
    low, high = model.band(peers.FREQS[::16], 0.9)
    return {
        "distance": ours.mean(),
        "peer": peer,
        "ratio": ratio,
        "spread": np.std(ours - ratio * theirs) / np.sqrt(runs) / theirs.mean(),
        "auto": auto.mean() / theirs.mean(),
        "coverage": np.mean((low <= truth[:, ::16]) & (truth[:, ::16] <= high)),
        "failed": int(np.sum(~(model.ok & model.minimum_phase))),
    }


def cells(name, found):
    ratio = f"{found['ratio']:.3f} ± {found['spread']:.3f}"
    rest = [f"{found['auto']:.3f}".replace("nan", "not run"), f"{found['coverage']:.1%}"]
    return [name, f"{found['distance']:.2f}", found["peer"], ratio, *rest]


def report(samples, runs, seed):
    results = {name: measure(name, samples, runs, seed) for name in FAMILIES}
    print(f"\nN = {samples}, {runs} runs of each process")
    header = ["process", "distance, dB", "best peer", "ratio", 'ratio of "auto"', "coverage"]
    table(header, (cells(*item) for item in results.items()))
    column = {key: [found[key] for found in results.values()] for key in results["white"]}
    for label, ratios in (("default", column["ratio"]), ('"auto"', column["auto"])):
        if np.isnan(ratios).any():
            continue
        whole, eight = (np.exp(np.mean(np.log(x))) for x in (ratios, ratios[: len(PROCESSES)]))
        print(
            f"{label}: geometric mean {whole:.3f}, the eight {eight:.3f}, worst {max(ratios):.3f}"
        )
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
        report(samples, arguments.runs, arguments.seed)
