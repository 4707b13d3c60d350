"""The compiled work of a study: simulate, fit and score one chunk of runs on one device."""

import dataclasses
import itertools
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspec.model.ar import ARModel
from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime import compiler
from jaxspec.runtime.status import Code, first_of
from jaxspec.runtime.threads import cores
from jaxspec.study.measures import log_spectral_distance, relative_error
from jaxspec.study.processes import ARMA, Family

Estimator = Callable[[Float[Array, " N"]], Any]


class Scores(NamedTuple):
    """How one estimator did, as arrays over the runs.

    Attributes:
        error: The paper's e, as `relative_error` gives it.
        distance: The `log_spectral_distance`, in dB.
        df: The degrees of freedom; NaN if the estimator gives none.
        status: The codes of `jaxspec.Status`.
    """

    error: Any
    distance: Any
    df: Any
    status: Any

    @property
    def non_minimum_phase(self) -> Any:
        """Whether each run gave an unstable model. Those runs are scored like the rest."""
        return self.status == Code.NOT_MINIMUM_PHASE

    @property
    def failed(self) -> Any:
        """Whether each run gave no estimate, or one that its estimator does not vouch for."""
        return (self.status > Code.ORDER_LOWERED) & ~self.non_minimum_phase


Done = Generator[tuple[int, list[Scores]], None, None]  # each chunk's first run, and its scores


def _on_grid(polynomial: Array, grid: int) -> Array:
    """|polynomial|² at `linspace(0, ½, grid)`."""
    size = 2 * (grid - 1)
    folded = jnp.pad(polynomial, (0, -len(polynomial) % size)).reshape(-1, size).sum(0)
    return abs2(jnp.fft.rfft(folded))


def draw(family: Family, seed: Any, index: Any, samples: int) -> tuple[ARMA, Array]:
    """The process and the record of one run. They depend on the seed and the index alone."""
    choose, noise = jax.random.split(jax.random.fold_in(jax.random.key(seed), index))
    process = family(choose)
    if not isinstance(process, ARMA):
        raise TypeError(f"a process family must return an ARMA, not {type(process).__name__}")
    return process, process.simulate(noise, samples)


@jax.jit(static_argnums=(0, 1, 2))
def simulate(family: Family, samples: int, grid: int, seed: Array, indices: Array) -> tuple:
    """The records of these runs, and their true spectra."""

    def one(index: Array) -> tuple[Array, Array]:
        process, y = draw(family, seed, index, samples)
        return y, _on_grid(process.ma, grid) / _on_grid(process.ar, grid)

    return jax.vmap(one)(indices)


def _score(estimator: Estimator, records: Array, truths: Array) -> Scores:
    def one(y: Array, truth: Array) -> Scores:
        model = estimator(y)
        if isinstance(model, jax.Array) and model.ndim == 1:
            model = ARModel.from_coefficients(jnp.pad(model, (0, int(len(model) == 1))))
        if isinstance(model, ARModel):
            estimate = 1 / _on_grid(model.b.astype(truth.dtype), len(truth))
            # The polynomial is checked here, so that the count never rests on a claim.
            code = first_of(
                (~model.ok, model.status.code), (~model.minimum_phase, Code.NOT_MINIMUM_PHASE)
            )
        elif spectrum := getattr(model, "spectrum", None):
            estimate = spectrum(jnp.linspace(0, 0.5, len(truth)))
            code = first_of((~jnp.asarray(getattr(model, "ok", True)), Code.NOT_CONVERGED))
        else:
            raise TypeError(
                "an estimator must return a model, a vector b, or an object with a method "
                f"spectrum(freqs); got {type(model).__name__}"
            )
        distance = log_spectral_distance(estimate, truth)
        silent = ~jnp.isfinite(distance) & (code <= Code.NOT_MINIMUM_PHASE.value)
        df = jnp.asarray(getattr(model, "df", jnp.nan), truth.dtype)
        code = first_of((silent, Code.NON_FINITE), (True, code))
        return Scores(relative_error(estimate, truth), distance, df, code)

    return jax.vmap(one)(records, truths)


_programs = compiler.Programs(_score)


@dataclasses.dataclass(frozen=True)
class Task:
    """All that a worker needs to do any chunk of a study."""

    family: Family
    estimators: tuple[Estimator, ...]
    samples: int
    seed: int
    chunk: int
    grid: int
    dtype: str


class Worker:
    """Does the chunks of one task on this process's devices, from any number of threads."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._devices = jax.local_devices()
        self._turn = itertools.count()
        self._compiling = threading.Lock()
        self._warm: set[Any] = set()

    def __call__(self, start: int) -> list[Scores]:
        device = self._devices[next(self._turn) % len(self._devices)]
        if device not in self._warm:
            with self._compiling:  # or each thread would compile the same code
                if device not in self._warm:
                    with ThreadPoolExecutor(cores()) as pool:  # the estimators compile side by side
                        scores = self._run(start, device, pool.map)
                    self._warm.add(device)
                    return scores
        return self._run(start, device)

    def _run(self, start: int, device: Any, each: Callable = map) -> list[Scores]:
        task = self._task

        def scores(estimator: Estimator) -> Scores:
            with jax.enable_x64(True):
                return _programs(compiler.for_backend(), estimator)(y, truths)

        with jax.enable_x64(True):
            indices = jax.device_put(np.arange(start, start + task.chunk, dtype=np.uint32), device)
            y, truths = simulate(task.family, task.samples, task.grid, np.int64(task.seed), indices)
            y = y.astype(task.dtype)
        return jax.device_get(list(each(scores, task.estimators)))
