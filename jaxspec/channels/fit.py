"""From the samples of several channels to their model."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.burg import orders
from jaxspec.channels import (
    burg,
    covariances,
    direct,
    lines,
    links,
    loudness,
    record,
    shrinkage,
    status,
)
from jaxspec.channels.burg import Burg, Lattice, Polynomial, Stages
from jaxspec.channels.direct import Direct
from jaxspec.channels.lines import ChannelLines
from jaxspec.channels.matrices import Square
from jaxspec.channels.model import ChannelFit
from jaxspec.channels.record import Record
from jaxspec.channels.system import ChannelPosterior
from jaxspec.inputs import gaps, layout, padding
from jaxspec.inputs.layout import Records
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.lines import rounds
from jaxspec.lines.fit import slots
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import safe_max
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.failures import guard_gradient, nan_if_failed
from jaxspec.runtime.loops import when
from jaxspec.runtime.sharding import match_varying
from jaxspec.runtime.status import LAST_OK, Status, lacks_estimate

_TABLE_ENTRIES = 2**12  # the working memory of the priors, for one pair of channels


class Estimate(NamedTuple):
    """The fit of one record, in units that make each channel's variance one."""

    lattice: Lattice
    b: Polynomial
    variance: Stages  # of Θ
    linked: Bool[Array, "c c"]
    probability: Square  # of each link
    samples: Float[Array, ""]  # the steady ones that would give the covariance the same variance
    direct: Direct
    lag_beyond: Int[Array, ""]
    code: Int[Array, ""]


def _averaged(joint: Lattice, alone: Float[Array, "c n"], weights: Square) -> Lattice:
    """The process whose cross-spectra are those of the `joint` fit, times the links' weights."""
    unit = jnp.eye(len(alone), dtype=weights.dtype)
    shares = safe_max(weights - unit, 1)  # of the joint fit in each channel's own spectrum
    own = jax.vmap(levinson.autocovariances_from_reflection)(alone) * (1 - shares)[:, None]
    r = covariances.of_lattice(joint) * (weights - jnp.diag(1 - shares))[..., None]
    return covariances.to_lattice(r + unit[..., None] * own[None])


def estimate(record: Record, order: int, expected: int) -> Estimate:
    """Fit the matrix lattice: Burg, shrinkage, the weights of the links, and the step-up recursion.

    The status is ORDER_LOWERED if the gaps leave less than the `expected` order.
    """
    size, dtype = len(record.y), record.y.dtype
    own = status.marginals(record, order)
    found: Burg = burg.burg(record, order, status.diagonal_loading(own, dtype))
    inflation = loudness.inflation(record, found)
    z, alone, noise = shrinkage.standardized(found, own.reflection, record.order, inflation)
    efficiency = 1 / jnp.mean(inflation[..., 0], where=~jnp.eye(size, dtype=bool))
    weights, linked, probability, *_ = related = links.find(record, z, alone, inflation)

    samples = jnp.maximum(jnp.sum(record.runs > 0), 1).astype(dtype)
    theta, variance, alone = shrinkage.shrink(z, alone, noise, related, samples)
    # A link may be too faint to find. For that, the first lags keep their noise whole.
    unseen = jnp.where((jnp.arange(order) < links.FIRST_LAGS)[None, None], noise**2, 0)
    variance = unseen + weights[..., None] * (variance - unseen)
    theta, variance = (jnp.moveaxis(x, -1, 0) for x in (theta, variance))
    joint = Lattice(found.lattice.whitener, theta)
    lattice = when(jnp.any(weights < 1), lambda: _averaged(joint, alone, weights), joint)
    b = burg.polynomial(lattice := _up_to(record.order, lattice))
    code = status.code(*lax.stop_gradient((record, own, b, lattice.whitener)), expected)
    span = len(record.runs) * gaps.extent(record.runs > 0)
    beyond = links.lag_beyond(lax.stop_gradient(found.errors), record.order, span)
    beyond = jnp.where(code <= int(LAST_OK), beyond, 0)  # else the errors are rounding
    welch = direct.estimate(record, efficiency)
    return Estimate(
        lattice, b, variance, linked, probability, samples * efficiency, welch, beyond, code
    )


