"""The table of priors, and with it every constant that the lattice estimator was tuned by.

A prior is a covariance for atanh kₘ at the lags m = 1, 2, …. None depends on the record, so each
is factorized once, in NumPy. The masses are relative to one another.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# Diagonal priors. Each shape comes at every one of these variances of the first lag.
SCALES = np.geomspace(0.001, 3, 8)
WHITE_MASS = 35.0  # all lags zero
CUT_OFF_MASS = 60.0  # flat up to an order p, whose mass falls as 1 / p, and zero after it
GEOMETRIC_MASS = 1.0  # the paper's λ βᵐ
POWER_MASS = 3.0  # 1 / m or 1 / m², times a slow geometric decay
TAIL_MASS = 1.0  # a coloured background, and then a faint tail that falls as 1 / m
TAIL_SCALE, BACKGROUND_LAGS = 0.1, 4  # the tail's scales over `SCALES`; the lags before it


class Resonance(NamedTuple):
    """Priors dₘ dₗ ρ^|m − l| Σ cos ω(m − l), for each choice of `tones` of `angles` values ω."""

    mass: float
    scale: float  # d₁²
    span: float | None  # the lags over which d² falls by a factor e; None for a fall as 1 / m²
    rho: float
    angles: int
    tones: int = 1
    free: int = 0  # this many first lags also get an independent variance, `FREE_SCALE`


RESONANCES = (
    # One line in noise, or one deep notch: faint, moderate and strong.
    Resonance(2.0, 0.05, None, 0.97, 17),
    Resonance(0.5, 0.5, None, 0.97, 17),
    Resonance(3.0, 3.0, None, 0.995, 33),
    # One broad bump or dip.
    Resonance(3.0, 0.02, 2.0, 0.97, 17),
    Resonance(4.0, 0.06, 3.5, 0.97, 17),
    # A resonance over a coloured background.
    Resonance(2.0, 0.2, 4.0, 0.8, 9, free=3),
    Resonance(1.0, 0.05, 20.0, 0.8, 9, free=4),
    Resonance(0.7, 0.02, 10.0, 0.8, 9, free=2),
    Resonance(0.3, 0.012, 20.0, 0.97, 17, free=2),
    # Several resonances.
    Resonance(3.0, 0.25, 3.0, 0.88, 8, tones=3),
    Resonance(0.2, 0.04, 8.0, 0.88, 8, tones=3),
)
FREE_SCALE = 0.5
HEAD = 48  # the lags that resonant priors cover
RANK = 20  # the eigenvectors that are kept of each

# Sparse priors, within an octave of lags. An entry's variance, noise included, is one of these
# levels. Most entries lie on one level, and a share of them on those that are clearly higher.
LEVELS = np.array([1, 1.2, 1.6, 2.5, 5, 12, 40, 200, 2e3, 5e4])
SHARES = (0.002, 0.01, 0.05, 0.2)
CLEARLY_HIGHER = 4.0
LEVEL_EXPONENT = -0.3  # of the mass of a higher level
SPARSE_LOG_ODDS = -3.5  # of either kind of sparsity in an octave, against neither
# Beside a line, shrinkage is halved where the mean energy nearby is this, in units of the noise.
SKIRT_ENERGY = 10.0
SKIRT_WIDTH = 1.5  # of that mean, in the octave's resolution

# The band. A posterior over sparse priors has heavy tails, so its variance overstates a central
# interval, while in a short record the delta method understates it. The variance is multiplied by
# BAND_FACTOR + BAND_SAMPLES / N.
BAND_FACTOR, BAND_SAMPLES = 0.8, 50.0
# What is shrunk off a lag adds its square, times the factor, to the variance, if that square is
# over slope · log n + offset. The largest of n noise terms is about 2 log n.
OVERLOOKED_FACTOR, OVERLOOKED_SLOPE, OVERLOOKED_OFFSET = 1.5, 3.0, -3.5

_SINGLE_LAGS, _BINS_PER_OCTAVE = 32, 6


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


def _log_share(mass: float) -> float:
    others = WHITE_MASS + CUT_OFF_MASS + GEOMETRIC_MASS + POWER_MASS + TAIL_MASS
    return math.log(mass / (others + sum(family.mass for family in RESONANCES)))


@functools.cache
def diagonal(order: int) -> Diagonal:
    lag = np.arange(1, order + 1)
    coarse = np.ceil(_BINS_PER_OCTAVE * np.log2(lag / _SINGLE_LAGS)).astype(int)
    bins = np.where(lag <= _SINGLE_LAGS, lag, _SINGLE_LAGS + coarse) - 1
    widths = np.bincount(bins)
    m = np.bincount(bins, lag) / widths
    decays = np.exp((1 - m) / 2 ** np.arange(-1, np.log2(order) + 0.1, 0.5)[:, None])
    slow = decays[::-2][: max(1, len(decays) // 2 - 1)]
    background, tails = FREE_SCALE * (m <= BACKGROUND_LAGS), TAIL_SCALE * slow / m
    families = [  # the mass, what is the same at every scale, the shapes and their weights
        (CUT_OFF_MASS, 0, np.tri(len(m)), widths / m),
        (GEOMETRIC_MASS, 0, decays, np.ones(len(decays))),
        (POWER_MASS, 0, np.concatenate([slow / m, slow / m**2]), np.ones(2 * len(slow))),
        (TAIL_MASS, background, tails, np.ones(len(tails))),
    ]
    variances, log_mass = [0 * m[None]], [[_log_share(WHITE_MASS)]]
    for (mass, start, shapes, weights), scale in itertools.product(families, SCALES):
        variances.append(start + scale * shapes)
        log_mass.append(_log_share(mass / len(SCALES)) + np.log(weights / weights.sum()))
    return Diagonal(bins.astype(np.int32), np.concatenate(variances), np.concatenate(log_mass))


@functools.cache
def resonant(head: int) -> Resonant:
    m = np.arange(head)
    apart = m[:, None] - m
    matrices, log_mass = [], []
    for mass, scale, span, rho, angles, tones, free in RESONANCES:
        d = np.sqrt(scale) * (1 / (m + 1) if span is None else np.exp(-m / span / 2))
        grid = np.linspace(0, 1, angles) if tones == 1 else (np.arange(angles) + 0.5) / angles
        choices = list(itertools.combinations(np.cos(np.pi * grid[:, None, None] * apart), tones))
        envelope, start = np.outer(d, d) * rho ** abs(apart), np.diag(FREE_SCALE * (m < free))
        matrices += [envelope * sum(waves) + start for waves in choices]
        log_mass += [_log_share(mass / len(choices))] * len(choices)
    values, vectors = np.linalg.eigh(matrices)
    return Resonant(np.maximum(values[:, -RANK:], 0), vectors.mT[:, -RANK:], np.array(log_mass))


@functools.cache
def sparse() -> Float[np.ndarray, "priors levels"]:
    """The share of the entries on each level, under each of some equally likely priors."""
    rows = []
    for scaling, share in itertools.product(LEVELS, SHARES):
        higher = (CLEARLY_HIGHER * scaling <= LEVELS) * LEVELS**LEVEL_EXPONENT
        if higher.any():
            rows.append((1 - share) * (scaling == LEVELS) + share * higher / higher.sum())
    return np.array(rows)
