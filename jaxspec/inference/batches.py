"""Running the check on every record of a fit, and keeping its findings in the model."""

import dataclasses
import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Int

from jaxspec.channels.model import ChannelFit
from jaxspec.incomplete.uneven.fit import Exact
from jaxspec.inference import diagnostics
from jaxspec.inference.diagnostics import Series
from jaxspec.inputs import padding
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.layout import Records
from jaxspec.model.findings import Findings
from jaxspec.model.fit import Fit
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.sharding import match_varying, may_be_split
from jaxspec.runtime.status import lacks_estimate
from jaxspec.runtime.threads import is_concrete, is_on_host

Model = TypeVar("Model", Fit, ChannelFit)

# Up to these many records and samples the check runs in NumPy, which is quicker than compiling it.
_FEW_RECORDS, _FEW_SAMPLES = 31, 3 * 2**16

_to_device = jax.jit(lambda tree: tree)  # several times quicker than `jax.device_put`
_with_limit = jax.jit(lambda found, limited: (found, limited | (found.lag > 0)))


class _Options(NamedTuple):
    detrend: Detrend
    pool: bool
    with_fft: bool


def _series(
    options: _Options, given: Any, series: Series, b: Any, code: Any, channel: Any = ()
) -> Findings:
    """The findings on one series. `given` is the user's index of each sample, if it differs.

    Channels are taken singly, since a glitch that they share fits as a link.
    """
    xp = series.y.__array_namespace__()
    if b.ndim == 1:
        found = diagnostics.check(series, 1 / xp.abs(b[0]), b if options.with_fft else None)
    else:
        unit = xp.abs(b[0]).max(0)
        stds = xp.linalg.norm(xp.linalg.inv(b[0] / unit[None]), axis=1) / unit
        found = diagnostics.check(series, stds[channel], None)
    segment, sample = found.places.T
    if given is not None:
        segment, stretch = xp.divmod(segment, len(given))
        sample = xp.where(sample < 0, -1, given[stretch, sample])
    segment = segment if options.pool else xp.full_like(segment, -1)
    places = xp.where(found.glitches > 0, xp.stack([segment, sample], axis=1), 0)
    failed = lacks_estimate(code)
    return Findings(*(xp.where(failed, 0, x) for x in found._replace(places=places)))


def _record(options: _Options, record: tuple, given: Int[Any, "stretches N"] | None) -> Findings:
    samples, b, code = lax.stop_gradient(record)
    # So the check waits for the fit, and the two need not hold their memory at once.
    samples: Array = jnp.where(lacks_estimate(code), jnp.nan, samples)

    def one(samples: Array, *channel: Array) -> Findings:
        return _series(options, given, Series.of(samples, options.detrend), b, code, channel)

    if b.ndim == 1:
        return one(samples)
    return lax.map(lambda x: one(*x), (samples, jnp.arange(len(samples))))


def _on_host(options: _Options, records: tuple, given: np.ndarray | None) -> Findings:
    """`_record` for a batch, in NumPy. It starts while JAX is still at work on the models."""
    samples, depth = np.asarray(records[0]), records[2].ndim
    each = {i: Series.of(samples[i], options.detrend) for i in np.ndindex(samples.shape[:-2])}
    b, code = map(np.asarray, records[1:])
    found = (
        _series(options, given, x, b[i[:depth]], code[i[:depth]], i[depth:])
        for i, x in each.items()
    )
    fields = map(np.array, zip(*found, strict=True))
    return Findings(*(x.reshape(samples.shape[:-2] + x.shape[1:]) for x in fields))


def _given_indices(records: Records) -> Int[np.ndarray, "stretches N"] | None:
    return None if records.sampling is None else records.sampling.sources().clip(0).astype(np.int32)


def _findings(
    model: Fit | ChannelFit, records: Records, detrend: Detrend, lags: bool = True
) -> Findings:
    # JAX 0.9 gathers a batch that `vmap` splits at each FFT. The paper's estimator has no other.
    split = may_be_split() and isinstance(model.b, Tracer)
    with_fft = lags and not (split and isinstance(model, Fit) and model._posterior.is_tuned)
    options, given = _Options(detrend, records.pool, with_fft), _given_indices(records)
    batch = model.shape
    own, count = (records.samples, model.b, model.status.code), math.prod(batch)
    entries = math.prod(records.samples.shape[len(batch) :])
    few = 0 < count <= _FEW_RECORDS and count * entries <= _FEW_SAMPLES
    if not (few and is_on_host(records.samples) and is_concrete(own)):
        samples = padding.padded(records.samples)
        given = given if given is None else np.resize(given, (len(given), samples.shape[-1]))
        size = {"batch": batch, "entries": 4 * math.prod(samples.shape[len(batch) :])}
        return map_records(_record, options, (samples, *own[1:]), (given,), **size)
    with np.errstate(all="ignore"), jax.transfer_guard("allow"):
        return _on_host(options, own, given)


def checked(model: Model, records: Records, detrend: Detrend, **fields: Any) -> Model:
    """The model of these records, with its findings and these other fields."""
    found = _findings(model, records, detrend)
    with jax.transfer_guard("allow"):
        if isinstance(model, Fit) and not model._posterior.is_tuned:
            found, fields["order_limited"] = _with_limit(found, model.order_limited)
        else:
            found = _to_device(found)
    return dataclasses.replace(model, _findings=found, **fields)


def checked_exact(found: Exact, records: Records, detrend: Detrend, **fields: Any) -> Fit:
    """Only the trend is looked for in the samples, whose neighbours may lie at any distance."""
    white = map_records(_white, None, found.model, batch=found.model.shape, entries=1)
    own = _findings(white, records._replace(samples=found.innovations), "linear", False)
    trend = _findings(found.model, records, detrend, False).trend_percent
    with jax.transfer_guard("allow"):
        own = _to_device(own._replace(trend_percent=trend))
    return dataclasses.replace(found.model, _findings=own, **fields)


def _white(_: None, model: Fit) -> Fit:
    return dataclasses.replace(model, b=jnp.ones_like(model.b[:1]))


def _nothing(_: None, code: Int[Array, ""]) -> Findings:
    return match_varying(jax.tree.map(jnp.asarray, Findings.nothing(())), code)


def unchecked(model: Fit) -> Fit:
    """A model that has no record to be checked against, with the same fields as one that has."""
    found = map_records(_nothing, None, model.status.code, batch=model.shape, entries=1)
    return dataclasses.replace(model, _findings=found)
