"""Whether the samples were taken at their stamps, or on a grid that the stamps round.

Whole numbers that skip every fifth are also the rounded times of a rate of 0.8. Only the samples
can tell which is true. Under each reading, short blocks of them are modelled as a Gaussian process
whose spectrum is constant in each of some bands, and the greatest likelihoods are compared. The
bands' powers s come from the fixed point of that likelihood, with Bₖ the covariance of band k:

    sₖ ← sₖ √(Σ yᴴC⁻¹BₖC⁻¹y / Σ tr(C⁻¹Bₖ)),    C = Σ sₖ Bₖ
"""

from typing import Any

import numpy as np
from jax.core import Tracer
from jaxtyping import Float, Int

from jaxspec.inputs.grids import Times

CLEAR = 5.0  # nats: odds of 150 to 1

_BLOCK, _MOST_BLOCKS, _BANDS, _ROUNDS = 24, 128, 32, 40
_FLOOR = 1e-6  # of the variance


def _log_likelihood(y: Float[np.ndarray, "blocks m"], t: Float[np.ndarray, "blocks m"]) -> float:
    """The greatest, but for a constant. The bands reach one cycle per unit of t."""
    lags, index = np.unique(np.abs(t[:, None] - t[..., None]).round(10), return_inverse=True)
    centres = (np.arange(_BANDS) + 0.5) / _BANDS
    bands = np.cos(2 * np.pi * np.outer(centres, lags)) * np.sinc(lags / _BANDS)
    powers, unit = np.full(_BANDS, 1 / _BANDS), np.eye(y.shape[1])
    for _ in range(_ROUNDS):
        inverse = np.linalg.inv((powers @ bands)[index] + _FLOOR * powers.sum() * unit)
        weights = inverse @ y[..., None]
        seen, due = (
            bands @ np.bincount(index.ravel(), x.ravel()) for x in (weights * weights.mT, inverse)
        )
        powers *= np.sqrt(np.abs(seen / due))
    covariance = (powers @ bands)[index] + _FLOOR * powers.sum() * unit
    misfit = np.sum(y[..., None] * np.linalg.solve(covariance, y[..., None]))
    return -float(np.linalg.slogdet(covariance)[1].sum() + misfit) / 2


def _blocks(y: Float[np.ndarray, "series N"]) -> tuple[np.ndarray, Int[np.ndarray, "blocks m"]]:
    """Standardized samples from all over the series, and their places in them."""
    known = np.isfinite(y)
    y = np.where(known, y, np.nanmean(y, 1, keepdims=True))
    y = (y - y.mean(1, keepdims=True)) / y.std(1, keepdims=True)
    series, places = np.nonzero(known & np.isfinite(y))
    starts = np.arange(0, len(places) - _BLOCK + 1, _BLOCK)
    starts = starts[series[starts] == series[starts + _BLOCK - 1]]
    chosen = starts[:: len(starts) // _MOST_BLOCKS + 1, None] + np.arange(_BLOCK)
    return y[series[chosen], places[chosen]], places[chosen]


def log_odds(samples: Any, rows: np.ndarray, even: Times, stamped: Times, highest: float) -> float:
    """Of the `even` times against the `stamped` ones, for a spectrum that ends at `highest`.

    `rows` picks the samples that have those times. Samples that cannot be seen give zero.
    """
    if (
        samples is None
        or isinstance(samples, Tracer)
        or not (np.size(samples) and np.diff(stamped).all())
    ):
        return 0.0
    y = np.asarray(samples).reshape(-1, np.shape(samples)[-1])[:_MOST_BLOCKS, rows]
    y = y[np.isfinite(y).any(1)]
    with np.errstate(all="ignore"):
        y, places = _blocks(
            np.vstack([np.real(y), np.imag(y)] if np.iscomplexobj(y) else [y]).astype(float)
        )
    if not len(y):
        return 0.0
    first, second = (_log_likelihood(y, highest * t[places]) for t in (even, stamped))
    # Even times cannot tell the bands above their Nyquist frequency from those below. Each band
    # that can be told gains half a nat by chance.
    return first - second + _BANDS / 2 * max(1 - 0.5 / (highest * np.diff(even).min()), 0)