def _up_to(order: Array, lattice: Lattice) -> Lattice:
    used = jnp.arange(len(lattice.theta), dtype=jnp.int32) < order
    return lattice._replace(theta=jnp.where(used[:, None, None], lattice.theta, 0))


def _fit_one(options: RecordOptions, samples: Float[Array, "c segments N"]) -> ChannelFit:
    """The continuum, with empty room for lines."""
    ready = record.prepare(samples, options.order, options.detrend, options.gaps)
    found = estimate(ready, options.order, options.expected or options.order)
    scaling = ready.scaling
    code, (whitener, theta) = found.code, found.lattice
    b = nan_if_failed(code, found.b / guard_gradient(code, scaling.scale)[None, None])
    nothing = match_varying(ChannelLines.nothing(options.order, len(samples), b.dtype), b)
    posterior = ChannelPosterior(
        nan_if_failed(code, whitener),
        theta,
        found.variance,
        scaling.scale,
        found.samples,
        scaling.code,
        found.direct,
        nothing._replace(continuum=nan_if_failed(code, found.b), probability=found.probability),
    )
    own = found.linked, found.lag_beyond, posterior
    return ChannelFit(b, Status(code), ready.order, scaling.offset, scaling.slope, *own)


def _put_back(
    options: RecordOptions, given: tuple[ChannelFit, Array, ChannelLines, Array, Array]
) -> ChannelFit:
    """The model with its lines. The direct estimate is of the whole record."""
    model, samples, found, held, likely = given
    posterior, code = model._posterior, model.status.code
    before, beneath = posterior.direct, posterior.lines
    assert before is not None and beneath is not None

    def work() -> ChannelFit:
        scale, failed = guard_gradient(code, posterior.scale), lacks_estimate(code)
        unit = (scale[:, None] * scale[None])[None].astype(found.covariance.dtype)
        own = found._replace(covariance=jnp.where(failed, 0, found.covariance / unit))
        whitener = jnp.where(failed, jnp.eye(len(scale), dtype=scale.dtype), posterior.whitener)
        r = covariances.of_lattice(Lattice(whitener, posterior.theta))
        r = r.at[..., 0].add(
            status.autocovariance_loading(code, r.dtype) * jnp.eye(len(r), dtype=r.dtype)
        )
        whitener, theta = lattice = covariances.to_lattice(
            r + own.autocovariances(held, model.order)
        )
        ready = record.prepare(samples, options.order, options.detrend, options.gaps)
        welch = direct.estimate(ready, before.efficiency)
        changed = posterior._replace(
            whitener=nan_if_failed(code, whitener),
            theta=theta,
            direct=welch,
            lines=ChannelLines(*own[:4], *beneath[4:]),
        )
        return dataclasses.replace(
            model,
            b=nan_if_failed(code, burg.polynomial(lattice) / scale[None, None]),
            order_used=jnp.full_like(model.order_used, model.order),
            linked=links.with_lines(
                model.linked, lax.stop_gradient(own.covariance), likely, len(ready.runs)
            ),
            _posterior=changed,
        )

    return when(jnp.any(found.covariance != 0), work, model)


def fit(options: RecordOptions, records: Records) -> ChannelFit:
    """The fit of records shaped (..., channels, segments, N): a continuum plus lines."""
    *batch, channels, segments, length = (samples := records.samples).shape
    order = orders.lattice_order(records.total, length)
    records = records._replace(gaps=options.gaps)
    alone = own = None
    if options.order > 1:  # a line takes two coefficients
        alone, own, _ = rounds.taken_out(records, slots(None, order), order, options.detrend)

    given = options._replace(gaps=options.gaps or padding.applies(samples))
    samples = padding.padded(samples, options.gaps)
    entries = channels * (8 * segments * samples.shape[-1] + channels * _TABLE_ENTRIES)
    each = functools.partial(map_records, batch=tuple(batch), entries=entries)
    if alone is None or own is None:
        return each(_fit_one, given, samples)
    found = samples, padding.padded(alone), own.lines
    wave, *found = each(lines.take_out, (options.order, options.gaps), found, looped=True)
    rest = layout.less(samples, wave)
    return each(_put_back, given, (each(_fit_one, given, rest), samples, *found), looped=True)
