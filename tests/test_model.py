"""What follows from a model, against SciPy, statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_acovf, arma_pacf

import jaxspec
from jaxspec import ARModel, Status
from tests.support import AR2, AR4, FREQS, X, complex_noise, decibels_apart, pair, slope

B = np.array(AR4) / 1.5
MODEL = ARModel.from_coefficients(B)
POLE = 0.8 * np.exp(-0.9j)
COMPLEX = ARModel.from_coefficients(np.poly([POLE, 0.5j]))


def test_coefficients_and_responses():
    assert_allclose(MODEL.polynomial, AR4)
    assert_allclose(MODEL.predictor, -np.array(AR4[1:]))
    assert_allclose(MODEL.innovation_variance, 2.25)
    assert_allclose(MODEL.reflection, -arma_pacf(AR4, [1], 5)[1:])
    assert_allclose(np.sort_complex(MODEL.poles), np.sort_complex(np.roots(AR4)))
    assert_allclose(MODEL.impulse_response(50), signal.lfilter([1], B, np.eye(50)[0]))
    assert_allclose(MODEL.frequency_response(FREQS * 8, 8), signal.freqz([1], B, FREQS, fs=1)[1])
    for lags in (2, 40):
        assert_allclose(MODEL.autocovariance(lags), arma_acovf(AR4, [1], lags + 1, 2.25))
    assert ARModel.from_coefficients([1, -1.1]).status == Status.NOT_MINIMUM_PHASE


@pytest.mark.parametrize("length", [1, 4, 30])
def test_whitening_and_likelihood_are_exact(length):
    y, covariance = X[:length], linalg.toeplitz(arma_acovf(AR4, [1], length, 2.25))
    assert_allclose(MODEL.whiten(y), np.linalg.solve(np.linalg.cholesky(covariance), y))
    assert_allclose(MODEL.log_likelihood(y), stats.multivariate_normal(cov=covariance).logpdf(y))


def test_a_complex_model():
    lags = np.fft.ifft(np.abs(np.fft.fft(COMPLEX.b, 4096)) ** -2)[:12]
    y, covariance = complex_noise(12), linalg.toeplitz(lags)
    density = -np.linalg.slogdet(np.pi * covariance)[1] - y.conj() @ np.linalg.solve(covariance, y)
    assert_allclose(COMPLEX.autocovariance(11), lags, atol=1e-12)
    assert_allclose(COMPLEX.log_likelihood(y), density.real)
    assert_allclose(COMPLEX.band_power(-0.5, 0.5), lags[0].real)
    key = jax.random.key(0)
    assert_allclose(COMPLEX.whiten(COMPLEX.simulate(key, 9)), jax.random.normal(key, 9, complex))


def test_simulation_is_stationary_from_the_first_sample():
    y = ARModel.from_coefficients(np.tile(B, (20_000, 1))).simulate(jax.random.key(0), 8)
    expected = linalg.toeplitz(arma_acovf(AR4, [1], 8, 2.25))
    assert_allclose(np.cov(y.T), expected, atol=0.04 * expected[0, 0])


def test_fit_simulate_and_fit_again():
    model = jaxspec.fit(X + 7)
    again = jaxspec.fit(model.simulate(jax.random.key(0), 20_000), order=64)
    assert decibels_apart(again.spectrum(FREQS), model.spectrum(FREQS)) < 0.2
    assert_allclose(again.offset, 7, atol=0.1)
    assert_allclose(again.polynomial[:3], AR2, atol=0.06)


def test_forecast_matches_statsmodels():
    theirs = ARIMA(X, order=(4, 0, 0), trend="n").filter([*MODEL.predictor, 2.25]).get_forecast(20)
    mean, low, high = MODEL.forecast(X, 20, level=0.8)
    assert_allclose(mean, theirs.predicted_mean, rtol=1e-6)
    assert_allclose(np.c_[low, high], theirs.conf_int(alpha=0.2), rtol=1e-6)


def test_a_short_history_gives_the_forecast_of_its_autocovariances():
    lags = arma_acovf(AR4, [1], 3, 2.25)
    assert_allclose(
        MODEL.forecast(X[:2], 1).mean, linalg.solve_toeplitz(lags[:2], lags[1:]) @ X[1::-1]
    )


def test_forecast_restores_the_trend():
    y = X + 50 + 0.2 * np.arange(1000)
    model = jaxspec.fit(y, detrend="linear", kernel="di", order=8)
    mean = model.forecast(y, 100).mean
    assert_allclose(mean[-1], np.polyval(np.polyfit(np.arange(1000), y, 1), 1099))
    assert_allclose(model.forecast(y[900:], 100, start=900).mean, mean)
    assert_allclose(np.std(model.whiten(y)), 1, atol=0.02)


def test_methods_are_differentiable_and_compile():
    @jax.jit
    def loss(b):
        model = ARModel.from_coefficients(b)
        drawn = model.simulate(jax.random.key(0), 9)
        parts = [model.whiten(X[:9]), drawn, model.forecast(X, 3).high, model.autocovariance(5)]
        return model.log_likelihood(X[:50]) + model.band_power(0.1, 0.2) + sum(map(jnp.sum, parts))

    b = np.array([1.2, -0.7, 0.4, 0.0])
    assert_allclose(jax.grad(loss)(b), [slope(loss, b, e) for e in np.eye(4)], rtol=1e-6)


@pytest.mark.parametrize("distance", [1e-3, 1e-6, 1e-9])
def test_peaks_and_band_power_narrower_than_any_grid(distance):
    b = np.convolve(pair(1 - distance, 2 * np.pi * 0.1234), pair(0.9, 2 * np.pi * 0.35))
    model, poles = ARModel.from_coefficients(b), np.roots(b)
    shares = [
        (p**3 / np.prod(p - np.delete(poles, i)) / np.prod(1 - p * poles)).real
        for i, p in enumerate(poles)
    ]
    frequency, width, power = model.peaks(fs=10)
    assert_allclose(frequency, [1.234, 3.5], atol=0.05)
    assert abs(frequency[0] - 1.234) < distance
    assert_allclose(width[0], 10 * distance / np.pi, rtol=2e-3)
    assert_allclose([power.sum(), model.band_power(0, 0.5)], sum(shares), rtol=1e-5)
    assert_allclose([power[0], model.band_power(1, 2, fs=10)], 2 * max(shares), rtol=0.01)


@pytest.mark.parametrize(("pole", "frequency"), [(0.9, 0.0), (-0.9, 0.5), (POLE, -0.9 / 2 / np.pi)])
def test_a_single_pole_has_one_peak_even_at_an_edge(pole, frequency):
    found = ARModel.from_coefficients([1, -pole]).peaks()
    assert_allclose(found.frequency, [frequency], atol=1e-9)
    assert_allclose(found.power, 1 / (1 - abs(pole) ** 2))
    assert_allclose(found.width, np.arccos(1 - (1 - abs(pole)) ** 2 / (2 * abs(pole))) / np.pi)


def test_white_noise_has_no_peak():
    assert ARModel.from_coefficients([2.0, 0.0]).peaks().frequency.size == 0


def test_summary_and_plot():
    model, ax = jaxspec.fit(X), Figure().subplots()
    assert "kernel" in str(model)
    assert f" {model.peaks().frequency[0]:.2f} " in str(model)
    assert "rounding" not in str(model)
    assert "rounding" in str(jaxspec.fit(np.arange(1000) % 2))
    assert model.plot(ax, fs=10, color="red") is ax
    f, level = ax.lines[0].get_data()
    assert_allclose(level, 10 * np.log10(2 * model.spectrum(f, 10)), atol=1e-3)
    assert len(ax.collections) == 1
    assert len(MODEL.plot(Figure().subplots()).collections) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.spectrum(FREQS, fs=-1), "fs must be positive"),
        (lambda: MODEL.band_power(0.3, 0.7), "Nyquist"),
        (lambda: MODEL.forecast(X, 5, level=90), "level must be between 0 and 1"),
        (lambda: ARModel.from_coefficients([B, B]).peaks(), r"model\[i\]"),
        (lambda: ARModel.from_coefficients([B, B]).whiten([X] * 3), "do not match"),
        (lambda: jaxspec.fit(0 * X).peaks(), "constant"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
