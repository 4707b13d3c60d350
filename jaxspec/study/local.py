"""A study on this machine. Few chunks are in flight, so that memory does not grow with the runs."""

import itertools
from collections.abc import Iterable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

import jax

from jaxspec.runtime.threads import cores
from jaxspec.study.chunks import Done, Task, Worker


def devices() -> set[str]:
    """The kinds of device that this process has."""
    return {device.device_kind for device in jax.local_devices()}


def locally(task: Task, starts: Iterable[int]) -> Done:
    """Use every local device, and on the CPU every core."""
    threads = max(jax.local_device_count(), cores() if jax.default_backend() == "cpu" else 1)
    worker, starts = Worker(task), iter(starts)
    pool, flying = ThreadPoolExecutor(threads), {}
    try:
        while True:
            for start in itertools.islice(starts, 2 * threads - len(flying)):
                flying[pool.submit(worker, start)] = start
            if not flying:
                return
            for future in wait(flying, return_when=FIRST_COMPLETED).done:
                yield flying.pop(future), future.result()
    finally:
        pool.shutdown(cancel_futures=True)
