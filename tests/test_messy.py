"""Records as they come: scattered gaps, glitches, dates with holes, and short segments."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import jaxspec
from jaxspec import Status
from tests.support import (
    AR2,
    AR4,
    FREQS,
    X,
    arma,
    complex_noise,
    decibels_apart,
    example,
    pair,
    true_spectrum,
)

T = np.arange(1000)
NOISE = arma([1], [1], 1000, 1)
ROWS = 16  # one size of batch, so that these tests share their compiled code
DAY = 86_400


def holed(y, share, seed=0):
    return np.where(np.random.default_rng(seed).random(np.shape(y)) < share, np.nan, y)


@pytest.mark.parametrize("share", [0.2, 0.3])
def test_scattered_gaps_keep_the_order_and_the_cycles(share):
    y = holed(np.sin(2 * np.pi * T / 24) + 0.5 * np.sin(2 * np.pi * T / 12) + 0.5 * NOISE, share)
    model = jaxspec.fit(y, missing="gaps")
    assert (model.status, model.order_used) == (Status.OK, 256)
    assert_allclose(1 / model.peaks().frequency[:2], [24, 12], rtol=0.02)
    assert_array_equal(jaxspec.fit(y, missing="gaps").b, model.b)
    assert "filled in" in model.summary()


LONG = np.arange(20_000)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["trend", "lines", "complex"])
def test_a_few_gaps_anywhere_in_a_long_record_change_nothing(kind):
    noise, angles = arma([1], AR2, len(LONG)), np.random.default_rng(0).uniform(0, 3, 60)
    y = {
        "trend": 5 + LONG / 10 + noise,
        "lines": np.sin(np.outer(angles, LONG)).sum(0) + 1e-3 * noise,
        "complex": 30 * np.exp(1j * LONG) + noise + complex_noise(len(LONG)),
    }[kind]
    holed = np.stack([y, y, y, y])
    holed[0, 9000:9012] = holed[1, [0, 1, 100, 7000]] = np.nan
    holed[1:3, -1] = np.nan  # which only makes a record shorter
    model = jaxspec.fit(holed, order=600, missing="gaps", detrend="linear")
    spectra, powers = model.continuum(FREQS), model.band_power(0, 0.5)
    assert_allclose(powers, powers[-1], rtol=0.01)
    assert np.isnan(holed).sum() == 18
    assert decibels_apart(spectra[:2], spectra[:1:-1]).max() < 0.05


@pytest.mark.slow
def test_a_few_gaps_get_the_fit_that_jit_gives_and_a_record_with_no_model_its_status():
    y = np.where(np.isin(LONG, [0, 100, 7000, 7002]), np.nan, arma([1], AR2, len(LONG)))
    fit = functools.partial(jaxspec.fit, order=600, missing="gaps", detrend="linear")
    model, traced = fit(y), jax.jit(fit)(y)
    assert "0.02% of the samples were filled in" in model.summary()
    assert_allclose(model.b, traced.b, atol=1e-9)
    assert_allclose([model.offset, model.df], [traced.offset, traced.df], atol=1e-7)
    assert fit(0 * y + 0.1).status == Status.CONSTANT


def test_regular_gaps_leave_no_false_lines():
    y = np.sin(2 * np.pi * T / 12) + 0.3 * NOISE
    for missing in (T % 4 == 3, T % 3 == 0, T % 7 > 4, T % 24 > 15):
        model = jaxspec.fit(np.where(missing, np.nan, y), missing="gaps")
        assert_allclose(1 / model.peaks().frequency, [12], rtol=0.01)


@pytest.mark.parametrize(("share", "limit"), [(0.1, 1.2), (0.3, 1.6)])
@pytest.mark.slow
def test_scattered_gaps_cost_little_and_the_band_knows(share, limit):
    ratios, covered = [], []
    for ma, ar in [
        (pair(0.85, 0.52), pair(0.98, 0.482)),
        ([1], AR4),
        ([1], [1, -0.95]),
        ([1, 0.8], AR2),
    ]:
        y, truth = arma(ma, ar, (ROWS, 1000)), true_spectrum(ma, ar)
        whole, model = jaxspec.fit(y), jaxspec.fit(holed(y, share), missing="gaps")
        errors = [decibels_apart(m.spectrum(FREQS), truth).mean() for m in (model, whole)]
        low, high = model.band(FREQS)
        ratios.append(errors[0] / errors[1])
        covered.append(np.mean((low < truth) & (truth < high)))
    assert np.mean(ratios) < limit
    assert 0.85 < np.mean(covered) < 0.99


@pytest.mark.slow
def test_each_record_of_a_batch_gets_its_own_treatment():
    y = np.tile(X, (ROWS, 1))
    y[1], y[2, 300:600], y[3], y[4, ::2] = holed(X, 0.1), np.nan, 1, np.nan
    y[5] = holed(np.where(abs(T - 500) < 100, np.nan, np.sin(T) + 1e-3 * NOISE), 0.1)
    model = jaxspec.fit(y, missing="gaps")
    assert list(model.status[:6].name) == ["OK"] * 3 + ["CONSTANT", "TOO_FEW_SAMPLES", "OK"]
    assert_allclose(model.b[0], jaxspec.fit(X).b, atol=1e-9)
    assert_allclose(model.b[1], jaxspec.fit(y[1], missing="gaps").b, atol=1e-6)
    assert "filled" not in model[2].summary()  # a long gap is left to whole windows
    assert_allclose(model.innovation_variance[5], 1e-6, rtol=0.5)


def test_long_gaps_stay_open_and_get_the_fit_that_jit_gives():
    y = np.where((T < 3) | (abs(T - 300) < 40), np.nan, X)
    options = {"order": 20, "missing": "gaps", "detrend": "linear"}
    traced = jax.jit(lambda y: jaxspec.fit(y, **options))(y)
    model = jaxspec.fit(y, **options)
    assert model.status == traced.status == Status.OK
    assert "filled" not in traced.summary()
    assert_allclose(model.b, traced.b, atol=1e-9)
    assert_allclose(model.band(FREQS), traced.band(FREQS), rtol=1e-7)
    assert_allclose([model.offset, model.slope], [traced.offset, traced.slope], atol=1e-9)


def test_a_glitch_is_named_and_can_be_fitted_across():
    y, clean = X + 300 * (T == 400), jaxspec.psd(X)[1]
    with pytest.warns(RuntimeWarning, match='sample 400;.*outliers="gaps"') as caught:
        assert decibels_apart(jaxspec.psd(y)[1], clean) > 15
    assert caught[0].filename == __file__
    for options in {"outliers": "gaps"}, {"average": "median"}:
        with pytest.warns(UserWarning, match="outliers.*: sample 400$"):
            assert decibels_apart(jaxspec.psd(y, **options)[1], clean) < 0.2
    with pytest.warns(RuntimeWarning, match=r"row 1 \(sample 400\)"):
        jaxspec.psd([X, y])


def test_a_glitch_is_found_in_any_piece_of_a_long_record():
    y = arma([1], AR2, 130_000)
    y[-9] += 3000
    with pytest.warns(RuntimeWarning, match="sample 129991;"):
        jaxspec.psd(y, order=20)


def test_no_warning_for_pulses_that_the_model_predicts_or_for_heavy_tails():
    tails = signal.lfilter([1], AR2, np.random.default_rng(0).standard_t(5, 1000))
    assert np.isfinite(jaxspec.psd([(T % 100 == 7) + 0.02 * NOISE, tails])[1]).all()


@pytest.mark.slow
def test_outliers_of_many_kinds_are_found_and_clean_records_are_left():
    y, rng = (
        np.concatenate([arma([1], AR4, (4, 1000)), example((ROWS - 4, 1000))]),
        np.random.default_rng(0),
    )
    glitches = np.zeros(y.shape)
    glitches[0, [0, 500, 999]] = 14, 2, -14  # the record's deviation is 28
    glitches[1, [200, 201, 700]] = 40, -40, 1e30
    glitches[2, 300:310] = 900
    glitches[4, rng.choice(1000, 30, replace=False)] = rng.choice([-1, 1], 30) * rng.uniform(
        15, 99, 30
    )
    glitches[5, 100::200] = 50
    glitches[6, 333] = 30
    given = y + glitches
    given[6] = np.where(T == 333, given[6], holed(y[6], 0.2))
    model = jaxspec.fit(given, outliers="gaps", missing="gaps")
    taken = np.asarray(model.outliers)
    assert taken[glitches != 0].all()
    assert taken[glitches == 0].sum() <= 3
    assert decibels_apart(model.spectrum(FREQS), jaxspec.fit(y).spectrum(FREQS)).max() < 1
    assert_allclose(model.b[~taken.any(1)], jaxspec.fit(y).b[~taken.any(1)], atol=1e-9)
    assert jaxspec.fit(given, outliers="gaps").status[6] == Status.NON_FINITE


def test_times_outliers_and_gaps_under_jit_for_the_papers_estimator_too():
    times = np.delete(T[:200], [50, 51, 120])[::-1] / 4
    y = X[:197] + 99 * (T[:197] == 20)
    options = {"order": 4, "kernel": jaxspec.kernels.DI(), "fixed": True}
    model = jax.jit(lambda y: jaxspec.fit(y, times=times, outliers="gaps", **options))(y)
    placed = np.full(200, np.nan)
    placed[(4 * times).astype(int)] = np.where(T[:197] == 20, np.nan, y)
    assert_allclose(model.b, jaxspec.fit(placed, missing="gaps", **options).b)
    assert (model.fs, list(np.flatnonzero(model.outliers))) == (4, [20])
    assert_allclose(model.spectrum(0.5), model.spectrum(0.125, fs=1.0) / 4)


def test_weekdays_keep_their_cycle(tmp_path):
    days = pd.date_range("2020-01-06", periods=1000)
    series = pd.Series(np.sin(2 * np.pi * T / 28) + 0.5 * NOISE, days)[
        (days.day_of_week < 5) | (T == 999)
    ]
    like_xarray = type("DataArray", (np.ndarray,), {"dims": ("t",), "indexes": {"t": series.index}})
    for x in series, series.to_numpy().view(like_xarray):
        with pytest.warns(UserWarning, match="not evenly spaced.*times=") as caught:
            jaxspec.psd(x)
        assert caught[0].filename == __file__
    f, density = jaxspec.psd(series[::-1], times=series.index[::-1])
    assert_allclose(1 / f[density.argmax()], 28 * DAY, rtol=0.01)
    jaxspec.fit(series, times=series.index, outliers="gaps").save(tmp_path / "model")
    model = jaxspec.load(tmp_path / "model")
    assert_allclose(1 / model.peaks().frequency[0], 28 * DAY, rtol=0.01)
    assert model.outliers.shape == series.shape
    assert " days" in str(model)
    with pytest.raises(ValueError, match="leave fs out"):
        jaxspec.psd(series, 1.0, times=series.index)


def test_a_spectrogram_takes_times():
    ours = jaxspec.spectrogram(X[::-1], times=T[::-1] / 8, nperseg=500)
    for found, expected in zip(ours, jaxspec.spectrogram(X, 8.0, nperseg=500), strict=True):
        assert_allclose(found, expected)


@pytest.mark.parametrize("offsets", [0, 50])
@pytest.mark.parametrize("ar", [[1, -0.9], AR4], ids=["red", "wide range"])
@pytest.mark.parametrize("detrend", ["constant", "linear"])
def test_pooled_segments_have_no_notch_at_zero(offsets, ar, detrend):
    y = arma([1], ar, (200, 64)) + offsets * NOISE[:200, None]
    model = jaxspec.fit(y, pool=True, detrend=detrend)
    assert np.abs(10 * np.log10(model.spectrum(FREQS) / true_spectrum([1], ar))).max() < 1.5
    assert (0 in model.peaks().frequency) == (len(ar) == 2)
    assert len(model.peaks().frequency) == len(ar) // 2
    assert_allclose(model.offset + 31.5 * model.slope, y.mean())
