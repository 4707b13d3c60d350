"""Burg's recursion in its forms, and the numerics beneath it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats
from statsmodels.tsa.api import VAR
from statsmodels.tsa.stattools import pacf_burg

from jaxspec import ARModel, blocks
from jaxspec.burg import coefficients
from jaxspec.burg.fast import loaded_reflection
from jaxspec.burg.recursion import burg_reflection
from jaxspec.channels import burg, record, time_domain
from jaxspec.incomplete import conditional
from jaxspec.inputs import gaps
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.model import bins
from jaxspec.numerics import fourier
from tests.support import AR4, arma, complex_noise
from tests.systems import CHAIN, NOISE, var


def test_the_default_starts_from_the_tapered_burg_of_its_manual():
    """A mean under a smooth ramp, and a trapezoid on the windows of the first 8 stages."""
    y, order = arma([1], AR4, 900) + 30 * np.sin(np.arange(900)), 40
    centres = np.arange(900) + 0.5
    mean = np.average(y, weights=stats.beta.cdf(np.minimum(centres, centres[::-1]) / 120, 7, 7))
    f, b, expected = y[1:] - mean, y[:-1] - mean, []
    for m in range(order):
        place = np.arange(len(f)) + 0.5
        w = np.minimum(np.minimum(place, place[::-1]) / 21, 1) if m < 8 else np.ones(len(f))
        expected.append(k := -2 * (w @ (f * b)) / (w @ (f * f + b * b)))
        f, b = (f + k * b)[1:], (b + k * f)[:-1]
    options = RecordOptions(order, "burg", "constant", False)
    found = jax.jit(coefficients.estimate, static_argnums=0)(options, y[None])
    assert_allclose(found.scaling.offset, mean)
    assert_allclose(found.reflection, expected, atol=1e-7)


@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
def test_convolutions_and_correlations_in_pieces_are_scipys(part):
    x, b = part(complex_noise((2, 2, 300_000))), part(complex_noise(50, 1))
    assert_allclose(jax.jit(fourier.convolve)(x[0], b), signal.lfilter(b, 1, x[0]), atol=1e-10)
    sums = jax.jit(fourier.correlations, static_argnums=1)(x, 40)
    expected = sum(signal.correlate(f, g)[299_999:][:40] for f, g in zip(*x, strict=True))
    assert_allclose(sums[0, 1], expected, atol=1e-8)


def test_the_conditional_mean_and_draws_are_those_of_the_dense_formulas():
    k, length = 0.6 * complex_noise(20) / np.arange(1, 21), 50
    model = ARModel.from_coefficients(blocks.step_up(k))
    q = np.linalg.inv(linalg.toeplitz(model.autocovariance(length - 1)))
    missing = np.isin(np.arange(length), [0, 3, 4, 5, 17, 30, 31, 49])
    y, unknowns = (
        complex_noise(length, 1),
        np.c_[np.eye(length)[:, missing], np.ones(length), np.arange(length)],
    )
    covariance = unknowns @ np.linalg.solve(unknowns.T @ q @ unknowns, unknowns.T)
    assert_allclose(
        conditional.entries(np.asarray(model.b), *np.ogrid[:50, :50], 50), q, atol=1e-12
    )

    # Nine samples of padding must change nothing.
    many, flags = (np.tile(np.pad(x, (0, 9)), (2000, 1)) for x in (y, missing))

    @jax.jit
    def solve(k):
        return conditional.mean_and_draw(0, k, many, conditional.Places.of(flags, 20), 50, "linear")

    change, draws = solve(k)[0][..., :50]
    assert_allclose(change[0], -covariance @ q @ y, atol=1e-3)
    assert_allclose(draws.T @ draws.conj() / 2000, covariance, atol=0.08 * abs(covariance).max())


def test_long_segments_by_correlations_are_those_of_the_samples():
    y = arma([1], AR4, (2, 40_000))
    fast = jax.jit(loaded_reflection, static_argnums=1)
    assert_allclose(fast(y, 130), jax.jit(burg_reflection, static_argnums=1)(y, 130), atol=1e-7)
    seen = np.ones(y.shape, bool)
    seen[0, 5000:5100] = False
    runs = gaps.run_lengths(seen)
    assert_allclose(fast(y * seen, 130, runs), burg_reflection(y * seen, 130, runs), atol=1e-3)
    assert_allclose(fast(y[:1], 130), -pacf_burg(y[0], 130, demean=False)[0][1:], atol=1e-7)


def test_without_shrinkage_it_is_least_squares_on_a_long_record():
    @jax.jit
    def plain(y):
        ready = record.prepare(y[:, None], 4, "constant", False)
        b = burg.polynomial(burg.burg(ready, 4).lattice) / ready.scaling.scale
        return time_domain.predictor(b), time_domain.innovation_covariance(b)

    y = var(CHAIN, NOISE, 40_000)
    (coefs, covariance), peer = plain(y), VAR(y.T).fit(4)
    assert_allclose(coefs, peer.coefs, atol=2e-3)  # their own sampling error is about 1e-2
    assert_allclose(covariance, peer.sigma_u, atol=4e-3)


@pytest.mark.parametrize("nfft", [1, 2, 7, 64, 1001])
@pytest.mark.parametrize("pole", [0.5, -0.999, (1 - 1e-9) * np.exp(-2j)])
def test_the_bins_of_one_pole_are_those_of_the_closed_form(pole, nfft):
    """The integral of Poisson's kernel is ω + 2 arg(1 − p / z)."""
    f, density = bins.on_grid(np.array([1, -pole]), 1.0, bins.Bins(nfft, False))
    turn = [np.angle(1 - pole * np.exp(-2j * np.pi * (f + x / nfft))) for x in (-0.5, 0.5)]
    area = (1 / nfft + (turn[1] - turn[0]) / np.pi) / (1 - abs(pole) ** 2)
    assert_allclose(density / nfft, area, rtol=1e-5, atol=1e-7)
