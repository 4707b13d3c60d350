"""Fitting sinusoids and a straight line to a record in coloured noise.

It is generalized least squares. The frequencies are refined together by Gauss–Newton steps, with
the amplitudes projected out (G. H. Golub and V. Pereyra, SIAM J. Numerical Analysis 10, 1973). A
real sinusoid is a pair of waves, at f and −f. Segments share the frequencies, but each has its own
amplitudes and phases.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxspec.inference.cycles import waves
from jaxspec.inference.cycles.waves import Freqs
from jaxspec.inference.cycles.whitening import Segments, Whitener

LEAST_CYCLES = 2.0  # in the record; a slower wave cannot be told from a curved trend
_RESOLUTION = 0.5  # bins; two closer waves describe one whose amplitude changes
_MAX_STEP = 0.25  # bins
_MAX_STEPS, _TOLERANCE = 8, 0.2  # standard errors
_RIDGE = 1e-9  # makes one wave of the pair at the Nyquist frequency


class Sinusoids(NamedTuple):
    """Errors and statistics hold if the whitener has the right level at each frequency."""

    freqs: Freqs
    errors: Freqs
    amplitudes: Complex[np.ndarray, "segments signs k"]
    trend: Complex[np.ndarray, "segments 2"]  # the coefficients of 1 and τ
    statistic: Float[np.ndarray, " k"]  # for noise, a sum of one unit exponential for each segment
    observed: Float[np.ndarray, " k"]  # the share of the information that the gaps leave
    pivots: Float[np.ndarray, " k"]  # the mean time of that information
    shares: Float[np.ndarray, "#segments k"]  # of each segment in that information; their mean is 1

    def only(self, selected: np.ndarray) -> "Sinusoids":
        return Sinusoids(*(x if x is self.trend else x[..., selected] for x in self))

    @property
    def phase_errors(self) -> Freqs:
        """At the time zero, in one segment. The error of the frequency turns it about its pivot."""
        return np.sqrt(
            len(self.trend) / (2 * self.statistic) + (2 * np.pi * self.pivots * self.errors) ** 2
        )

    def power(self) -> Float[np.ndarray, " k"]:
        """The mean square of each. At the Nyquist frequency the two waves add in phase."""
        power = np.mean(self.shares * np.sum(np.abs(self.amplitudes) ** 2, 1), 0)
        return power * np.where(self.freqs == 0.5, self.amplitudes.shape[1], 1)

    def removed_from(self, y: Segments, whitener: Whitener) -> Segments:
        fitted = self.amplitudes.shape[1] * whitener.synthesize(self.amplitudes[:, 0], self.freqs)
        ramp = waves.ramp(whitener.times, whitener.length)
        fitted += self.trend[:, :1] + self.trend[:, 1:] * ramp
        return y - (fitted if np.iscomplexobj(y) else fitted.real)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of positive semidefinite matrices, whose rows may differ widely in size."""
    scale = 1 / np.sqrt(np.abs(matrix.diagonal(0, -2, -1)) + np.finfo(float).tiny)
    scale = scale[..., :, None] * scale[..., None, :]
    return np.linalg.inv(matrix * scale + _RIDGE * np.eye(matrix.shape[-1])) * scale


def _solved(whitener: Whitener, weighted: np.ndarray, freqs: Freqs) -> tuple[Sinusoids, Freqs]:
    """The fit at these frequencies, and the step to better ones. `weighted` is Q y and τ Q y."""
    signs = np.array([1] if np.iscomplexobj(weighted) else [1, -1])
    count, size, segments = len(freqs), len(signs) * len(freqs), weighted.shape[1]
    nodes = np.append(np.outer(signs, freqs), 0)
    gram, observed = whitener.gram(nodes)
    sums = whitener.analyse(weighted, np.append(freqs, 0))
    mirrored = [sums[..., :-1].conj()] * (len(signs) - 1)
    sums = np.hstack(list(np.concatenate([sums[..., :-1], *mirrored, sums[..., -1:]], -1)))

    linear, slopes = np.r_[: size + 1, 2 * size + 1], slice(size + 1, -1)
    covariance, cross = _inverse(gram[:, linear][..., linear]), gram[:, linear, slopes]
    fitted = (covariance @ sums[:, linear, None])[..., 0]
    amplitudes = fitted[:, :size].reshape(segments, len(signs), count)

    own = np.arange(size).reshape(len(signs), count).T
    precision = np.linalg.inv(covariance[:, own[:, :, None], own[:, None]])
    pairs = amplitudes.swapaxes(1, 2)
    wald = np.sum(pairs.conj()[..., None] * precision * pairs[..., None, :], (0, 2, 3)).real

    turn = (2j * np.pi * signs[:, None] * amplitudes).reshape(segments, size)
    back = cross.conj().swapaxes(1, 2)
    pull = turn.conj() * (sums[:, slopes] - (back @ fitted[..., None])[..., 0])
    left = gram[:, slopes, slopes] - back @ (covariance @ cross)
    curvature = np.einsum("sj,sjk,sk->jk", turn.conj(), left, turn).real
    curvature = curvature.reshape(len(signs), count, len(signs), count).sum((0, 2))
    free = np.abs(freqs) < 0.5 if len(signs) > 1 else np.ones(count, bool)
    # Where the record says nothing of a frequency, it is still known to lie within its bin.
    variances = _inverse(curvature * np.outer(free, free) + np.eye(count))
    step = variances @ (free * pull.real.reshape(segments, len(signs), count).sum((0, 1)))
    errors = np.sqrt(np.abs(variances.diagonal()) * len(signs) / 2) / whitener.length
    moments = (np.real(gram[0].diagonal(x)[:count]) for x in (size + 1, 0))
    pivots = (np.divide(*moments) + 0.5) * whitener.length
    shares = np.trace(precision, axis1=2, axis2=3).real
    evidence = wald / len(signs), observed[:count], pivots, shares / shares.mean(0)
    found = Sinusoids(freqs, errors, amplitudes, fitted[:, size:], *evidence)
    return found, step / whitener.length


def _admissible(freqs: Freqs, strength: np.ndarray, whitener: Whitener) -> Freqs:
    """Less any that is too slow, or too near a stronger one. Near Nyquist, that is its mirror."""
    length, least = whitener.length, _RESOLUTION * whitener.stride
    near = np.abs((freqs[:, None] - freqs + 0.5) % 1 - 0.5) * length < least
    rank = np.argsort(np.argsort(strength))
    selected = ~np.any(near & (rank[:, None] < rank), 1) & (np.abs(freqs) * length >= LEAST_CYCLES)
    if whitener.real:
        return np.where((1 - 2 * freqs) * length < _RESOLUTION, 0.5, freqs)[selected]
    return (freqs[selected] + 0.5) % 1 - 0.5


def fit(y: Segments, whitener: Whitener, freqs: Freqs) -> Sinusoids:
    """The sinusoids that lie nearest to these frequencies. Some may be lost on the way."""
    weighted, length = whitener.precision(y), whitener.length
    weighted = np.stack([weighted, weighted * waves.ramp(whitener.times, length)])
    found, step = _solved(whitener, weighted, _admissible(freqs, -np.arange(len(freqs)), whitener))
    for _ in range(_MAX_STEPS):
        if np.all(np.abs(step) < _TOLERANCE * found.errors):
            break
        moved = found.freqs + np.clip(step, -_MAX_STEP / length, _MAX_STEP / length)
        found, step = _solved(whitener, weighted, _admissible(moved, found.power(), whitener))
    return found
