"""The exact evidence, Burg lags, the automatic choice and the bands."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, signal, stats
from statsmodels.regression.linear_model import burg
from statsmodels.tsa.stattools import levinson_durbin

import jaxspec
from jaxspec import Status, blocks, kernels
from tests.support import (
    AR4,
    FREQS,
    arma,
    complex_noise,
    decibels_apart,
    example,
    largest_root,
    pair,
    true_spectrum,
)

auto = functools.partial(jaxspec.fit, kernel="auto")


def test_exact_evidence_and_mode_match_numerical_integration():
    lags, count = np.array([1.4, 0.6]), 9
    grid = np.linspace(-4, 4, 1601)
    b = np.stack(np.meshgrid(grid, grid, indexing="ij"), -1)
    quadratic = np.einsum("...i,ij,...j", b, linalg.toeplitz(lags), b)
    likelihood = np.abs(b[..., 0]) ** count * np.exp(-count * quadratic / 2)
    offsets = []
    for kernel in (kernels.DI(1.0, 0.8), kernels.DI(0.3, 0.4), kernels.TC(7.0, 0.6)):
        joint = likelihood * stats.multivariate_normal(cov=kernel.matrix(1)).pdf(b)
        evidence = integrate.trapezoid(integrate.trapezoid(joint, grid), grid)
        offsets.append(blocks.neg_log_marginal_likelihood(lags, kernel, count) + np.log(evidence))
        mode = b[800:][np.unravel_index(joint[800:].argmax(), (801, 1601))]
        assert_allclose(blocks.solve_yule_walker(lags, kernel, count), mode, atol=0.005)
    assert_allclose(offsets, offsets[0], atol=1e-8)


def test_burg_lags_give_the_model_of_statsmodels():
    y = arma([1], AR4, 500)
    lags = blocks.burg_lags(y, 20)
    assert_allclose(lags[0], np.mean(y**2))
    for order in (4, 20):
        predictor = levinson_durbin(np.asarray(lags), order, isacov=True)[1]
        assert_allclose(predictor, burg(y, order, demean=False)[0], atol=1e-7)


@pytest.mark.slow
def test_auto_reports_a_choice_that_suits_each_process():
    processes = [([1], [1]), ([1], [1, -0.95]), ([1], AR4), (pair(0.95, 1.0), [1])]
    for (ma, ar), order, kernel, limit in zip(
        processes, (0, 1, 4, 48), ("di", "di", "di", "boosted"), (0.35, 0.5, 0.75, 1.4), strict=True
    ):
        model = auto(arma(ma, ar, (64, 500)))
        assert model.ok.all()
        assert np.mean((model.order_used == order) & (model.kernel == kernel)) > 0.8
        assert decibels_apart(model.spectrum(FREQS), true_spectrum(ma, ar)).mean() < limit
        assert largest_root(model.b) < 1


@pytest.mark.slow
def test_auto_beats_burg_on_the_example():
    y, truth = example((64, 500)), true_spectrum(np.sqrt(2) * pair(0.85, 0.52), pair(0.98, 0.482))
    peer = jaxspec.baselines.max_entropy(y, criterion="cic", lags="burg")
    ours, theirs = (decibels_apart(m.spectrum(FREQS), truth).mean() for m in (auto(y), peer))
    assert ours < 0.85 * theirs


@pytest.mark.parametrize("unit", [1, 1.0063, np.pi])  # each rounds the samples in its own way
def test_noise_free_lines_stay_minimum_phase_with_their_power(unit):
    rng, t = np.random.default_rng(0), np.arange(500)
    freqs = np.concatenate([[0.1, 0.125, 0.25, 1 / 3], rng.uniform(0.02, 0.48, 60)])[:, None]
    y = np.cos(2 * np.pi * freqs * t + np.r_[np.zeros(4), rng.uniform(0, 6, 60)][:, None])
    y[32:] += 0.3 * np.sin(rng.uniform(0.1, 3, (32, 1)) * t)
    y[4] = (-1.0) ** t
    y *= unit
    model = auto(y)
    assert model.ok.all()
    assert largest_root(model.b) < 1
    assert_allclose(model.autocovariance(0)[:, 0], y.var(1), rtol=0.25)


@pytest.mark.slow
def test_a_range_of_120_db():
    ar = np.poly(0.76 * np.ones(7))
    truth = true_spectrum([1], ar)
    assert truth.max() / truth.min() > 1e12
    model = auto(arma([1], ar, (64, 500)), detrend=False)
    assert model.ok.all()
    assert largest_root(model.b) < 1
    assert decibels_apart(model.spectrum(FREQS), truth).mean() < 1.2


@pytest.mark.parametrize(("ma", "ar"), [([1], AR4), (pair(0.85, 0.52), pair(0.98, 0.482))])
@pytest.mark.slow
def test_bands_cover_the_truth(ma, ar):
    model, truth = auto(arma(ma, ar, (256, 500))), true_spectrum(ma, ar)
    low, high = model.band(FREQS, 0.9)
    assert 0.85 < np.mean((low <= truth) & (truth <= high)) < 0.95


@pytest.mark.slow
def test_complex_bands_cover_the_truth():
    ar, freqs = [1, -0.8 * np.exp(0.7j)], np.linspace(-0.5, 0.5, 64)
    y = signal.lfilter([1], ar, complex_noise((256, 400)))[:, 100:]
    model = jaxspec.fit(y, order=3, kernel=kernels.DI(1e6, 0.9), fixed=True)
    (low, high), truth = model.band(freqs, 0.9), true_spectrum([1], ar, freqs)
    assert 0.87 < np.mean((low <= truth) & (truth <= high)) < 0.93


@pytest.mark.slow
def test_posterior_draws_agree_with_the_band():
    model = auto(arma(pair(0.6, 1.0), [1, -0.5], (64, 500)))[:2]
    draws = model.sample_spectra(jax.random.key(0), 10 * FREQS, 4000, fs=10)
    assert draws.shape == (2, 4000, len(FREQS))
    band = model.band(10 * FREQS, 0.8, fs=10)
    # The band is linear in b and the draws are not, so they differ a little in skew.
    assert_allclose(np.quantile(draws, [0.1, 0.9], axis=1), band, rtol=0.1)
    inside = (band[0][:, None] < draws) & (draws < band[1][:, None])
    assert abs(inside.mean() - 0.8) < 0.01


@pytest.mark.slow
def test_fit_from_the_users_lags():
    y = example(300)
    lags = np.asarray(blocks.burg_lags(y, 10))
    line, unreal = np.cos(0.7 * np.arange(11)), np.r_[1, 0.9, np.zeros(9)]
    model = jaxspec.fit_lags([lags, line, unreal, 0 * lags, np.nan * lags], 300, kernel="di")
    assert list(model.status.name) == ["OK", "OK", "INDEFINITE_LAGS", "CONSTANT", "NON_FINITE"]
    assert_allclose(model.b[0], jaxspec.fit(y, order=10, kernel="di", detrend=False).b, atol=1e-8)
    assert_allclose(model[1].peaks().frequency[0], 0.7 / (2 * np.pi), atol=1e-6)
    assert largest_root(model.b[:2]) < 1
    with pytest.raises(ValueError, match="must exceed the order"):
        jaxspec.fit_lags(lags, 10)


def test_the_diagnostic_says_when_the_order_limits_the_fit():
    t, noise = np.arange(500), arma([1], [1], (64, 500))
    lines = sum(np.sin(2 * np.pi * f * t) for f in (0.1, 0.103, 0.3)) + 0.3 * noise
    assert auto(lines).order_limited.mean() > 0.9
    assert not auto(arma([1], AR4, (64, 500))).order_limited.any()


@pytest.mark.slow
def test_order_2048_resolves_a_long_echo():
    ar = np.r_[1, np.zeros(1999), -0.6]
    model = jaxspec.fit(arma([1], ar, 40_000), order=2048, kernel="di")
    assert model.status == Status.OK
    assert model.minimum_phase
    assert np.argmax(np.abs(model.predictor)) == 1999
    assert 0.45 < model.predictor[1999] < 0.65
