"""The status of a fit of several channels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.burg import taper
from jaxspec.burg.fast import loaded_reflection
from jaxspec.burg.recursion import DIAGONAL_LOADING
from jaxspec.channels import burg, time_domain
from jaxspec.channels.burg import Polynomial
from jaxspec.channels.matrices import Square
from jaxspec.channels.record import Record
from jaxspec.inputs import gaps
from jaxspec.inputs.detrending import out_of_range
from jaxspec.numerics import levinson
from jaxspec.runtime.status import Code, first_of

_MAX_NOISE = 0.01  # of the prediction error, from rounding or from diagonal loading
_SINGULAR = 0.3  # the share of an eigenvalue of R₀ that is loading, if it has none of its own
_NOISE_FREE_LOADING = 1e-9
_PREDICTABLE = 0.01  # a channel with more of its variance new at each sample has no deep valleys
_END_VARIANCE = 7.0  # times N^-3/2
_LEAKED = 1.05  # times the prediction error that the channel has by itself


class Marginal(NamedTuple):
    """What each channel shows when it is fitted by itself."""

    reflection: Float[Array, "c n"]
    error: Float[Array, " c"]  # of the prediction, on samples that it has not seen
    noise_free: Bool[Array, ""]  # whether the valleys of any are as low as the loading


def marginals(record: Record, order: int) -> Marginal:
    dtype = record.y.dtype
    ends = taper.for_burg(gaps.stretches(record.runs > 0), dtype)  # as in the joint fit
    k = jax.vmap(lambda y: loaded_reflection(y, order, record.runs, taper=ends, rough=True))(
        record.y
    )
    used = jnp.arange(order, dtype=jnp.int32) < record.order
    b = jax.vmap(levinson.unit_polynomial)(k := jnp.where(used[None], k, 0))
    windows = jnp.maximum(jnp.sum(record.runs > record.order), 1).astype(dtype)
    error = b[:, 0] ** -2 * (1 + 2 * jnp.sum(used).astype(dtype) / windows)
    return Marginal(k, error, jnp.any(DIAGONAL_LOADING * jnp.sum(b**2, 1) > _MAX_NOISE))


def diagonal_loading(own: Marginal, dtype: jnp.dtype) -> Float[Array, ""]:
    """The usual loading is too small for b to hold the poles of a noise-free line."""
    return jnp.where(own.noise_free, _NOISE_FREE_LOADING, DIAGONAL_LOADING).astype(dtype)


def autocovariance_loading(code: Array, dtype: jnp.dtype) -> Float[Array, ""]:
    """Autocovariances are rounded too coarsely for the valleys of a model with these statuses."""
    deep = (code == Code.WIDE_RANGE.value) | (code == Code.DEPENDENT.value)
    return jnp.where(deep, _NOISE_FREE_LOADING, 0).astype(dtype)


def _has_leaked(own: Marginal, b: Polynomial) -> Bool[Array, ""]:
    """Whether a channel is predicted worse with the others than without.

    The ends of the record leave an error of about 1 / N in each stage, and a later stage cannot
    take back all of it. So one channel can leak into the deep valleys of another.
    """
    worse = time_domain.innovation_covariance(b).diagonal() > _LEAKED * own.error
    return jnp.any(worse & (own.error < _PREDICTABLE))


def _is_copy(record: Record, own: Marginal, b: Polynomial) -> Bool[Array, ""]:
    """Whether the others predict a channel down to the error that the record's ends leave."""
    samples = jnp.sum(record.runs > 0).astype(b.dtype)
    least = _END_VARIANCE * samples**-1.5 * own.error
    return jnp.any(time_domain.innovation_covariance(b).diagonal() < least)


def code(
    record: Record, own: Marginal, b: Polynomial, whitener: Square, expected: int
) -> Int[Array, ""]:
    codes, rounding = (
        record.scaling.code,
        jnp.finfo(b.dtype).eps + jnp.max(record.scaling.quantization) ** 2,
    )
    beyond = jax.vmap(out_of_range)(record.scaling, jnp.moveaxis(b, 2, 0).reshape(len(codes), -1))
    added = diagonal_loading(own, b.dtype) + burg.rounding_loading(len(codes), b.dtype)
    return first_of(
        (jnp.any(codes == Code.NON_FINITE.value), Code.NON_FINITE),
        (jnp.any(codes > 0), jnp.max(codes)),
        (record.order == 0, Code.TOO_FEW_SAMPLES),
        (jnp.any(beyond), Code.IMPRECISE),
        (added * jnp.sum(whitener**2) > _SINGULAR, Code.DEPENDENT),
        (
            (rounding > DIAGONAL_LOADING) & ~(rounding * jnp.sum(b[0] ** 2) < _MAX_NOISE),
            Code.IMPRECISE,
        ),
        (own.noise_free | _has_leaked(own, b), Code.WIDE_RANGE),
        (
            (DIAGONAL_LOADING * jnp.sum(b**2) > _MAX_NOISE) | _is_copy(record, own, b),
            Code.DEPENDENT,
        ),
        (record.order < expected, Code.ORDER_LOWERED),
    )
