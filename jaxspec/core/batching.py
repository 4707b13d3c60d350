"""A function of one record, over a batch.

Traced and placed arrays are left to JAX, as one vectorized program on each device. Plain arrays on
the CPU go to threads, which is faster there.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxspec.core import placement, threads
from jaxspec.core.placement import Place

# Entries of working memory in one vectorized chunk: for the CPU's cache, and for any device.
_CACHE_ENTRIES = 2**16
_DEVICE_ENTRIES = 2**25
_SMALL_ENTRIES = 2**14  # a record with fewer is compiled in haste
_MAX_CHUNK = 128
_MAX_LOOP = 64  # records that a thread takes in turn in one call
_LOOP_CHUNKS = 8  # a loop needs no more cache for more records, so it takes this many chunks


def looped_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` of a function loop on the CPU, and vectorize elsewhere. Not differentiable.

    Under `vmap` every record's search waits for the slowest, and a batch of matrices falls out of
    the cache. XLA cannot split a loop over devices, so there is none where it may have to.
    """
    if placement.may_be_split():
        return function
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list, *args: Any) -> tuple[Any, Any]:
        args = jax.tree.map(
            lambda x, has: x if has else lax.broadcast(x, (size,)), args, tuple(batched)
        )
        out = lax.platform_dependent(
            args,
            cpu=lambda args: lax.map(lambda one: wrapped(*one), args),
            default=lambda args: jax.vmap(function)(*args),
        )
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def _flattened(function: Callable[[Any], Any], depth: int, records: Any) -> Any:
    """Apply a function of one leading axis to `depth` of them."""
    batch = jax.tree.leaves(records)[0].shape[:depth]
    out = function(jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[depth:]), records))
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), out)


def _over(one: Callable[[Any], Any], depth: int, width: int, records: Any) -> Any:
    """`width` records at a time."""
    if depth and math.prod(jax.tree.leaves(records)[0].shape[:depth]) > width:
        chunked = functools.partial(lax.map, one, batch_size=width if width > 1 else None)
        return _flattened(chunked, depth, records)
    for _ in range(depth):
        one = jax.vmap(one)
    return one(records)


def _program(
    function: Callable,
    static: Hashable,
    depth: int,
    width: int,
    place: Place | None,
    records: Any,
    shared: tuple,
) -> Any:
    def local(records: Any, shared: tuple) -> Any:
        return _over(lambda record: function(static, record, *shared), depth, width, records)

    return placement.where_they_lie(local, place, records, shared)


_STATIC = tuple(range(5))
_compiled = jax.jit(_program, static_argnums=_STATIC)
# Without LLVM's optimizer the code for one small record compiles in half the time, which saves
# seconds, and then runs about twice as long, which costs milliseconds.
_compiled_soon = jax.jit(
    _program, static_argnums=_STATIC, compiler_options={"xla_backend_optimization_level": 0}
)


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
) -> Any:
    """`map_records`, in one program."""
    width, place = max(1, _DEVICE_ENTRIES // entries), placement.place_of(records, batch)
    return _compiled(function, static, len(batch), width, place, records, on_device(shared))


def map_records(
    function: Callable[..., Any],
    static: Hashable,
    records: Any,
    shared: tuple = (),
    *,
    batch: tuple[int, ...],
    entries: int,
    looped: bool = False,
) -> Any:
    """Compile `function(static, record, *shared)` and apply it over the leading axes `batch`.

    `entries` is the rough working memory of one record, in array entries. `looped` says that the
    function is best run on one record at a time on the CPU.
    """
    threads.check_process()
    if 0 in batch or not threads.is_plain((records, shared)):
        return vectorized(function, static, records, shared, batch=batch, entries=entries)
    shared = on_device(shared)
    if not batch:
        program = _compiled_soon if entries <= _SMALL_ENTRIES else _compiled
        return program(function, static, 0, 1, None, records, shared)

    def compile_for(chunk: Any) -> Callable[[Any], Any]:
        width = 1 if looped else _MAX_CHUNK
        program = _compiled.lower(function, static, 1, width, None, chunk, shared).compile()
        return lambda chunk: program(chunk, shared)

    fitting = _CACHE_ENTRIES // entries
    most = min(_LOOP_CHUNKS * fitting, _MAX_LOOP) if looped else min(fitting, _MAX_CHUNK)
    work = functools.partial(threads.in_threads, compile_for, most=most)
    return jax.device_put(_flattened(work, len(batch), jax.tree.map(np.asarray, records)))
