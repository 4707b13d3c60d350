"""The default estimator over a batch, from samples to a `Fit`."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.core.batching import map_records
from jaxspec.core.fourier import round_up
from jaxspec.core.threads import is_plain
from jaxspec.lattice import smooth
from jaxspec.lattice.completion import Filling, as_seen, complete, is_incomplete, of_copies
from jaxspec.lattice.estimate import estimate
from jaxspec.model.ar import common_fields
from jaxspec.model.lattice_basis import LatticeBasis
from jaxspec.model.members import blank
from jaxspec.model.tuned import Fit
from jaxspec.pipelines.preparation import BANDED_ENTRIES
from jaxspec.records import fast_burg, orders
from jaxspec.records.lines import is_predictable, is_tapered, second_look
from jaxspec.records.residual import correlated_beyond
from jaxspec.records.statistics import Reading, Reflections, reflections

LATTICE = "lattice"
_TABLE_ENTRIES = 2**11  # the working memory of the priors, for one record of a chunk


def _fit_one(
    _: None, parts_of_record: tuple[Reflections, Filling | None], table: smooth.Table | None
) -> Fit:
    record, filling = parts_of_record
    seen = jnp.ones_like(record.samples)
    if filling is not None:
        seen = filling.seen
        record = as_seen(record, seen)._replace(level=filling.level.then(record.level))
    found = estimate(record, table or smooth.table(len(record.burg), record.samples))
    code, level, posterior = found.code, record.level, found.posterior
    parts = 2 if jnp.iscomplexobj(found.b) else 1
    return Fit(
        *common_fields(found.b, code, record.order, level),
        _hyperparameters={name: blank(code, x) for name, x in found.hyperparameters.items()},
        objective=blank(code, found.objective + parts * record.samples * jnp.log(level.scale)),
        choice=jnp.int32(0),
        order_limited=found.limited,
        candidates=(LATTICE,),
        _basis=LatticeBasis(
            posterior.reflection, posterior.spread, posterior.df + 1, record.samples, seen
        ),
    )


@functools.lru_cache(16)
def _table(order: int, samples: int, dtype: np.dtype, plain: bool) -> smooth.Table:
    """For plain records it is kept as JAX's arrays, which a call need not copy."""
    table = smooth.table(order, np.asarray(samples, dtype))
    return jax.device_put(table) if plain else table


def _padded(reading: Reading, samples: np.ndarray) -> tuple[Reading, np.ndarray]:
    """A whole record at the next length of a short ladder, so that a new length seldom compiles."""
    length = round_up(samples.shape[1], (1, 3))
    if len(samples) > 1 or length > fast_burg.HUGE:
        return reading, samples
    padded = np.full((1, length), np.nan, samples.dtype)
    padded[:, : samples.shape[1]] = np.where(np.isnan(samples), np.inf, samples)
    return reading._replace(padded=True), padded


def fit(reading: Reading, samples: Any) -> Fit:
    *batch, segments, length = samples.shape
    size = segments * length
    # Alone, a long record takes only its own branches and steps.
    each = functools.partial(
        map_records, batch=tuple(batch), entries=size, looped=reading.order >= orders.LATTICE_CAP
    )
    later, whole, filling, plain = reading, samples, None, is_plain(samples)
    if is_incomplete(reading, segments):
        later = of_copies(reading, segments)
        whole, filling = each(
            complete, reading, samples, entries=BANDED_ENTRIES * size, looped=True
        )
    elif plain and not batch:
        later, whole = _padded(reading, np.asarray(samples))
    record = each(reflections, later, whole)
    if is_tapered(reading, length) and (not plain or is_predictable(np.asarray(record.burg)).any()):
        record = each(second_look, later, (whole, record), looped=True)
    table = None if reading.gaps else _table(reading.order, size, record.samples.dtype, plain)
    entries = _TABLE_ENTRIES + 16 * reading.order
    model = each(_fit_one, None, (record, filling), (table,), entries=entries, looped=False)
    if not orders.is_capped(reading.order, length):
        return model
    beyond = each(correlated_beyond, reading, (samples, model.b), looped=False)
    return eqx.tree_at(lambda x: x.order_limited, model, model.order_limited | beyond)
