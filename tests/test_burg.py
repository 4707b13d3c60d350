"""Each way to Burg's coefficients, against statsmodels and the definition."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tsa.stattools import pacf_burg

import jaxspec
from jaxspec import Status, blocks
from tests.support import AR2, AR4, arma, complex_noise, pair, slope, slow

WAYS = {"from samples": 20, "from correlations": 200, "in blocks": 1001}


@pytest.mark.parametrize("order", WAYS.values(), ids=WAYS)
def test_burg_is_that_of_statsmodels(order):
    y = arma([1], AR4, 3000) + 30 * np.sin(np.arange(3000))
    expected = -pacf_burg(y, order, demean=False)[0][1:]
    assert_allclose(blocks.burg_reflection(1e-30 * y, order), expected, atol=1e-7)


def test_complex_burg_from_correlations_is_that_of_the_definition():
    y = signal.lfilter([1], [1, -0.9j], complex_noise(3000)) + np.exp(1j * np.arange(3000))
    f, b, expected = y[1:], y[:-1], []
    for _ in range(1001):
        expected.append(k := -2 * np.vdot(b, f) / (np.vdot(f, f) + np.vdot(b, b)))
        f, b = (f + k * b)[1:], (b + k.conj() * f)[:-1]
    assert_allclose(blocks.burg_reflection(y, 1001), expected, atol=1e-9)


@pytest.mark.parametrize("notch", [0.5, 1.0], ids=["narrow range", "wide range"])
def test_float32_burg_of_a_long_record_is_right_at_any_range(notch):
    y = arma(np.convolve(pair(notch, 1.0), pair(notch, 1.0)), [1], 20_000)
    expected = -pacf_burg(y, 600, demean=False)[0][1:]
    assert_allclose(blocks.burg_reflection(y.astype(np.float32), 600), expected, atol=3e-4)


@pytest.mark.slow
def test_a_huge_record_is_whitened_only_if_it_needs_that():
    mild = arma([1], AR2, 2**20 + 1)
    expected = -pacf_burg(mild, 140, demean=False)[0][1:]
    assert_allclose(blocks.burg_reflection(mild, 140), expected, atol=1e-9)
    wide = signal.sosfilt(signal.butter(6, 0.05, output="sos"), mild)
    # Up to order 128 every stage runs on the samples.
    assert_allclose(
        blocks.burg_reflection(wide, 140)[:128], blocks.burg_reflection(wide, 128), atol=1e-7
    )


@pytest.mark.parametrize("samples", [400, slow(3100)])
def test_a_padded_record_has_the_fit_of_the_record_itself(samples):
    y = arma([1], AR2, samples) + np.arange(samples)
    fit = functools.partial(jaxspec.fit, detrend="linear")
    padded, exact = fit(y), jax.jit(fit)(y)
    for found, expected in zip(jax.tree.leaves(padded), jax.tree.leaves(exact), strict=True):
        assert_allclose(found, expected, 1e-8, 1e-10)
    y[-1] = np.nan
    assert jaxspec.fit(y, detrend="linear").status == Status.NON_FINITE


@pytest.mark.slow
def test_the_gradient_through_blocks():
    y, direction = arma([1], AR2, 1700), arma([1], [1], 1700, 1)
    loss = jax.jit(lambda y: blocks.burg_reflection(y, 800) @ direction[:800])
    assert_allclose(jax.grad(loss)(y) @ direction, slope(loss, y, direction), rtol=1e-6)
