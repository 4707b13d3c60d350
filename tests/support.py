"""Records that several test files use. They come from NumPy and SciPy, not from jaxspec."""

import importlib.metadata
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import signal

from jaxspec import kernels

KERNELS = kernels.DI, kernels.TC, kernels.DC, kernels.Sharp, kernels.Resonant, kernels.Boosted
PAPER = {"lags": "biased", "evidence": "linearized", "detrend": False}
AR2 = [1, -0.75, 0.5]
AR4 = [1, -2.7607, 3.8106, -2.6535, 0.9238]
FREQS = np.linspace(0, 0.5, 257)
on_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="it is about the CPU")


def pair(radius, angle):
    return np.array([1, -2 * radius * np.cos(angle), radius**2])


def arma(ma, ar, shape, seed=0):
    *batch, samples = np.atleast_1d(shape)
    noise = np.random.default_rng(seed).standard_normal((*batch, samples + 2000))
    return signal.lfilter(ma, ar, noise)[..., 2000:]


def example(shape, seed=0):
    return arma(np.sqrt(2) * pair(0.85, 0.52), pair(0.98, 0.482), shape, seed)


def study_records(count, samples=500, seed=0):
    rng, rows = np.random.default_rng(seed), []
    for _ in range(count):
        ma = ar = [1.0]
        for angle in rng.uniform(0, np.pi, 3):
            ma = np.convolve(ma, pair(0.85, angle + rng.uniform(-0.06, 0.06)))
            ar = np.convolve(ar, pair(0.98, angle))
        rows.append(arma(ma, ar, samples, rng))
    return np.array(rows)


def complex_noise(shape, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(shape)))
    return (real + 1j * imaginary) / np.sqrt(2)


def true_spectrum(ma, ar, freqs=FREQS):
    return np.abs(signal.freqz(ma, ar, freqs, fs=1)[1]) ** 2


def decibels_apart(a, b):
    return np.sqrt(np.mean((10 * np.log10(np.asarray(a) / np.asarray(b))) ** 2, axis=-1))


def largest_root(b):
    return max(np.abs(np.roots(row)).max(initial=0) for row in np.reshape(b, (-1, b.shape[-1])))


def slope(function, x, direction, step=1e-5):
    """A central finite difference."""
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def optimized(function):
    """`jax.jit` with the compiler as users have it, whatever `conftest.py` has switched off."""
    options = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    if "fusion_emitters" in os.environ.get("XLA_FLAGS", ""):
        options["xla_cpu_use_fusion_emitters"] = True
    return jax.jit(function, compiler_options=options)


def slow(value):
    """A test's parameter that is left to `make test ALL=1`."""
    return pytest.param(value, marks=pytest.mark.slow)


def main(arguments):
    """Run the installed command in this process, and return its exit code."""
    return importlib.metadata.entry_points(group="console_scripts")["jaxspec"].load()(arguments)


def python(*arguments, env=None, **options):
    """Run Python in another process. A variable whose value in `env` is None is unset there."""
    return subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        env={k: v for k, v in {**os.environ, **(env or {})}.items() if v is not None},
        timeout=1200,
        **options,
    )


X = arma([1], AR2, 1000)
