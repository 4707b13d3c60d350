"""What gaps cost the default, and what the search for outliers costs on clean records."""

import argparse
import functools

import jax
import numpy as np

import jaxspec
from benchmarks import peers
from benchmarks.common import interleaved, machine, records, table
from jaxspec.study import PROCESSES, log_spectral_distance

SAMPLES = 1000
# The share that is missing, and the equal blocks that it is drawn from, if not from the samples.
PATTERNS = {"10% at random": (0.1, 0), "30% at random": (0.3, 0), "three tenths": (0.3, 10)}


def with_gaps(y, share, blocks, seed):
    blocks = blocks or y.shape[-1]
    places = np.random.default_rng(seed).random((*y.shape[:-1], blocks)).argsort(-1)
    return np.where(np.repeat(places < round(share * blocks), y.shape[-1] // blocks, -1), np.nan, y)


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
    batch, rows = records("study", SAMPLES, 256, seed)[0], []
    jitted = jax.jit(jaxspec.fit, static_argnames=("missing", "outliers"))
    cases = {
        "one record": (jaxspec.fit, batch[0]),
        "one record, jitted": (jitted, batch[0]),
        "a batch of 256": (jaxspec.fit, batch),
        "one of 128,000 samples": (jaxspec.fit, records("study", 128_000, 1, seed)[0][0]),
    }
    for name, (fit, y) in cases.items():
        calls = {
            key: functools.partial(fit, with_gaps(y, *x, seed), missing="gaps")
            for key, x in PATTERNS.items()
        }
        calls["outliers"] = functools.partial(fit, y, outliers="gaps")
        times = interleaved(calls | {"whole": functools.partial(fit, y)}, 3)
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
