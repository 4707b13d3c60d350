"""The sparse stage of the default, written out with loops and dense matrices in NumPy.

It shares no code with jaxspec, and repeats the numbers of its prior.
"""

import numpy as np
from scipy import special, stats

VARIANCES = np.array([1, 1.2, 1.6, 2.5, 5, 12, 40, 200, 2e3, 5e4])
SHARES, LOG_ODDS = (0.002, 0.01, 0.05, 0.2), -3.5


def windows(order):
    """Cosines in log₂ of the lag, centred on 16, 32, …. The last stays flat after its centre."""
    centres = [2**j for j in range(4, 20) if 2**j < order * 2**0.5]
    for centre in centres:
        away = np.log2(np.arange(1, order + 1) / centre)
        away = np.minimum(away, 0) if centre == centres[-1] else away
        yield np.where(np.abs(away) < 1, np.cos(np.pi / 2 * away), 0)


def sparse_priors():
    for usual in VARIANCES[:-1]:
        larger = np.array([v**-0.3 if v >= 4 * usual else 0 for v in VARIANCES])
        for share in SHARES:
            yield share * larger / larger.sum() + (1 - share) * np.equal(VARIANCES, usual)


def log_densities(x):
    """Of each entry under each variance. A complex entry is circular."""
    std = np.sqrt(VARIANCES)
    if np.iscomplexobj(x):
        return sum(
            stats.norm.logpdf(part[:, None], scale=std / 2**0.5) for part in (x.real, x.imag)
        )
    return stats.norm.logpdf(x[:, None], scale=std)


def hypotheses(x, counts):
    """For each sparse prior: its log odds against the dense hypothesis, and two moments.

    Those are the posterior means of each entry's gain and of its square. An entry's likelihood is
    raised to its count, since the entries are not independent.
    """
    logs, priors, gains = log_densities(x), list(sparse_priors()), 1 - 1 / VARIANCES
    dense = special.logsumexp(counts @ logs, b=1 / len(VARIANCES))
    for prior in priors:
        evidence = special.logsumexp(logs, axis=1, b=prior)
        posterior = prior * np.exp(np.minimum(logs - evidence[:, None], 700))
        odds = LOG_ODDS - np.log(len(priors)) + counts @ evidence - dense
        yield odds, posterior @ gains, posterior @ gains**2


def refine(z, dense_mean, dense_gain):
    """The mean, its df, the weight left to the dense result, and the variance of single lags."""
    order, real = len(z), not np.iscomplexobj(z)
    mean, kept, df = np.zeros_like(z), np.ones(order), 0.0
    mass, first, second = np.zeros((3, order))  # of the gain of single lags
    for window in windows(order):
        lags, effective = np.flatnonzero(window), window @ window
        size = next(2**j for j in range(20) if 2**j >= 4 / 3 * len(lags))
        dft = np.exp(-2j * np.pi * np.outer(np.arange(size), np.arange(order)) / size)
        c = dft @ (window * z) / effective**0.5
        # The two halves of the circle of a real sequence are the same evidence.
        counts = np.full(size, effective / size / (2 if real else 1))
        lines, singles = (
            list(map(np.array, zip(*hypotheses(*x), strict=True)))
            for x in ((c, counts), (z, window**2))
        )
        weights = special.softmax(np.r_[0, lines[0], singles[0]])
        of_lines, of_singles = np.split(weights[1:], 2)

        gain = of_lines @ lines[1]
        restored = window * effective**0.5 * (dft.conj().T @ (gain * c)) / size

        mean += restored.real if real else restored
        df += gain.sum() * effective / size
        kept -= window**2 * (1 - weights[0])
        mass += window**2 * of_singles.sum()
        first += window**2 * (of_singles @ singles[1])
        second += window**2 * (of_singles @ singles[2])
    variance = first + np.abs(z) ** 2 * (second - first**2 / np.maximum(mass, 1e-300))
    return (
        mean + first * z + kept * dense_mean,
        df + first.sum() + kept @ dense_gain,
        kept,
        variance,
    )
