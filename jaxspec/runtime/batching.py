"""Mapping a function of one record over a batch.

Traced and sharded arrays are left to JAX, as one program on each device. Concrete arrays on the CPU
go to threads, which is faster there.
"""

import functools
import math
import sys
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxspec.runtime import compiler, sharding, threads
from jaxspec.runtime.loops import in_groups
from jaxspec.runtime.sharding import Place
from jaxspec.runtime.strip_mining import Widths, strip_mined

# Entries of working memory in one vectorized chunk: for the CPU's cache, and for any device.
_CACHE_ENTRIES = 2**16
_DEVICE_ENTRIES, _DEVICE_RECORDS = 2**27, 2**16
# A thread takes this many records in one call, if they are so small that the call itself counts.
_CHUNK, _SMALL_ENTRIES = 32, 2**14


def looped_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` of a search take one record at a time on the CPU.

    Else each would wait for the slowest, and a batch would fall out of the cache. XLA cannot split
    a loop over devices, so there is none where it may have to.
    """
    if sharding.may_be_split():
        return function
    return functools.partial(strip_mined, function, Widths(1, _DEVICE_RECORDS))


def _flattened(function: Callable[[Any], Any], depth: int, records: Any) -> Any:
    """Apply a function of one leading axis to `depth` of them."""
    batch = jax.tree.leaves(records)[0].shape[:depth]
    out = function(jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[depth:]), records))
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), out)


def _over(one: Callable[[Any], Any], depth: int, width: int, records: Any) -> Any:
    """Map `one` over the first `depth` axes, vectorizing at most `width` records at a time."""
    if depth and math.prod(jax.tree.leaves(records)[0].shape[:depth]) > width:
        return _flattened(lambda rows: in_groups(one, rows, width), depth, records)
    for _ in range(depth):
        one = jax.vmap(one)
    return one(records)


def _program(
    function: Callable,
    static: Hashable,
    depth: int,
    widths: Widths,
    place: Place | None,
    records: Any,
    shared: tuple,
) -> Any:
    one, width = functools.partial(function, static), widths.other
    if widths.cpu < width and not sharding.may_be_split():
        one, width = functools.partial(strip_mined, one, widths), sys.maxsize

    def local(records: Any, shared: tuple) -> Any:
        return _over(lambda record: one(record, *shared), depth, width, records)

    return sharding.map_shards(local, place, records, shared)


_compiled = compiler.Programs(_program)


def on_device(tree: Any) -> Any:
    """Constants as JAX's arrays, by a transfer that `jax.transfer_guard` knows to be meant."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def vectorized(
    function: Callable[..., Any],
    static: Hashable,
    records: Any,
    shared: tuple = (),
    *,
    batch: tuple[int, ...],
    entries: int = 1,
    cpu_width: int | None = None,
    ranked: bool = False,
) -> Any:
    """`map_records`, in one program."""
    width = min(max(1, _DEVICE_ENTRIES // entries), _DEVICE_RECORDS)
    widths, place = Widths(cpu_width or width, width, ranked), sharding.place_of(records, batch)
    options = () if threads.is_traced((records, shared)) else compiler.for_backend()
    program = _compiled(options, function, static, len(batch), widths, place)
    return program(records, on_device(shared))


def map_records(
    function: Callable[..., Any],
    static: Hashable,
    records: Any,
    shared: tuple = (),
    *,
    batch: tuple[int, ...],
    entries: int,
    cpu_width: int | None = None,
    looped: bool = False,
    ranked: bool = False,
    weight: int = 1,
) -> Any:
    """Compile `function(static, record, *shared)` and apply it over the leading axes `batch`.

    `entries` is the rough working memory of one record, in array entries. `cpu_width` is how many
    to vectorize on the CPU, by default those that fit its cache. `looped` takes concrete records
    one at a time there, and leaves traced ones to plain `vmap`, whose gradient redoes no work.
    On other devices the entries count `weight` times, for a gradient that needs much more memory.
    `Widths` explains `ranked`.
    """
    fitting = _CACHE_ENTRIES // entries if cpu_width is None else cpu_width
    width = 1 if looped else min(1 << (max(fitting, 1).bit_length() - 1), _CHUNK)
    if not threads.runs_on_host((records, shared)) or 0 in batch:
        size = {"entries": weight * entries, "cpu_width": None if looped else width}
        return vectorized(function, static, records, shared, batch=batch, ranked=ranked, **size)
    # Two programs serve every size of batch: one for a chunk, and one for a single record.
    rows = _CHUNK if entries <= _SMALL_ENTRIES and math.prod(batch) >= _CHUNK else None
    # Long chains of small steps on single records gain nothing from the slower compiler.
    options = compiler.options(batched=rows is not None and cpu_width != 1)
    layout = (1, Widths(width, width)) if rows else (0, Widths(1, 1))
    compiled = _compiled(options, function, static, *layout, None)

    def program(chunk: Any) -> Any:
        return compiled(chunk, shared)

    with jax.transfer_guard("allow"):  # nothing here leaves the host's memory
        if not batch:
            return program(records)
        work = functools.partial(threads.in_threads, program, rows=rows)
        return jax.device_put(_flattened(work, len(batch), jax.tree.map(np.asarray, records)))
