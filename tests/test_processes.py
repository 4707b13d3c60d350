"""The fit in programs that fork, leave threads running, free memory or change JAX's settings."""

import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspec
from tests.support import X, python

FORK = """
import multiprocessing, jax.numpy as jnp
{before}
def child(x):
    import jaxspec
    return float(jaxspec.baselines.max_entropy(x, max_order=1).offset)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(child, [[1, 3, 2, 5, 4]]).get(120))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells that a process was forked")
@pytest.mark.slow
@pytest.mark.jax_version
def test_a_fork_is_refused_only_if_jax_had_started():
    assert 'get_context("spawn")' in python("-c", FORK.format(before="jnp.ones(2) + 1")).stderr
    assert float(python("-c", FORK.format(before="")).stdout) == pytest.approx(3)


@pytest.mark.slow
def test_a_fit_after_freeing_all_arrays_and_in_a_thread_that_outlives_the_main_one():
    code = """
import threading, jax, jaxspec, numpy as np
y = np.random.default_rng(0).standard_normal((4, 16))
jaxspec.fit(y)
for array in jax.live_arrays():
    array.delete()
def late():
    threading.main_thread().join()
    print(np.all(jaxspec.fit(y).ok))
threading.Thread(target=late).start()
"""
    done = python("-c", code)
    assert done.stdout == "True\n", done.stderr


@pytest.mark.slow
@pytest.mark.jax_version
def test_gaps_are_filled_alike_whatever_the_setting_of_the_generator():
    y = np.tile(np.where(np.arange(100) % 7 == 3, np.nan, X[:100]), (16, 1))
    with jax.threefry_partitionable(False):
        b = np.asarray(jaxspec.fit(y, missing="gaps").b)
    assert_allclose(b, np.tile(b[0], (16, 1)), atol=1e-9)
