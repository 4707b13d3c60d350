"""Layouts for a batch of records: vectorized on an accelerator, in threads on the CPU.

Under `vmap` every record's search waits for the slowest, and a batch of matrices falls out of
the cache. On the CPU it is faster to take the records one by one, on every core.
"""

import math
import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer

# Entries of working memory in one vectorized chunk: for the CPU's cache, and for any device.
_CACHE_ENTRIES = 2**16
_DEVICE_ENTRIES = 2**25
_SMALL_ENTRIES = 2**14
_MAX_CHUNK = 128
_LOOP_CHUNK = 64


_first_process: list[int] = []


def check_process() -> None:
    """JAX's threads do not survive a fork, so the child would wait for them for ever."""
    if not _first_process:
        _first_process.append(os.getpid())
    if _first_process[0] != os.getpid():
        raise RuntimeError(
            "JAX cannot run in a process that was forked after it started; use "
            'multiprocessing.get_context("spawn"), or pass all records at once, as a batch'
        )


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def looped_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` of a function loop on the CPU, and vectorize elsewhere. Not differentiable."""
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


def _lay_out(function: Callable, static: Hashable, layout: Any, records: Any, shared: tuple) -> Any:
    def one(record: Any) -> Any:
        return function(static, record, *shared)

    if layout == "single":
        return one(records)
    if layout == "loop":
        return lax.map(one, records)
    size = len(jax.tree.leaves(records)[0])
    if size <= layout:
        return jax.vmap(one)(records)
    # Equal chunks, the last filled up with repeats, so that the body is compiled once.
    chunks = -(-size // layout)
    width = -(-size // chunks)
    index = jnp.minimum(jnp.arange(chunks * width), size - 1).reshape(chunks, width)
    out = lax.map(lambda rows: jax.vmap(one)(jax.tree.map(lambda x: x[rows], records)), index)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], out)


_apply = jax.jit(_lay_out, static_argnums=(0, 1, 2))
# Without LLVM's optimizer the code for one small record compiles in half the time, which saves
# seconds, and then runs about twice as long, which costs milliseconds.
_apply_soon = jax.jit(
    _lay_out, static_argnums=(0, 1, 2), compiler_options={"xla_backend_optimization_level": 0}
)


def _concrete_on_cpu(tree: Any) -> bool:
    # Inside `jit` the result of device_put is traced, even where the records are constants.
    leaves = [*jax.tree.leaves(tree), jax.device_put(0)]
    if any(isinstance(x, Tracer) for x in leaves):
        return False
    devices = {d for x in leaves if isinstance(x, jax.Array) for d in x.devices()}
    return devices == {jax.local_devices()[0]} and jax.default_backend() == "cpu"


def _in_threads(
    function: Callable, static: Hashable, looped: bool, width: int, records: Any, shared: tuple
) -> Any:
    records = jax.tree.map(np.asarray, records)
    size, workers = len(jax.tree.leaves(records)[0]), cores()
    # A power of two, so that few batch sizes need a compilation of their own.
    width = 1 << (max(1, min(width, size // workers)).bit_length() - 1)
    layout = "loop" if looped else width
    x64 = jax.config.read("jax_enable_x64")

    def chunk(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + width), size - 1)
        return jax.tree.map(lambda x: x[rows], records)

    compiled = _apply.lower(function, static, layout, chunk(0), shared).compile()

    def work(start: int) -> Any:
        with jax.enable_x64(x64):  # the caller's setting is local to its thread
            out = compiled(chunk(start), shared)
            return jax.tree.map(lambda x: np.asarray(x)[: size - start], out)

    pool = ThreadPoolExecutor(workers)
    try:
        parts = list(pool.map(work, range(0, size, width)))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)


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
    check_process()
    if not batch:
        soon = entries <= _SMALL_ENTRIES and _concrete_on_cpu((records, shared))
        return (_apply_soon if soon else _apply)(function, static, "single", records, shared)
    size = math.prod(batch)
    threaded = size > 0 and _concrete_on_cpu((records, shared))
    if threaded:
        records = jax.tree.map(np.asarray, records)
    flat = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(batch) :]), records)
    if threaded:
        width = _CACHE_ENTRIES // entries
        width = min(8 * width, _LOOP_CHUNK) if looped else min(width, _MAX_CHUNK)
        out = _in_threads(function, static, looped, width, flat, shared)
    else:
        out = _apply(function, static, max(1, _DEVICE_ENTRIES // entries), flat, shared)
    out = jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), out)
    return jax.device_put(out) if threaded else out
