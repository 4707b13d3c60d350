"""Tests and doctests run in float64."""

import os

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers already fill the cores

import jax
import pytest

jax.config.update("jax_enable_x64", True)


COMPILE_BOUND = ("test_transforms", "test_release", "test_cli", "test_docs")


@pytest.fixture(autouse=True, scope="module")
def quick_compiler(request):
    """These files compile much and compute little. All the others run optimized code."""
    jax.config.update("jax_disable_most_optimizations", request.path.stem in COMPILE_BOUND)


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no worker is left alone with one at the end."""
    slowest = (*COMPILE_BOUND, "test_study", "test_default")
    items.sort(key=lambda item: item.path.stem not in slowest)
