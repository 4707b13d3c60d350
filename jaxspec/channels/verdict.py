"""The status of a fit of several channels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.channels import burg, series
from jaxspec.channels.burg import Polynomial
from jaxspec.channels.matrices import Square
from jaxspec.channels.record import Record
from jaxspec.core import levinson
from jaxspec.core.status import Code, first_of
from jaxspec.records.burg import FLOOR, floored_reflection
from jaxspec.records.level import out_of_range

_MOST_NOISE = 0.01  # of the prediction error, from rounding or from the white floor
_SINGULAR = 0.3  # the share of an eigenvalue of R₀ that is loading, if it has none of its own
_OWN_ORDER = 32
_PREDICTABLE = 0.01  # a channel with more of its variance new at each sample has no deep valleys
_LEAKED = 1.2  # times the prediction error that the channel has by itself


def _alone(record: Record, order: int) -> Float[Array, "c order+1"]:
    """Burg's polynomial of each channel by itself."""
    k = jax.vmap(lambda y: floored_reflection(y, order, record.runs))(record.y)
    used = jnp.arange(order, dtype=jnp.int32) < record.order
    return jax.vmap(levinson.unit_polynomial)(jnp.where(used[None], k, 0))


def _too_wide(record: Record, b: Polynomial) -> Bool[Array, ""]:
    """Whether a channel's valleys reach the white floor, or another channel has leaked into them.

    The ends of the record leave an error of about 1 / N in each stage, and a later stage cannot
    take back all of it. The channel is then predicted worse with the others than without.
    """
    own = _alone(record, min(len(b) - 1, _OWN_ORDER))
    windows = jnp.maximum(jnp.sum(record.runs > record.order), 1).astype(own.dtype)
    spent = jnp.minimum(record.order, _OWN_ORDER).astype(own.dtype) / windows
    error = own[:, 0] ** -2 * (1 + 2 * spent)  # on samples that it has not seen
    leaked = (error < _PREDICTABLE) & (series.innovation_covariance(b).diagonal() > _LEAKED * error)
    return jnp.any(leaked | (FLOOR * jnp.sum(own**2, 1) > _MOST_NOISE))


def code(record: Record, b: Polynomial, whitener: Square, expected: int) -> Int[Array, ""]:
    codes, rounding = record.level.code, jnp.finfo(b.dtype).eps + jnp.max(record.level.grain) ** 2
    beyond = jax.vmap(out_of_range)(record.level, jnp.moveaxis(b, 2, 0).reshape(len(codes), -1))
    added = FLOOR + burg.loading(len(codes), b.dtype)
    return first_of(
        (jnp.any(codes == Code.NON_FINITE.value), Code.NON_FINITE),
        (jnp.any(codes > 0), jnp.max(codes)),
        (record.order == 0, Code.TOO_FEW_SAMPLES),
        (jnp.any(beyond), Code.IMPRECISE),
        (added * jnp.sum(whitener**2) > _SINGULAR, Code.DEPENDENT),
        ((rounding > FLOOR) & ~(rounding * jnp.sum(b[0] ** 2) < _MOST_NOISE), Code.IMPRECISE),
        (_too_wide(record, b), Code.WIDE_RANGE),
        (FLOOR * jnp.sum(b**2) > _MOST_NOISE, Code.DEPENDENT),
        (record.order < expected, Code.ORDER_LOWERED),
    )
