"""From the samples of several channels to their model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.channels import burg, direct, lines, links, loudness, record, shrinkage, status
from jaxspec.channels.burg import Burg, Lattice, Polynomial, Stages
from jaxspec.channels.direct import Direct
from jaxspec.channels.model import ChannelFit
from jaxspec.channels.record import Record
from jaxspec.channels.system import ChannelPosterior
from jaxspec.inputs import gaps, padding
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.failures import guard_gradient, nan_if_failed
from jaxspec.runtime.loops import when
from jaxspec.runtime.status import LAST_OK, Status

_TABLE_ENTRIES = 2**12  # the working memory of the priors, for one pair of channels


class Estimate(NamedTuple):
    """The fit of one record, in units that make each channel's variance one."""

    lattice: Lattice
    b: Polynomial
    variance: Stages  # of Θ
    linked: Bool[Array, "c c"]
    samples: Float[Array, ""]  # the steady ones that would give the covariance the same variance
    direct: Direct
    lag_beyond: Int[Array, ""]
    code: Int[Array, ""]


def estimate(record: Record, order: int, expected: int) -> Estimate:
    """Fit the matrix lattice: Burg, the test for links, shrinkage, and the step-up recursion.

    The status is ORDER_LOWERED if the gaps leave less than the `expected` order.
    """
    size, dtype = len(record.y), record.y.dtype
    together = jnp.ones((size, size), bool)
    own = status.marginals(lax.stop_gradient(record), order)
    diagonal_loading = status.diagonal_loading(own, dtype)
    found: Burg = burg.burg(record, order, together, diagonal_loading)
    inflation = loudness.inflation(record, found)
    z, _ = shrinkage.standardized(found, together, record.order, inflation)
    efficiency = 1 / jnp.mean(inflation[..., 0], where=~jnp.eye(size, dtype=bool))
    welch = direct.estimate(record, efficiency)
    shared = lines.shared(lax.stop_gradient(record), own.reflection)
    by_lags = links.in_lags(*lax.stop_gradient((record, z, inflation)))
    by_bands, by_lines = direct.linked(lax.stop_gradient(welch)), lines.linked(shared)
    linked = links.closure(by_lags | by_bands | by_lines)
    found = when(
        ~jnp.all(linked), lambda: burg.burg(record, order, linked, diagonal_loading), found
    )

    z, noise = shrinkage.standardized(found, linked, record.order, inflation)
    samples = jnp.maximum(jnp.sum(record.runs > 0), 1).astype(dtype)
    theta, variance = shrinkage.shrink(z, noise, linked, samples)
    theta = when(jnp.any(shared), lambda: theta + lines.at_lines(z * noise - theta, shared), theta)
    # A link may be too faint to find, and a line that is spared brings its noise. For either, the
    # first lags keep theirs whole.
    unsure = (~linked | by_lines)[..., None] & (jnp.arange(order) < links.FIRST_LAGS)[None, None]
    variance = jnp.where(linked[..., None], variance, 0) + jnp.where(unsure, noise**2, 0)
    theta, variance = (jnp.moveaxis(x, -1, 0) for x in (theta, variance))
    lattice = Lattice(found.lattice.whitener, theta)
    b = jnp.where(linked[None], burg.polynomial(lattice), 0)
    code = status.code(*lax.stop_gradient((record, own, b, lattice.whitener, variance)), expected)
    span = len(record.runs) * gaps.extent(record.runs > 0)
    beyond = links.lag_beyond(lax.stop_gradient(found.errors), record.order, span)
    beyond = jnp.where(code <= int(LAST_OK), beyond, 0)  # else the errors are rounding
    return Estimate(lattice, b, variance, linked, samples * efficiency, welch, beyond, code)


def _fit_one(options: RecordOptions, samples: Float[Array, "c segments N"]) -> ChannelFit:
    ready = record.prepare(samples, options.order, options.detrend, options.gaps)
    found = estimate(ready, options.order, options.expected or options.order)
    scaling = ready.scaling
    code, (whitener, theta) = found.code, found.lattice
    b = nan_if_failed(code, found.b / guard_gradient(code, scaling.scale)[None, None])
    posterior = ChannelPosterior(
        nan_if_failed(code, whitener),
        theta,
        found.variance,
        scaling.scale,
        found.samples,
        scaling.code,
        found.direct,
    )
    own = found.linked, found.lag_beyond, posterior
    return ChannelFit(b, Status(code), ready.order, scaling.offset, scaling.slope, *own)


def fit(options: RecordOptions, samples: Any) -> ChannelFit:
    """The fit of records shaped (..., channels, segments, N)."""
    given = options._replace(gaps=options.gaps or padding.applies(samples))
    *batch, channels, segments, length = (samples := padding.padded(samples, options.gaps)).shape
    entries = channels * (8 * segments * length + channels * _TABLE_ENTRIES)
    return map_records(_fit_one, given, samples, batch=tuple(batch), entries=entries)
