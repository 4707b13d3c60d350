"""Held-out prediction on real records: the default against Burg and Welch.

Each model is fitted to N samples, and scored by its one-step prediction error on the next N.
"""

from pathlib import Path

import numpy as np
from scipy import signal

import jaxspec
from benchmarks import peers
from benchmarks.common import table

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


def held_out(options):
    excess, rows = {}, []
    for name, samples, y in cases(options.records):
        first = y[:, :samples]
        best, peer = min((score(a, y), peer) for peer, a in peers.predictors(first))
        model = jaxspec.fit(first)
        excess[name, samples] = own_score(model.b, model.offset, y) - best
        rows.append([name, f"{samples:,}", len(y), peer, f"{excess[name, samples]:+.3f}"])
    if not rows:
        raise ValueError(
            f"{options.records} has no .npy record of {2 * LENGTHS[0]} samples or more"
        )
    table(["record", "N", "stretches", "best peer", "ours over it, dB"], rows)
    values = np.sort([*excess.values()])
    print(f"\nMean {values.mean():+.3f} dB")
    cells = (
        [name, *(f"{excess[name, x]:+.2f}" if (name, x) in excess else "" for x in LENGTHS)]
        for name in dict(excess.keys())
    )
    return {
        "prediction": table(["record", *(f"N = {x:,}" for x in LENGTHS)], cells),
        "prediction.gain": f"{-values.mean():.2f}",
        "prediction.rest": f"{-values[1:].mean():.2f}",
        "prediction.lost": f"{np.sum(values > 0)} of {len(values)}",
        "prediction.worst": f"{values[-1]:.2f}",
    }
