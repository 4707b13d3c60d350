"""A study on Dask distributed: checking the workers, and handing them chunks."""

import contextlib
import functools
import itertools
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jaxspec.runtime.warning import warn
from jaxspec.study.chunks import Done, Scores, Task, Worker
from jaxspec.study.local import devices

_PATIENCE = 2.0  # seconds without a result, after which the workers are counted again
_LEAST_FLYING = 4  # chunks; an adaptive cluster starts workers only if some are waiting
_MOST_LOST = 8  # chunks, each of which has ended several workers
_LOADING = threading.Lock()


def _inspectors() -> tuple[Callable[[], dict[str, str]], Callable[..., list[Scores]]]:
    """Functions for the workers. Being local, they travel whole, and so run on any jaxspec."""

    def settings() -> dict[str, str]:
        """All that the scores depend on, besides the task."""
        import hashlib
        from pathlib import Path

        try:
            import jax
            import jaxlib.version

            import jaxspec
        except ImportError as error:
            return {"jaxspec": f"not importable ({error})"}
        files = sorted(Path(jaxspec.__file__).parent.rglob("*.py"))
        code = hashlib.sha256("".join(x.read_text("utf-8") for x in files).encode()).hexdigest()
        random = ("jax_default_prng_impl", "jax_threefry_partitionable", "jax_random_seed_offset")
        return {
            "jaxspec": f"{jaxspec.__version__} (source {code[:8]})",
            "jax": jax.__version__,
            "jaxlib": jaxlib.version.__version__,
            **{name: str(jax.config.values.get(name)) for name in random},
        }

    def chunk(ours: dict[str, str], pickled: bytes, start: int) -> Any:
        """The scores; or, from a worker that joined late and differs, its settings."""
        if (theirs := settings()) != ours:
            return theirs
        from jaxspec.study.cluster import remote_chunk

        return remote_chunk(pickled, start)

    return settings, chunk


@functools.lru_cache(maxsize=4)
def _worker(pickled: bytes) -> Worker:
    with jax.enable_x64(True):  # arrays that the user's functions hold must stay float64
        return Worker(pickle.loads(pickled))


def remote_chunk(pickled: bytes, start: int) -> list[Scores]:
    # Unpickling makes new functions, which JAX would compile anew, so a worker does it once.
    with _LOADING:
        worker = _worker(pickled)
    return worker(start)


def _check(name: str, theirs: dict[str, str], ours: dict[str, str]) -> None:
    if found := [f"{x} {y}, against {ours[x]} here" for x, y in theirs.items() if y != ours[x]]:
        raise RuntimeError(
            f"{name} would give other scores: it has {'; '.join(found)}. Give the workers the same "
            "packages and JAX settings as this process"
        )


def devices_of(client: Any) -> set[str]:
    """The kinds of device that the workers have. It checks that those would give our scores."""
    settings, _ = _inspectors()
    for address, theirs in client.run(settings).items():
        _check(f"the worker at {address}", theirs, settings())
    each = client.run(devices)
    found, without = set().union(*each.values()), [x for x in each if each[x] == {"cpu"}]
    if without and len(found) > 1:
        warn(f"the worker at {without[0]} has only the CPU, and others a GPU", RuntimeWarning)
    return found


def on_cluster(client: Any, task: Task, starts: Iterable[int]) -> Done:
    """Each Dask task holds all that it needs, so the scheduler can redo those of a lost worker.

    A chunk that it gives up on is left out. A bounded number are in flight.
    """
    import cloudpickle
    import distributed

    settings, chunk = _inspectors()
    ours, pickled, starts = settings(), cloudpickle.dumps(task), iter(starts)
    flying, lost, had_workers = {}, 0, True
    try:
        while lost < _MOST_LOST:
            threads = sum(client.nthreads().values())
            if had_workers and not threads:
                message = "the cluster has no workers; the study waits until one joins"
                warn(message, RuntimeWarning)
            had_workers, room = threads > 0, max(_LEAST_FLYING, 2 * threads) - len(flying)
            for start in itertools.islice(starts, max(room, 0)):
                flying[client.submit(chunk, ours, pickled, start, pure=False)] = start
            if not flying:
                return
            with contextlib.suppress(TimeoutError), client.as_current():
                distributed.wait(list(flying), _PATIENCE, "FIRST_COMPLETED")
            for future in [x for x in flying if x.done()]:
                start = flying.pop(future)
                try:
                    scores = future.result()
                except distributed.KilledWorker:
                    lost += 1
                    continue
                if isinstance(scores, dict):
                    _check("a worker that joined later", scores, ours)
                else:
                    yield start, scores
    finally:
        with contextlib.suppress(Exception):  # it must not hide the cause, such as a lost scheduler
            client.cancel(list(flying))


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """This Dask client, or one for the scheduler at this address."""
    try:
        import distributed
    except ImportError:
        raise ImportError(
            "a cluster needs Dask: pip install distributed, or install jaxspec's extra `cluster`"
        ) from None
    if not isinstance(client, str | distributed.Client):
        raise TypeError(f"client must be a Dask Client or a scheduler's address, not {client!r}")
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(distributed.Client(client, set_as_default=False))
        yield client
