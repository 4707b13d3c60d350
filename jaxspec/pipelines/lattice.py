"""The default estimator over a batch, from samples to a `Fit`."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxspec.core.batching import map_records
from jaxspec.core.threads import is_plain
from jaxspec.lattice.completion import Filling, as_seen, complete, is_incomplete, of_copies
from jaxspec.lattice.estimate import estimate
from jaxspec.model.ar import common_fields
from jaxspec.model.lattice_basis import LatticeBasis
from jaxspec.model.members import blank
from jaxspec.model.tuned import Fit
from jaxspec.pipelines.preparation import BANDED_ENTRIES
from jaxspec.records import orders
from jaxspec.records.lines import is_predictable, second_look
from jaxspec.records.residual import correlated_beyond
from jaxspec.records.statistics import Reading, Reflections, reflections

LATTICE = "lattice"
_TABLE_ENTRIES = 2**11  # the working memory of the priors, for one record of a chunk


def _fit_one(
    _: None, parts_of_record: tuple[Reflections, Filling | None], samples: Array | None
) -> Fit:
    record, filling = parts_of_record
    seen = jnp.ones_like(record.samples)
    if filling is not None:
        seen = filling.seen
        record = as_seen(record, seen)._replace(level=filling.level.then(record.level))
    found = estimate(record, record.samples if samples is None else samples)
    code, level, posterior = found.code, record.level, found.posterior
    parts = 2 if jnp.iscomplexobj(found.b) else 1
    return Fit(
        *common_fields(found.b, code, record.order, level),
        hyperparameters={name: blank(code, x) for name, x in found.hyperparameters.items()},
        objective=blank(code, found.objective + parts * record.samples * jnp.log(level.scale)),
        choice=jnp.int32(0),
        order_limited=found.limited,
        candidates=(LATTICE,),
        _basis=LatticeBasis(
            posterior.reflection, posterior.spread, posterior.df + 1, record.samples, seen
        ),
    )


def fit(reading: Reading, samples: Any) -> Fit:
    *batch, segments, length = samples.shape
    size = segments * length
    # Alone, a long record takes only its own branches and steps.
    each = functools.partial(
        map_records, batch=tuple(batch), entries=size, looped=reading.order >= orders.LATTICE_CAP
    )
    later, whole, filling = reading, samples, None
    if is_incomplete(reading, segments):
        later = of_copies(reading, segments)
        whole, filling = each(
            complete, reading, samples, entries=BANDED_ENTRIES * size, looped=True
        )
    record = each(reflections, later, whole)
    if not is_plain(record) or is_predictable(jax.device_get(record)).any():
        record = each(second_look, later, (whole, record))
    count = None if reading.gaps else np.asarray(size, record.samples.dtype)
    entries = _TABLE_ENTRIES + 32 * reading.order
    model = each(_fit_one, None, (record, filling), (count,), entries=entries, looped=False)
    if not orders.is_capped(reading.order, length):
        return model
    beyond = each(correlated_beyond, reading, (samples, model.b), looped=False)
    return eqx.tree_at(lambda x: x.order_limited, model, model.order_limited | beyond)
