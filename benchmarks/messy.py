"""What gaps cost the default, and what the search for outliers costs on clean records."""

import argparse

import numpy as np

import jaxspec
from benchmarks import peers
from benchmarks.common import interleaved, machine, records, table
from jaxspec.study import PROCESSES, log_spectral_distance

SAMPLES = 1000
# The share that is missing, and the length of each gap.
PATTERNS = {"10% at random": (0.1, 1), "30% at random": (0.3, 1), "30% in gaps of 100": (0.3, 100)}


def with_gaps(y, share, length, seed):
    places = np.random.default_rng(seed).random((len(y), SAMPLES // length)).argsort(1)
    return np.where(np.repeat(places < share * places.shape[1], length, 1), np.nan, y)


def score(y, truth, **options):
    """The mean distance, and the coverage of the 90% band."""
    model = jaxspec.fit(y, **options)
    low, high = model.band(peers.FREQS[::16], 0.9)
    distance = log_spectral_distance(peers.from_polynomial(model.b), truth)
    return np.mean(distance), np.mean((low <= truth[:, ::16]) & (truth[:, ::16] <= high))


def accuracy(runs, seed):
    found = {}
    for name in PROCESSES:
        y, truth = records(name, SAMPLES, runs, seed, len(peers.FREQS))
        whole = score(y, truth)[0]
        scores = [score(with_gaps(y, *x, seed), truth, missing="gaps") for x in PATTERNS.values()]
        scores.append(score(y, truth, outliers="gaps"))
        found[name] = np.array(scores) / [whole, 1]
    found["mean"] = np.mean(list(found.values()), axis=0)
    print(f"\nThe distance over that of the whole record, and the coverage; {runs} runs")
    rows = ([name, *(f"{x:.3f}, {y:.0%}" for x, y in cells)] for name, cells in found.items())
    table(["process", *PATTERNS, 'whole, outliers="gaps"'], rows)


def costs(seed):
    y, rows = records("study", SAMPLES, 256, seed)[0], []
    for name, part in {"one record": 0, "a batch of 256": slice(None)}.items():
        gappy = {key: with_gaps(y, *x, seed)[part] for key, x in PATTERNS.items()}
        calls = {key: lambda x=x: jaxspec.fit(x, missing="gaps") for key, x in gappy.items()}
        calls["outliers"] = lambda x=y[part]: jaxspec.fit(x, outliers="gaps")
        times = interleaved(calls | {"whole": lambda x=y[part]: jaxspec.fit(x)}, 5)
        rows.append([name, *(f"{times[key] / times['whole']:.1f}" for key in calls)])
    table(["warm time over a whole fit's", *PATTERNS, 'whole, outliers="gaps"'], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=256)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(machine())
    accuracy(arguments.runs, arguments.seed)
    costs(arguments.seed)
