"""What the benchmarks share."""

import platform
import time
from pathlib import Path

import jax
import numpy as np

from jaxspec.runtime.threads import cores
from jaxspec.study import PROCESSES, chunks

jax.config.update("jax_enable_x64", True)
ROOT = Path(__file__).parents[1]


def records(process, samples, runs, seed=0, grid=1025):
    """Records of a process, and their true spectra on `linspace(0, 0.5, grid)`."""
    family = PROCESSES.get(process, process)
    return jax.device_get(chunks.simulate(family, samples, grid, seed, np.arange(runs)))


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {cores()} cores, "
        f"{jax.devices()[0].device_kind}, Python {platform.python_version()}, JAX {jax.__version__}"
    )


def table(header, rows):
    """Print a Markdown table, each row as it comes, and return its text."""
    lines = ["| " + " | ".join(header) + " |", "|" + "---|" * len(header)]
    print("", *lines, sep="\n")
    for row in rows:
        lines.append("| " + " | ".join(map(str, row)) + " |")
        print(lines[-1], flush=True)
    return "\n".join(lines)


def scaled(runs, options):
    return max(1, round(runs * options.scale))


def generators(runs, *seed):
    return (np.random.default_rng([*seed, run]) for run in range(runs))


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def interleaved(functions, rounds):
    """The median time of each function, taking turns so that a busy spell slows all alike."""
    for function in functions.values():
        seconds(function)
    times = [[seconds(function) for function in functions.values()] for _ in range(rounds)]
    return dict(zip(functions, np.median(times, axis=0), strict=True))
