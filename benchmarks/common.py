"""What the benchmarks share."""

import platform
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

from jaxspec.runtime.threads import cores
from jaxspec.study import PROCESSES, chunks

jax.config.update("jax_enable_x64", True)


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
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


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


def peak_memory():
    """The most memory that this process has held, in MB."""
    status = Path("/proc/self/status")  # on Linux, getrusage counts the parent's peak too
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(code, **options):
    """The numbers on the last line that a new Python process prints."""
    done = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, check=True, **options
    )
    return [float(x) for x in done.stdout.splitlines()[-1].split()]
