"""The lattice estimator: its steps against the formulas, its accuracy, and its model."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, special, stats
from statsmodels.tsa.stattools import levinson_durbin_pacf

import jaxspec
from jaxspec import ARModel, Status, blocks
from tests import backgrounds
from tests.hard import KINDS, exact_variance, hard_records, variance_in_parts
from tests.support import (
    AR2,
    AR4,
    FREQS,
    X,
    arma,
    complex_noise,
    decibels_apart,
    largest_root,
    pair,
    slow,
    true_spectrum,
)

BATCH, LONG = (64, 500), (32, 7680)


def drawn(density, shape=LONG):
    rng = np.random.default_rng(0)
    return np.array([backgrounds.drawn(density, shape[1], rng) for _ in range(shape[0])])


def test_step_up_is_that_of_statsmodels():
    k = np.array([-0.7, 0.4, 0.2])
    predictor, correlations = levinson_durbin_pacf(np.r_[1, -k])
    model = ARModel.from_coefficients(blocks.step_up(k, 9.0))
    assert_allclose(model.predictor, predictor)
    assert_allclose(model.autocovariance(3), 9 * correlations)


def test_the_blocks_make_the_fit_but_for_its_taper():
    y = X - X.mean()
    k = blocks.shrink_reflection(blocks.burg_reflection(y, 256), len(y))
    model, by_blocks = jaxspec.fit(X), ARModel.from_coefficients(blocks.step_up(k, y.var()))
    assert model.kernel == "lattice"
    error = decibels_apart(model.spectrum(FREQS), true_spectrum([1], AR2))
    assert decibels_apart(by_blocks.spectrum(FREQS), model.spectrum(FREQS)) < error / 3
    assert_allclose(blocks.step_up(model.reflection, y.var()), model.b, atol=1e-10)
    assert_allclose(ARModel.from_coefficients(model.b).reflection, model.reflection, atol=1e-12)
    assert_allclose(jaxspec.fit(X, kernel="lattice").b, model.b)


@pytest.mark.parametrize(
    ("k", "samples", "message"),
    [
        ([0.5, 1.0], 9, "below one"),
        ([0.5, 0.1], 2, "above 2"),
        ([[0.5]], 9, "vmap"),
        ([], 9, "least 1"),
    ],
)
def test_wrong_coefficients_name_the_cause(k, samples, message):
    with pytest.raises(ValueError, match=message):
        blocks.shrink_reflection(k, samples)


def test_the_highest_order_can_be_asked_for():
    y = jax.ShapeDtypeStruct((70_000,), float)
    assert jax.eval_shape(lambda y: jaxspec.fit(y, order=65_536).b, y).shape == (65_537,)


@pytest.mark.parametrize(("samples", "order"), [(4, None), (20, 19)])
def test_the_shortest_record_and_the_longest_order(samples, order):
    model = jaxspec.fit(X[:samples], order=order)
    assert model.status == Status.OK
    assert_allclose(exact_variance(model.b[None]), X[:samples].var())
    assert np.isfinite([model.df, model.objective, *model.band(0.1)]).all()


@pytest.mark.parametrize(
    ("ma", "ar", "limit"),
    [
        ([1], [1], 1.15),
        ([1], AR4, 1.1),
        (pair(0.95, 1.0), [1], 0.7),
        (pair(0.85, 0.52), pair(0.98, 0.482), 0.75),
        (np.r_[1, np.zeros(19), 0.5], [1], 0.9),
    ],
    ids=["white", "AR(4)", "notch", "example", "echo"],
)
@pytest.mark.slow
def test_accuracy_beside_burg_and_coverage(ma, ar, limit):
    y, truth = arma(ma, ar, (256, 500)), true_spectrum(ma, ar)
    model = jaxspec.fit(y)
    peers = [
        jaxspec.baselines.max_entropy(y, max_order=96, min_order=0, criterion=name, lags="burg")
        for name in ("bic", "cic")
    ]
    ours, *theirs = (decibels_apart(m.spectrum(FREQS), truth).mean() for m in (model, *peers))
    assert ours < limit * min(theirs)
    bands = [np.array(model.band(FREQS, level)) for level in (0.5, 0.9)]
    half, most = (np.mean((low <= truth) & (truth <= high)) for low, high in bands)
    assert most > 0.8
    if len(ma) + len(ar) > 2:
        assert 0.42 < half < 0.68
        assert most < 0.98
    else:
        # White noise is fitted flat, while the band allows for faint structure. So it covers too
        # much, and is held to the exact interval of a variance.
        exact = np.log(np.divide(*stats.chi2.ppf([0.75, 0.25], 499)))
        assert exact < np.mean(np.log(bands[0][1] / bands[0][0])) < 2.75 * exact


@pytest.mark.slow
def test_a_range_of_120_db():
    ar = np.poly(0.76 * np.ones(7))
    model = jaxspec.fit(arma([1], ar, BATCH), detrend=False)
    assert model.ok.all()
    assert decibels_apart(model.spectrum(FREQS), true_spectrum([1], ar)).mean() < 1.2


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.slow
def test_hard_records_are_ok_and_right(dtype):
    y = np.concatenate([hard_records(kind, 40, 500, dtype=dtype) for kind in KINDS])
    model = jaxspec.fit(y)
    ok = np.asarray(model.ok)
    assert ok.mean() >= (0.99 if dtype == "float64" else 0.4)
    assert (model.status == Status.IMPRECISE)[~ok].all()
    y, found = y[ok].astype(float), variance_in_parts(model)[ok]
    drifts = np.repeat([kind in ("steps", "walk") for kind in KINDS], 40)[ok]
    assert_allclose(found[~drifts], y[~drifts].var(1), rtol=0.1)
    # Those can begin or end as a warm-up does, which is faded out with a fifth of the record.
    bounds = np.array([x.var(1) for x in (y, y[:, 100:], y[:, :-100])])
    assert np.all((0.9 * bounds.min(0) < found) & (found < 1.1 * bounds.max(0)))
    assert np.isclose(found, y.var(1), rtol=0.01, atol=0)[drifts].mean() > 0.95


def test_clean_tones_whose_power_rests_on_rounding_are_flagged():
    y = np.concatenate([hard_records("tones", 358, 500, seed) for seed in (3, 24)])
    ok = np.asarray((model := jaxspec.fit(y)).ok)
    assert ok.mean() > 0.98
    assert_allclose(variance_in_parts(model)[ok], y[ok].var(1), rtol=0.1)


@pytest.mark.slow
def test_a_pole_within_rounding_of_the_circle_is_flagged_or_right():
    t = np.arange(500)
    y = np.cos(np.pi * (1 - np.geomspace(1e-7, 1e-2, 64))[:, None] * t + 1) + 0.1 * np.sin(t)
    model = jaxspec.fit(y)
    ok = np.asarray(model.ok)
    assert ok.mean() > 0.5
    assert_allclose(variance_in_parts(model)[ok], y[ok].var(1), rtol=0.1)


def test_results_do_not_depend_on_units():
    model, scaled = jaxspec.fit(X), jaxspec.fit(1e80 * X)
    assert_allclose(1e80 * scaled.b, model.b, atol=1e-10)
    assert_allclose(scaled.df, model.df)
    assert_allclose(scaled.objective, model.objective + 1000 * np.log(1e80))


def test_the_figures_of_a_fit_mean_what_the_manual_says():
    model = jaxspec.fit(arma([1], [1, -0.8], BATCH))
    assert_allclose(np.median(model.reflection[:, :2], 0), [-0.8, 0], atol=0.03)
    assert 2 < np.median(model.df) < 3  # the gain, one coefficient, and a hedge on the others
    # The log of the innovations' deviation for each sample, and a few nats for one coefficient.
    occam = model.objective - 250 * np.log(model.innovation_variance)
    assert 0 < np.median(occam) < 10


@pytest.mark.parametrize("kind", ["real", slow("complex")])
def test_draws_agree_with_the_band(kind):
    ar, freqs = [1, -0.8 * np.exp(0.7j)] if kind == "complex" else AR2, np.linspace(-0.5, 0.5, 200)
    noise = complex_noise(1000) if kind == "complex" else arma([1], [1], 1000)
    model = jaxspec.fit(signal.lfilter([1], ar, noise) + np.sin(2 * np.arange(1000)))
    draws, (low, high) = (
        model.sample_spectra(jax.random.key(0), freqs, 2000),
        model.band(freqs, 0.8),
    )
    assert abs(np.mean((low < draws) & (draws < high)) - 0.8) < 0.03
    truth, width = true_spectrum([1], ar, freqs), np.log(high / low)
    assert np.mean((low < truth) & (truth < high)) > 0.6
    assert width[np.abs(freqs - 1 / np.pi).argmin()] > 1.5 * np.median(width)  # at the line


def test_a_forecast_needs_no_more_history_than_there_is():
    model = jaxspec.fit(X)
    lags = np.asarray(model.autocovariance(30))
    weights = linalg.solve_toeplitz(lags[:30], lags[1:])
    mean = model.offset + weights @ (X[:-31:-1] - model.offset)
    half = special.ndtri(0.95) * np.sqrt(lags[0] - weights @ lags[1:])
    for y in X[-30:], np.where(np.arange(1000) == 969, np.nan, X):
        assert_allclose(np.ravel(model.forecast(y, 1)), [mean, mean - half, mean + half])
    whole = ARModel.from_coefficients(model.b).forecast(X - model.offset, 9)
    assert_allclose(model.forecast(X, 9), np.array(whole) + model.offset)


def test_poles_of_a_fit():
    model = jaxspec.fit(X[:100])
    assert_allclose(np.abs(model.poles[0]), largest_root(model.b))


@pytest.mark.parametrize("kind", [float, complex])
def test_step_up_at_a_high_order_is_the_plain_recursion(kind):
    k, a = complex_noise(2501) / np.arange(3, 2504) ** 0.6 * (np.arange(2501) < 2400), np.ones(1)
    for x in (k := k if kind is complex else k.real):
        a = np.append(a, 0) + x * np.append(0, a[::-1].conj())
    b = blocks.step_up(k)
    assert_allclose(b / b[0], a, atol=1e-12)
    assert not b[2401:].any()


def test_a_high_passed_record_gets_no_line_at_zero_from_its_mean():
    y = signal.sosfilt(signal.butter(8, 0.1, "high", fs=1, output="sos"), arma([1], [1], 2000))
    with_mean, without = (jaxspec.fit(y[1000:], detrend=x) for x in ("constant", False))
    assert with_mean.band_power(0, 0.002) < 1.5 * without.band_power(0, 0.002)


@pytest.mark.parametrize(
    ("runs", "samples", "knee"),
    [(128, 1000, 0.015), pytest.param(31, 32768, 0.003, marks=pytest.mark.slow)],
)
def test_the_band_holds_flicker_noise_that_rises_from_a_white_floor(runs, samples, knee):
    def density(f):
        return 1 + knee / np.maximum(f, 1 / (8 * samples))

    noise = np.fft.rfft(arma([1], [1], (runs, 8 * samples)))
    y = np.fft.irfft(noise * np.sqrt(density(np.fft.rfftfreq(8 * samples))))[:, :samples]
    f = 3 * 2 ** np.arange(7) / samples
    low, high = jaxspec.fit(y).band(f)
    assert np.mean((low < density(f)) & (density(f) < high), 0).min() > 0.75


def test_a_narrow_notch_is_as_deep_as_in_a_fine_welch_spectrum():
    y = arma(*signal.iirnotch(1 / 8, 16, fs=1), LONG)
    welch = signal.welch(y, nperseg=1024)[1][:, 128] / 2
    assert np.median(jaxspec.fit(y).spectrum(1 / 8)) < np.median(welch) < 0.05


def test_a_weak_narrow_resonance_is_kept():
    """It is 8 dB high and 12 bins wide, which no octave of lags shows alone."""
    y = drawn(lambda f: 1 + 5 / (1 + ((f - 0.2) * LONG[1] / 6) ** 2))
    assert np.mean(jaxspec.fit(y).spectrum(0.2) > 3) > 0.5


@pytest.mark.slow
def test_the_band_allows_for_a_comb_of_weak_resonances():
    y, f = drawn(backgrounds.comb, (31, 32768)), np.linspace(0.055, 0.1, 257)
    low, high = jaxspec.fit(y).band(f)
    assert np.mean((low < backgrounds.comb(f)) & (backgrounds.comb(f) < high)) > 0.65
