"""Tests and doctests run in float64."""

import gc
import importlib.metadata
import os
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers already fill the cores
# Compiling takes most of the time. Tests that need users' own compiler use `support.optimized`.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
if importlib.metadata.version("jaxlib").startswith("0.9."):  # its older emitters take a third
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
pytest_plugins = ["tests.reading"]
gc.set_threshold(100_000)  # tracing makes many small objects that live long

# These files compute much, and so run optimized code.
OPTIMIZED = ("test_auto", "test_burg", "test_lattice", "test_peaks", "test_paper")
SLOWEST = (
    "transforms",
    "devices",
    "messy",
    "gradients",
    "lattice",
    "channels",
    "research",
    "cli",
    "auto",
)
MAPS = Path("/proc/self/maps")


@pytest.fixture(autouse=True, scope="module")
def compiler(request):
    jax.config.update("jax_disable_most_optimizations", request.path.stem not in OPTIMIZED)


@pytest.fixture(autouse=True)
def room_for_code():
    """Compiled code takes memory maps, and JAX crashes at Linux's default limit of 65,530."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in SLOWEST)
