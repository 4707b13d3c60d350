"""Tests and doctests run in float64."""

import os

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers already fill the cores

import jax
import pytest

jax.config.update("jax_enable_x64", True)


COMPILE_BOUND = [
    f"test_{name}"
    for name in ("transforms", "cli", "study", "release", "kernels", "docs", "status", "baselines")
]


@pytest.fixture(autouse=True, scope="module")
def quick_compiler(request):
    """These files compile much and compute little. All the others run optimized code."""
    jax.config.update("jax_disable_most_optimizations", request.path.stem in COMPILE_BOUND)


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no worker is left alone with one at the end."""
    slowest = (
        *COMPILE_BOUND[:5],
        "test_messy",
        "test_auto",
        "test_lattice",
        "test_cycles",
        "test_paper",
    )
    items.sort(key=lambda item: item.path.stem not in slowest)
