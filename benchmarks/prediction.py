"""Held-out prediction on real records: the default against Burg and Welch.

Each model is fitted to N samples, and scored by its one-step prediction error on the next N.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import signal

import jaxspec
from benchmarks import peers
from benchmarks.common import machine, table

LENGTHS = (256, 2048, 16384)
MOST_STRETCHES = 128


def stretches(record, samples):
    """Stretches of 2N samples with no gap, spread over the record, forwards and reversed."""
    rows = np.atleast_2d(record).astype(float)
    count = rows.shape[1] // (2 * samples)
    found = rows[:, : count * 2 * samples].reshape(-1, 2 * samples)
    found = found[np.isfinite(found).all(1)]
    found = found[np.linspace(0, len(found) - 1, min(len(found), MOST_STRETCHES)).astype(int)]
    found = np.concatenate([found, found[:, ::-1]])
    return found - found[:, :samples].mean(1, keepdims=True)


def cases(folder):
    for path in sorted(Path(folder).glob("*.npy")):
        record = np.load(path)
        # A few isolated gaps would otherwise cost a record all its long stretches.
        for row in np.atleast_2d(record):
            gaps = np.isnan(row)
            row[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), row[~gaps])
        for samples in LENGTHS:
            if record.shape[-1] >= 2 * samples:
                yield path.stem, samples, stretches(record, samples)


def score(polynomials, y):
    """The mean square error over the second half of each stretch in dB, averaged."""
    samples = y.shape[1] // 2
    errors = signal.fftconvolve(y, np.asarray(polynomials), axes=1)[:, samples : 2 * samples]
    return np.mean(10 * np.log10(np.mean(errors**2, axis=1)))


def own_score(b, offset, y):
    """The peers predict about the sample mean, and our model about the mean that it removed."""
    return score(b / b[:, :1], y - np.asarray(offset)[:, None])


def report(folder):
    rows, excess = [], []
    for name, samples, y in cases(folder):
        first = y[:, :samples]
        best, peer = min((score(a, y), peer) for peer, a in peers.predictors(first))
        model = jaxspec.fit(first)
        excess.append(own_score(model.b, model.offset, y) - best)
        rows.append([name, f"{samples:,}", len(y), peer, f"{excess[-1]:+.3f}"])
    if not rows:
        raise SystemExit(f"{folder} has no .npy record of {2 * LENGTHS[0]} samples or more")
    table(["record", "N", "stretches", "best peer", "ours over it, dB"], rows)
    losses = sum(x > 0 for x in excess)
    print(
        f"\nMean {np.mean(excess):+.3f} dB, worst {max(excess):+.3f}; {losses} of {len(rows)} lost."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="of .npy records, each shaped (N,) or (channels, N)")
    print(machine())
    report(parser.parse_args().folder)
