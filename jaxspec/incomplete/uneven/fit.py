"""From records with uneven times or known errors to a `Fit`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxspec.incomplete.uneven import blocks, jitter, scoring
from jaxspec.incomplete.uneven.posterior import OWN, PROFILE, UnevenPosterior
from jaxspec.inputs import times
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.layout import Records
from jaxspec.lattice import fit as lattice
from jaxspec.model.fit import Fit
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.loops import select, when
from jaxspec.runtime.sharding import match_varying
from jaxspec.runtime.threads import is_concrete


class Exact(NamedTuple):
    """The model; and, laid out as the samples, its innovations and the outliers."""

    model: Fit
    innovations: Any
    flagged: Any


def _widened(model: Fit, *own: Array) -> Fit:
    fields = {
        x.name: getattr(model._posterior, x.name) for x in dataclasses.fields(model._posterior)
    }
    posterior = UnevenPosterior(**fields, **dict(zip(OWN, own, strict=True)))
    return dataclasses.replace(model, _posterior=posterior)


def _one(options: scoring.Options, record: tuple, columns: Array, *own: Any) -> Exact:
    """The samples that have a time lie in these `columns`."""
    samples, errors = record
    found = scoring.estimate(options, (samples[:, columns], errors[:, columns]), *own)
    model = _widened(
        lattice.from_coefficients(found.burg), found.fast, found.efficiency, found.aliased
    )

    def laid_out(x: Array, fill: Any) -> Array:
        blank = jnp.full(samples.shape, fill, x.dtype)
        return blank.at[:, columns].set(x)

    return Exact(model, laid_out(found.innovations, jnp.nan), laid_out(found.flagged, False))


def fit(records: Records, order: int, detrend: Detrend, robust: bool = False) -> Exact:
    """The default under the exact likelihood."""
    samples = records.samples
    *batch, segments, _ = samples.shape
    sampling, dtype = records.timing, np.finfo(samples.dtype).dtype
    if len(instants := sampling.instants) > times.MAX_UNEVEN:
        raise ValueError(
            f"with errors a record may have at most {times.MAX_UNEVEN:,} samples, not "
            f"{len(instants):,}; split it, or leave errors out"
        )
    cut, sizes = blocks.cut(instants, order, dtype)
    options = scoring.Options(order, detrend, records.gaps, robust, sizes)
    errors = np.zeros(samples.shape, dtype) if records.errors is None else records.errors
    shared = sampling.columns.astype(np.int32), instants.astype(dtype), cut
    entries = 16 * cut.used.shape[1] * sizes.cells + 16 * segments * sizes.length
    size = {"batch": tuple(batch), "entries": entries, "looped": True}
    return map_records(_one, options, (samples, errors), shared, **size)


def _as_on_grid(_: None, model: Fit) -> Fit:
    dtype = model.b.real.dtype
    zeros = jnp.zeros(PROFILE, dtype)
    return _widened(model, *match_varying((zeros[:2], zeros + 1, zeros), model.b))


def _chosen(_: None, record: tuple[Array, Fit, Fit]) -> Fit:
    return select(*record)


def where_jitter_shows(model: Fit, records: Records, exact: Callable[[], Fit]) -> Fit:
    """The `model` of jittered times on their grid, or the exact one if the samples ask for it."""
    assert records.sampling is not None
    sampling, batch, samples = records.sampling, model.shape, records.samples
    if len(sampling.instants) > times.MAX_UNEVEN:
        return model
    strays = np.zeros(sampling.size, np.finfo(samples.dtype).dtype)
    strays[sampling.columns] = sampling.instants - sampling.columns
    strays[sampling.columns] -= strays[sampling.columns].mean()
    size = {"batch": batch, "entries": 8 * samples.shape[-2] * sampling.size}
    shows = map_records(jitter.is_in_samples, None, (samples, model.reflection), (strays,), **size)
    on_grid = map_records(_as_on_grid, None, model, **size)

    def work() -> Fit:
        return map_records(_chosen, None, (shows, exact(), on_grid), **size)

    needed = bool(np.any(jax.device_get(shows))) if is_concrete(shows) else shows.any()
    return when(needed, work, on_grid)
