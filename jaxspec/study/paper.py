"""The paper's experiments."""

import functools
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspec.api.single import fit
from jaxspec.baselines import kernel_pem, max_entropy
from jaxspec.study import chunks
from jaxspec.study.processes import PROCESSES
from jaxspec.study.results import Results
from jaxspec.study.runner import run
from jaxspec.yule_walker.kernels import DI, TC

SAMPLES, ORDER = 500, 50
PRINTED_DF = {"ME": 8.0, "ME-DI": 10.81, "ME-TC": 8.89}
POLE_ANGLE = 0.482

_kernel_me = functools.partial(
    fit, order=ORDER, lags="biased", evidence="linearized", detrend=False
)

PAPER_ESTIMATORS: MappingProxyType[str, chunks.Estimator] = MappingProxyType(
    {
        "ME": functools.partial(max_entropy, max_order=ORDER, detrend=False),
        "ME-DI": functools.partial(_kernel_me, kernel="di"),
        "ME-TC": functools.partial(_kernel_me, kernel="tc"),
        "PEM-DI": functools.partial(kernel_pem, order=ORDER, kernel="di", detrend=False),
        "PEM-TC": functools.partial(kernel_pem, order=ORDER, kernel="tc", detrend=False),
    }
)
"""The paper's five estimators by name, ready for `run`."""


class Example(NamedTuple):
    """The five estimates from one record of the paper's example, near its peak."""

    angles: np.ndarray
    truth: np.ndarray
    spectra: dict[str, np.ndarray]
    df: dict[str, float]


def prior_draws(seed: int) -> dict[str, np.ndarray]:
    """Five draws of b from each prior, at λ = 1 and β = 0.85."""
    keys = jax.random.split(jax.random.key(seed))
    return {
        kind.__name__: np.asarray(kind(lam=1.0, beta=0.85).sample(key, ORDER, (5,)))
        for kind, key in zip((DI, TC), keys, strict=True)
    }


def example(results: Results, seed: int) -> Example:
    """A typical record from the study of the example: the one with ME-DI's median error."""
    errors = results["ME-DI"].error
    index = int(np.argsort(errors)[len(errors) // 2])
    angles = np.linspace(0.4, 0.6, 401)
    freqs = angles / (2 * np.pi)
    with jax.enable_x64(True):
        process, y = chunks.draw(PROCESSES["example"], seed, index, SAMPLES)
        models = {name: estimator(y) for name, estimator in PAPER_ESTIMATORS.items()}
        return Example(
            angles,
            np.asarray(process.spectrum(freqs)),
            {name: np.asarray(model.spectrum(freqs)) for name, model in models.items()},
            {name: float(model.df) for name, model in models.items()},
        )


def monte_carlo(runs: int, seed: int, **options: Any) -> dict[str, Results]:
    """The five estimators on the example, on the study, and on the study with poles at 0.995."""
    return {
        name: run(name, PAPER_ESTIMATORS, samples=SAMPLES, runs=runs, seed=seed, **options)
        for name in ("example", "study", "study-0.995")
    }
