"""The status of a fit of several channels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.burg import taper
from jaxspec.burg.fast import loaded_reflection
from jaxspec.burg.recursion import DIAGONAL_LOADING
from jaxspec.channels import burg, time_domain
from jaxspec.channels.burg import Polynomial, Stages
from jaxspec.channels.matrices import Square
from jaxspec.channels.record import Record
from jaxspec.inputs import gaps
from jaxspec.inputs.detrending import out_of_range
from jaxspec.inputs.padding import next_rung
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime.loops import when
from jaxspec.runtime.status import Code, first_of

_MAX_NOISE = 0.01  # of the prediction error, from rounding or from diagonal loading
_SINGULAR = 0.3  # the share of an eigenvalue of R₀ that is loading, if it has none of its own
_NOISE_FREE_LOADING = 1e-9
_PREDICTABLE = 0.01  # a channel with more of its variance new at each sample has no deep valleys
_LEAKED = 1.05  # times the prediction error that the channel has by itself
_SWAMPED = 0.2  # the variance of a channel's own part, over its square
_SHORTFALL = 0.05  # of an influence, or of one nat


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


def _has_leaked(own: Marginal, b: Polynomial) -> Bool[Array, ""]:
    """Whether a channel is predicted worse with the others than without.

    The ends of the record leave an error of about 1 / N in each stage, and a later stage cannot
    take back all of it. So one channel can leak into the deep valleys of another.
    """
    worse = time_domain.innovation_covariance(b).diagonal() > _LEAKED * own.error
    return jnp.any(worse & (own.error < _PREDICTABLE))


def _hides_influence(own: Marginal, b: Polynomial, variance: Stages) -> Bool[Array, ""]:
    """Whether the errors of the coefficients swamp what a channel has of its own.

    The others may predict nearly all of it. Geweke's measure sets its spectrum against the part
    that its own innovations give, and those errors then put zeros of that part outside the unit
    circle. So the measure's mean falls short of the gain in prediction, by that part's mean log.
    """
    size, sigma = b.shape[1], time_domain.innovation_covariance(b)
    gain = own.error / sigma.diagonal()
    errors = jnp.max(jnp.where(jnp.eye(size, dtype=bool), 0, variance.sum(0)), 1)
    imprecise = gain * errors > _SWAMPED * (size - 1)

    def falls_short() -> Array:
        h = jnp.linalg.inv(jnp.fft.rfft(b, 4 * next_rung(len(b)), 0))
        part = jnp.sum(h * sigma.astype(h.dtype)[None], 2)
        lost = jnp.mean(jnp.log(abs2(part)), 0) - 2 * jnp.log(sigma.diagonal())
        return jnp.any(imprecise & (lost > _SHORTFALL * jnp.maximum(jnp.log(gain), 1)))

    return when(jnp.any(imprecise), falls_short, jnp.bool(False))


def code(
    record: Record, own: Marginal, b: Polynomial, whitener: Square, variance: Stages, expected: int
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
        (DIAGONAL_LOADING * jnp.sum(b**2) > _MAX_NOISE, Code.DEPENDENT),
        (_hides_influence(own, b, variance), Code.DEPENDENT),
        (record.order < expected, Code.ORDER_LOWERED),
    )
