"""Grouping cycles into harmonic series.

Each cycle is tried as a fundamental, and so is the spacing from it to the next, since a train of
few pulses may be significant only at its harmonics. A series is scored by how unlikely its matches
would be among frequencies that fall at random.
"""

import numpy as np
from scipy import special

from jaxspec.inference.cycles.waves import Freqs

_SIGMAS = 3.0
_PAIRED = 16  # the spacings between so many leading cycles are tried, as sidebands may lie between
_LEAST_GAIN = 1.5  # of a match: at most about one in five frequencies may match as well
_LEAST_LOG_ODDS = 1.0
_FAINT = 1e-4  # of the strongest power in a series


def _candidates(freqs: Freqs, errors: Freqs) -> tuple[np.ndarray, np.ndarray]:
    """For each series that is tried, one cycle of it and that cycle's number."""
    by_size, (first, second) = np.argsort(freqs), np.triu_indices(min(len(freqs), _PAIRED), 1)
    first, second = np.r_[first, by_size[:-1]], np.r_[second, by_size[1:]]
    numbers = np.round(
        np.abs(freqs[first]) / (np.abs(freqs[first] - freqs[second]) + errors[first])
    )
    spaced = np.unique(np.stack([first, numbers.astype(int)])[:, numbers > 1], axis=1)
    return np.r_[: len(freqs), spaced[0]], np.r_[np.ones(len(freqs)), spaced[1]]


def _spacing(freqs: Freqs) -> Freqs:
    """The mean distance between cycles, around each."""
    rising, rank = np.sort(freqs), np.argsort(np.argsort(freqs))
    low, high = np.maximum(rank - 3, 0), np.minimum(rank + 3, len(freqs) - 1)
    return (rising[high] - rising[low]) / (high - low) + np.finfo(float).tiny


def _best_series(freqs: Freqs, errors: Freqs, wander: float) -> tuple[float, np.ndarray]:
    """The log odds of the best series, and each cycle's number in it, or zero."""
    anchors, own = _candidates(freqs, errors + wander)
    base, base_error = (x[anchors, None] / own[:, None] for x in (freqs, errors))
    numbers, is_anchor = np.round(freqs / base), anchors[:, None] == np.arange(len(freqs))
    tolerance = _SIGMAS * np.hypot(errors + wander * np.sqrt(np.abs(numbers)), numbers * base_error)
    gains = np.log(np.minimum(np.abs(base), _spacing(freqs)) / (2 * tolerance))
    matched = (numbers >= 1) & (np.abs(freqs - numbers * base) < tolerance) & (gains > _LEAST_GAIN)
    matched = (matched & (numbers != own[:, None])) | is_anchor
    # A series pays for the choice of the harmonics that it has, among those up to its highest.
    order = np.argsort(np.where(matched, numbers, np.inf), 1, kind="stable")
    gains, ranked = (np.take_along_axis(x, order, 1) for x in (gains * ~is_anchor, numbers))
    count = np.arange(1, len(freqs) + 1)
    highest = np.maximum(ranked, count)
    is_odd = np.cumprod(ranked % 2, 1) > 0  # as are all those of a symmetric wave
    among = np.where(is_odd, np.maximum((highest + 1) // 2, count), highest)
    odds = np.cumsum(gains, 1) - np.log(special.binom(among, count) * highest)
    # It pays for the search too. A spacing that was read off two cycles needs a third.
    unseen = own[:, None] > 1
    odds -= np.where(unseen, 2 * np.log(len(own)), np.log(len(freqs) - 1))
    whole = (count <= matched.sum(1)[:, None]) & (count > 1 + unseen) & (highest >= own[:, None])
    odds = np.where(whole, odds, -np.inf).max(1)
    return odds.max(), (numbers * matched)[odds.argmax()]


def fundamentals(freqs: Freqs, errors: Freqs, powers: Freqs, wander: float) -> Freqs:
    """The frequency that each cycle is a harmonic of, or else its own. The best come first.

    A real cycle is not so steady that its harmonics agree to less than `wander`.
    """
    found, left = freqs.copy(), np.arange(len(freqs))
    while len(left) > 1:
        odds, numbers = _best_series(freqs[left], errors[left], wander)
        if odds < _LEAST_LOG_ODDS:
            break
        # Of several cycles that match one harmonic, the most precise is that harmonic.
        by_error = np.argsort(errors[left], kind="stable")
        numbers, first = np.unique(numbers[by_error], return_index=True)
        members, numbers = left[by_error[first]][numbers > 0], numbers[numbers > 0]
        # Faint subharmonics do not make a harmonic of the cycle that they come from.
        step = np.gcd.reduce(numbers[powers[members] >= _FAINT * powers[members].max()].astype(int))
        members, numbers = members[numbers % step == 0], numbers[numbers % step == 0] / step
        left = left[~np.isin(left, members)]
        mean = np.average(
            freqs[members] / numbers, weights=(numbers / (errors[members] + wander)) ** 2
        )
        found[members] = freqs[members[numbers == 1][0]] if 1 in numbers else mean
    return found
