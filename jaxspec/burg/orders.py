"""Choosing an AR order."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxspec.inputs.padding import next_rung
from jaxspec.numerics.levinson import log_errors

CRITERIA = ("aic", "bic", "cic")
LATTICE_CAP = 8192  # of the default order; the time grows as its square
_LADDER = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)


def default_order(samples: int, segment: int) -> int:
    """About 2.5 √N, rounded down to a ladder so that most record lengths share compiled code."""
    fitting = [order for order in _LADDER if order <= 2.5 * math.sqrt(samples)]
    return max(1, min(fitting[-1] if fitting else _LADDER[0], segment // 2))


def lattice_order(samples: int, segment: int) -> int:
    """N / 4, rounded up to the same kind of ladder, and never below the paper's default."""
    rung = next_rung(-(-samples // 4))
    return max(default_order(samples, segment), min(rung, LATTICE_CAP, segment // 2))


def is_capped(order: int, segment: int) -> bool:
    """Whether a limit, and not the record's length, holds the lattice's order down."""
    return LATTICE_CAP <= order < segment / 4


def select(
    reflection: Inexact[Array, " n"],
    samples: Float[Array, ""],
    criterion: str,
    *,
    least: int,
    most: Int[Array, ""],
    lags: str = "burg",
) -> Int[Array, ""]:
    """The order from `least` to `most` with the lowest criterion, over the whole range.

    AIC is Akaike's (1974), and BIC is Schwarz's (1978). CIC is from P. M. T. Broersen, "Finite
    sample criteria for autoregressive order selection", IEEE Trans. Signal Processing 48 (2000).
    Its variances depend on the estimator, `lags`.
    """
    errors = log_errors(reflection)
    order = jnp.arange(errors.shape[0], dtype=jnp.int32)
    m = order.astype(errors.dtype)
    parts = 2 if jnp.iscomplexobj(reflection) else 1  # both sides double for complex samples
    if criterion == "cic":
        v = 1 / (samples + 1 - m) if lags == "burg" else (samples - m) / (samples * (samples + 2))
        v = v.at[0].set(1 / samples)
        penalty = jnp.maximum(jnp.cumprod((1 + v) / (1 - v)) - 1, 3 * jnp.cumsum(v))
    else:
        penalty = m * (2 if criterion == "aic" else jnp.log(parts * samples)) / samples
    allowed = (order >= least) & (order <= most)
    return jnp.argmin(jnp.where(allowed, errors + penalty, jnp.inf)).astype(jnp.int32)
