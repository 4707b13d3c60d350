"""The table of priors that the default averages over.

A prior is a covariance for Fisher's z of the partial autocorrelations, atanh kₘ, at the lags
m = 1, 2, …. None depends on the record, so each is factorized once, in NumPy. The masses are the
relative prior probabilities of the families. They and the shapes were chosen by simulation, and
`python -m benchmarks ablation.mechanisms` measures what each family is worth.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Families = tuple[str, ...]

DIAGONAL_MASSES = {
    "white": 35.0,  # all lags zero
    "cut-off": 60.0,  # flat up to an order p, whose mass falls as 1 / p, and zero after it
    "power law": 3.0,  # 1 / m or 1 / m², times a slow geometric decay
}
SCALES = np.geomspace(0.001, 3, 8)  # each diagonal shape comes at these variances of the first lag
_BACKGROUND_VARIANCE = 0.5  # of each lag of a coloured background
# The first lags each have a variance of their own. Later ones share one, in bins of a sixth octave.
_SINGLE_LAGS, _BINS_PER_OCTAVE = 32, 6


class Resonance(NamedTuple):
    """Priors dₘ dₗ ρ^|m − l| Σ cos ω(m − l), for each choice of `tones` of `angles` values ω."""

    mass: float
    scale: float  # d₁²
    span: float | None  # the lags over which d² falls by a factor e; None for a fall as 1 / m²
    rho: float
    angles: int
    tones: int = 1
    background: int = 0  # this many first lags also get an independent variance


RESONANCES = {
    # A line in noise and a deep notch both give coefficients that oscillate and fall as 1 / m.
    "faint line": Resonance(2.0, 0.05, None, 0.97, 17),
    "strong line": Resonance(3.0, 3.0, None, 0.995, 33),
    "bump": Resonance(4.0, 0.06, 3.5, 0.97, 17),
    "strong resonance": Resonance(2.0, 0.2, 4.0, 0.8, 9, background=3),  # over coloured noise
    "three resonances": Resonance(3.0, 0.25, 3.0, 0.88, 8, tones=3),
}
DEFAULT = (*DIAGONAL_MASSES, *RESONANCES)

RESONANT_LAGS = 48  # the lags that the resonant priors cover; saved models depend on it
_RANK = 20  # the eigenvectors that are kept of each


class Diagonal(NamedTuple):
    """Diagonal priors. Past the first lags they are constant over bins, so their cost is flat."""

    bins: Int[np.ndarray, " n"]  # the bin of each lag
    variances: Float[np.ndarray, "priors bins"]
    log_mass: Float[np.ndarray, " priors"]


class Resonant(NamedTuple):
    """Resonant priors, by their leading eigenvalues and eigenvectors."""

    values: Float[np.ndarray, "priors rank"]
    vectors: Float[np.ndarray, "priors rank head"]
    log_mass: Float[np.ndarray, " priors"]


def _log_share(name: str, families: Families) -> float:
    masses = DIAGONAL_MASSES | {x: family.mass for x, family in RESONANCES.items()}
    return math.log(masses[name] / sum(masses[x] for x in families))


def lag_bins(order: int) -> Int[np.ndarray, " n"]:
    """The bin of each lag. A diagonal prior has one variance in each bin."""
    lag = np.arange(1, order + 1)
    coarse = np.ceil(_BINS_PER_OCTAVE * np.log2(lag / _SINGLE_LAGS)).astype(int)
    return np.where(lag <= _SINGLE_LAGS, lag, _SINGLE_LAGS + coarse).astype(np.int32) - 1


@functools.cache
def diagonal(order: int, families: Families) -> Diagonal:
    lag, bins = np.arange(1, order + 1), lag_bins(order)
    widths = np.bincount(bins)
    m = np.bincount(bins, lag) / widths
    decays = np.exp((1 - m) / 2 ** np.arange(-1, np.log2(order) + 0.1, 0.5)[:, None])
    slow = decays[::-2][: max(1, len(decays) // 2 - 1)]

    def scaled(shapes: np.ndarray) -> np.ndarray:
        return np.concatenate([scale * shapes for scale in SCALES])

    shapes = {
        "white": 0 * m[None],
        "cut-off": scaled(np.tri(len(m))),
        "power law": scaled(np.concatenate([slow / m, slow / m**2])),
    }
    variances, log_mass = [], []
    for name in (x for x in families if x in shapes):
        weights = np.resize(widths / m if name == "cut-off" else 1, len(shapes[name]))
        variances.append(shapes[name])
        log_mass.append(_log_share(name, families) + np.log(weights / weights.sum()))
    return Diagonal(bins, np.concatenate(variances), np.concatenate(log_mass))


@functools.cache
def resonant(head: int, families: Families) -> Resonant:
    """The resonant priors on the first `head` lags."""
    m = np.arange(head)
    apart = m[:, None] - m
    matrices, log_mass = [], []
    for name in (x for x in families if x in RESONANCES):
        _, scale, span, rho, angles, tones, background = RESONANCES[name]
        d = np.sqrt(scale) * (1 / (m + 1) if span is None else np.exp(-m / span / 2))
        grid = np.linspace(0, 1, angles) if tones == 1 else (np.arange(angles) + 0.5) / angles
        choices = list(itertools.combinations(np.cos(np.pi * grid[:, None, None] * apart), tones))
        envelope = np.outer(d, d) * rho ** abs(apart)
        independent = np.diag(_BACKGROUND_VARIANCE * (m < background))
        matrices += [envelope * sum(waves) + independent for waves in choices]
        log_mass += [_log_share(name, families) - math.log(len(choices))] * len(choices)
    values, vectors = np.linalg.eigh(matrices)
    return Resonant(np.maximum(values[:, -_RANK:], 0), vectors.mT[:, -_RANK:], np.array(log_mass))
