"""Running a Monte Carlo study."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from jaxspec.inputs import checks
from jaxspec.runtime.status import Code, Status
from jaxspec.runtime.warning import warn
from jaxspec.study.chunks import Done, Estimator, Scores, Task
from jaxspec.study.cluster import connected, devices_of, on_cluster
from jaxspec.study.local import devices, locally
from jaxspec.study.processes import ARMA, PROCESSES, Family
from jaxspec.study.results import Results

_CPU_CHUNK, _CHUNK = 64, 8192  # the most runs in one, on the CPU and elsewhere
_CHUNK_SAMPLES = 2**22


def _family(process: Any) -> Family:
    if isinstance(process, str):
        return PROCESSES[checks.one_of("process", process, PROCESSES)]
    if isinstance(process, ARMA):
        ma, ar = (np.asarray(x, float) for x in (process.ma, process.ar))
        return lambda _: ARMA(ma, ar)
    if not callable(process):
        raise TypeError(f"process must be a name, an ARMA or a function of a key, not {process!r}")
    return _static(process)


def _static(function: Any) -> Any:
    """The function in a form that `jit` takes as static. A module that holds arrays is not one."""
    try:
        hash(function)
    except TypeError:
        return functools.partial(function)
    return function


def _collect(done: Done, results: Results, runs: int, label: str | None) -> None:
    """Write the chunks into `results`. Whatever stops that takes the finished runs with it.

    With a `label`, a progress bar is shown.
    """
    from tqdm import tqdm

    finished = 0
    options: dict[str, Any] = {"desc": label, "unit": "run", "disable": not label}
    try:
        with contextlib.closing(done), tqdm(total=runs, **options) as bar:
            for start, parts in done:
                count = min(len(parts[0].status), runs - start)
                for whole, part in zip(results.values(), parts, strict=True):
                    for column, values in zip(whole, part, strict=True):
                        column[start : start + count] = values[:count]
                finished += count
                bar.update(count)
    except BaseException as error:
        vars(error)["results"] = results
        if finished:
            error.add_note(
                f"{finished} of {runs} runs were done, and are in this error's `results`"
            )
        raise


def run(
    process: str | ARMA | Family,
    estimators: Mapping[str, Estimator],
    *,
    samples: int = 500,
    runs: int = 100,
    seed: int = 0,
    chunk: int | None = None,
    grid: int = 4097,
    dtype: Literal["float64", "float32"] = "float64",
    client: Any = None,
    progress: bool = True,
) -> Results:
    """Simulate records, fit every estimator to each, and score the spectra against the truth.

    The work is compiled and vectorized. Run i takes its key from the seed and i alone, so
    results agree to rounding whatever the chunk size, the devices or the workers.

    Args:
        process: A name in `PROCESSES`, an `ARMA`, or a function from a key to an `ARMA`.
        estimators: By name, functions of one record that JAX can trace. Each returns a model, a
            vector b, or any object with a method `spectrum(freqs)` and, optionally, `ok` and `df`.
        samples: N, the length of each record.
        runs: The number of records.
        seed: The root of all the keys.
        chunk: The runs that are vectorized together. It sets the working memory. By default 64
            on the CPU and 8,192 on a GPU, or fewer for long records.
        grid: The frequencies from 0 to ½ that the scores use. The default resolves poles up to a
            modulus of 0.999.
        dtype: That of the records which the estimators get. Simulating and scoring use float64.
        client: A Dask client or a scheduler's address. By default, all local devices.
        progress: Show a progress bar, which names the device, on standard error.

    Returns:
        The scores of every run. Failed fits keep their place, and a warning counts them.
        If an error or Ctrl-C stops the study, the exception's `results` holds the finished runs.

    Examples:
        >>> import jaxspec
        >>> estimators = {"ME": jaxspec.baselines.max_entropy}
        >>> results = jaxspec.study.run("ar1", estimators, runs=10, progress=False)
        >>> results["ME"].distance.shape
        (10,)
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError("estimators must be a mapping from names to functions, with one at least")
    for name, estimator in estimators.items():
        if not isinstance(name, str) or not callable(estimator):
            raise TypeError(f"estimator {name!r} must be a function, under a name that is a string")
    samples, runs = checks.integer("samples", samples, 1), checks.integer("runs", runs, 1, 2**31)
    task = Task(
        _family(process),
        tuple(map(_static, estimators.values())),
        samples,
        checks.integer("seed", seed, 0, 2**63 - 1),
        runs if chunk is None else min(checks.integer("chunk", chunk, 1), runs),
        checks.integer("grid", grid, 2),
        checks.one_of("dtype", dtype, ("float64", "float32")),
    )
    blank = (np.nan, np.nan, np.nan, np.int32(Code.NOT_RUN))
    results = Results({name: Scores._make(np.full(runs, x) for x in blank) for name in estimators})
    label = f'fitting records of "{process}"' if isinstance(process, str) else "fitting records"
    with contextlib.nullcontext() if client is None else connected(client) as client:
        kinds = devices() if client is None else devices_of(client)
        if chunk is None:
            most = min(_CHUNK if kinds and "cpu" not in kinds else _CPU_CHUNK, runs)
            task = dataclasses.replace(task, chunk=max(1, min(most, _CHUNK_SAMPLES // samples)))
        starts = range(0, runs, task.chunk)
        done = locally(task, starts) if client is None else on_cluster(client, task, starts)
        label += f" on {' and '.join(sorted(kinds)) or 'the cluster'}"
        _collect(done, results, runs, label if progress else None)
    for name, whole in results.items():
        if whole.failed.any():
            causes = Status(whole.status[whole.failed])
            message = f"{name} failed in {whole.failed.sum()} of {runs} runs:\n{causes}"
            warn(message, RuntimeWarning)
    return results
