"""Running a batch of host arrays in chunks on threads, since one XLA program uses one core."""

import contextlib
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

_PROCESS, _FORKED_WITHOUT_EXEC = Path("/proc/self"), 0x40  # PF_FORKNOEXEC, among its flags
_first_process: list[int] = []
_pool = ThreadPoolExecutor(os.cpu_count(), "jaxspec")  # its threads start when first needed
_probe = jax.jit(lambda: 0)  # inside `jit` its result is traced, even where records are constants


def _inherited_backend() -> bool:
    """Whether JAX had started before this process was forked. Only Linux can tell.

    A backend that started here has threads with names of their own, and a fork keeps none.
    """
    try:
        flags = int((_PROCESS / "stat").read_bytes().rpartition(b")")[2].split()[6])
        if not flags & _FORKED_WITHOUT_EXEC:
            return False
        jax.devices()
        for _ in range(20):  # a new thread takes a moment to name itself
            if len({x.read_bytes() for x in _PROCESS.glob("task/*/comm")}) > 1:
                return False
            time.sleep(0.05)
    except OSError:
        return False
    return True


def check_process() -> None:
    """Raise in a forked child. JAX's threads do not survive a fork, so it would hang."""
    if not _first_process and not _inherited_backend():
        _first_process.append(os.getpid())
    if os.getpid() not in _first_process:
        raise RuntimeError(
            "JAX cannot run in a process that was forked after it started; use "
            'multiprocessing.get_context("spawn"), or pass all records at once, as a batch'
        )


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _devices(tree: Any, default: bool = False) -> set | None:
    """Those that hold the JAX arrays of this tree; or None if they, or all arrays, are traced.

    With `default`, the device that a new array would get counts too.
    """
    check_process()
    arrays, new = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)], _probe()
    if any(isinstance(x, Tracer) for x in [*arrays, new]):
        return None
    return {device for x in arrays + [new] * default for device in x.devices()}


def is_traced(tree: Any) -> bool:
    return _devices(tree) is None


def is_concrete(tree: Any) -> bool:
    """Whether these arrays are neither traced nor spread over devices."""
    return (devices := _devices(tree)) is not None and len(devices) < 2


def runs_on_host(tree: Any) -> bool:
    """Whether these are concrete arrays in the host's memory, and JAX would work on them there."""
    return (
        _devices(tree, default=True) == {jax.local_devices()[0]} and jax.default_backend() == "cpu"
    )


def is_on_host(tree: Any) -> bool:
    """Whether NumPy can take these arrays for free, and that changes no computation's device."""
    return _devices(tree) == set() or runs_on_host(tree)


def in_threads(program: Callable[[Any], Any], records: Any, rows: int | None) -> Any:
    """Apply a jitted function to chunks of so many `rows` of NumPy arrays, on every core.

    Without `rows` it gets one record at a time. The caller's thread works too. While one thread
    compiles, JAX has the others wait for it.
    """
    size, workers = len(jax.tree.leaves(records)[0]), cores()
    x64, starts = jax.config.read("jax_enable_x64"), range(0, size, rows or 1)
    waiting, parts = iter(starts), {}

    def chunk(start: int) -> Any:
        index = np.minimum(np.arange(start, start + rows), size - 1) if rows else start
        found = program(jax.tree.map(lambda x: x[index, ...], records))
        return jax.tree.map(lambda x: np.asarray(x)[slice(size - start) if rows else None], found)

    def work() -> None:
        # The caller's precision is local to its thread. Nothing here leaves the host's memory.
        with jax.enable_x64(x64), jax.transfer_guard("allow"):
            for start in waiting:
                parts[start] = chunk(start)

    helpers = []
    with contextlib.suppress(RuntimeError):  # the pool takes no work once the main thread has ended
        helpers += (_pool.submit(work) for _ in starts[1:workers])
    try:
        work()
    finally:
        list(waiting)  # after an error or Ctrl-C, no more chunks start
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return jax.tree.map(lambda *xs: np.concatenate(xs), *(parts[start] for start in starts))
