"""From the samples of several channels to their model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.channels import burg, links, posterior, verdict
from jaxspec.channels.burg import Burg, Lags, Lattice, Polynomial
from jaxspec.channels.record import Record
from jaxspec.core.loops import when
from jaxspec.core.status import LAST_OK


class Estimate(NamedTuple):
    """The fit of one record, in units that make each channel's variance one."""

    lattice: Lattice
    b: Polynomial
    variance: Lags  # of Θ
    linked: Bool[Array, "c c"]
    samples: Float[Array, ""]
    lag_beyond: Int[Array, ""]
    code: Int[Array, ""]


def estimate(record: Record, order: int, expected: int) -> Estimate:
    """The status is ORDER_LOWERED if the record bears less than the `expected` order."""
    size, dtype = len(record.y), record.y.dtype
    together = jnp.ones((size, size), bool)
    own = verdict.alone(lax.stop_gradient(record), order)
    floor = verdict.floor(own, dtype)
    found: Burg = burg.burg(record, order, together, floor)
    held, z = lax.stop_gradient((record, posterior.standardized(found, together, record.order)[0]))
    linked = links.linked(held, z)
    found = when(~jnp.all(linked), lambda: burg.burg(record, order, linked, floor), found)

    z, noise = posterior.standardized(found, linked, record.order)
    samples = jnp.maximum(jnp.sum(record.runs > 0), 1).astype(dtype)
    theta, variance = posterior.shrink(z, noise, linked, samples)
    # A link may be there and too faint to find, so the first lags keep their whole noise.
    tested = (jnp.arange(order) < links.FIRST_LAGS)[None, None]
    variance = jnp.where(linked[..., None], variance, jnp.where(tested, noise**2, 0))
    theta, variance = (jnp.moveaxis(x, -1, 0) for x in (theta, variance))
    lattice = Lattice(found.lattice.whitener, theta)
    b = jnp.where(linked[None], burg.polynomial(lattice), 0)
    code = verdict.code(*lax.stop_gradient((record, own, b, lattice.whitener)), expected)
    beyond = links.lag_beyond(lax.stop_gradient(found.errors), record.order)
    beyond = jnp.where(code <= int(LAST_OK), beyond, 0)  # else the errors are rounding
    return Estimate(lattice, b, variance, linked, samples, beyond, code)
