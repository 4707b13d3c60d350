"""From the samples of several channels to their model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.channels import burg, links, posterior
from jaxspec.channels.burg import Burg, Lags, Lattice, Polynomial
from jaxspec.channels.record import Record
from jaxspec.core.loops import when
from jaxspec.core.status import Code, first_of
from jaxspec.records.burg import FLOOR
from jaxspec.records.level import out_of_range

_MOST_NOISE = 0.01  # of the prediction error, from rounding or from the white floor
_SINGULAR = 0.3  # the share of an eigenvalue of R₀ that is loading, if it has none of its own


class Estimate(NamedTuple):
    """The fit of one record, in units that make each channel's variance one."""

    lattice: Lattice
    b: Polynomial
    variance: Lags  # of Θ
    linked: Bool[Array, "c c"]
    samples: Float[Array, ""]
    lag_beyond: Int[Array, ""]
    code: Int[Array, ""]


def _code(record: Record, b: Polynomial, whitener: Array, expected: int) -> Int[Array, ""]:
    codes, rounding = record.level.code, jnp.finfo(b.dtype).eps + jnp.max(record.level.grain) ** 2
    singular = burg.loading(len(codes), b.dtype) * jnp.sum(whitener**2) > _SINGULAR
    beyond = jax.vmap(out_of_range)(record.level, jnp.moveaxis(b, 2, 0).reshape(len(codes), -1))
    coarse = (rounding > FLOOR) & ~(rounding * jnp.sum(b[0] ** 2) < _MOST_NOISE)
    return first_of(
        (jnp.any(codes == Code.NON_FINITE.value), Code.NON_FINITE),
        (jnp.any(codes > 0), jnp.max(codes)),
        (record.order == 0, Code.TOO_FEW_SAMPLES),
        (jnp.any(beyond), Code.IMPRECISE),
        (singular | (FLOOR * jnp.sum(b**2) > _MOST_NOISE), Code.DEPENDENT),
        (coarse, Code.IMPRECISE),
        (record.order < expected, Code.ORDER_LOWERED),
    )


def estimate(record: Record, order: int, expected: int) -> Estimate:
    """The status is ORDER_LOWERED if the record bears less than the `expected` order."""
    size, dtype = len(record.y), record.y.dtype
    together = jnp.ones((size, size), bool)
    found: Burg = burg.burg(record, order, together)
    held, z = lax.stop_gradient((record, posterior.standardized(found, together, record.order)[0]))
    linked = links.linked(held, z)
    beyond = links.lag_beyond(lax.stop_gradient(found.errors), record.order)
    found = when(~jnp.all(linked), lambda: burg.burg(record, order, linked), found)

    z, noise = posterior.standardized(found, linked, record.order)
    samples = jnp.maximum(jnp.sum(record.runs > 0), 1).astype(dtype)
    theta, variance = posterior.shrink(z, noise, linked, samples)
    # A link may be there and too faint to find, so the first lags keep their whole noise.
    tested = (jnp.arange(order) < links.FIRST_LAGS)[None, None]
    variance = jnp.where(linked[..., None], variance, jnp.where(tested, noise**2, 0))
    theta, variance = (jnp.moveaxis(x, -1, 0) for x in (theta, variance))
    lattice = Lattice(found.lattice.whitener, theta)
    b = jnp.where(linked[None], burg.polynomial(lattice), 0)
    code = _code(*lax.stop_gradient((record, b, lattice.whitener)), expected)
    return Estimate(lattice, b, variance, linked, samples, beyond, code)
