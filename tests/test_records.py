"""Gaps, segments, complex data and real records."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels import datasets

import jaxspec
from jaxspec import Status, kernels
from tests.support import (
    AR2,
    FREQS,
    X,
    arma,
    complex_noise,
    decibels_apart,
    largest_root,
    true_spectrum,
)

FLAT = {"kernel": kernels.DI(np.inf, 0.9), "fixed": True, "detrend": False}


def slow_burg(pieces, order):
    """Burg's polynomial, summing over the windows that lie within a piece."""
    a = np.ones(1)
    for m in range(1, order + 1):
        windows = np.array([p[t - m : t + 1] for p in pieces for t in range(m, len(p))])
        forward, backward = windows[:, :0:-1] @ a, windows[:, :-1] @ a.conj()
        k = -2 * np.vdot(backward, forward) / np.sum(np.abs(forward) ** 2 + np.abs(backward) ** 2)
        a = np.r_[a, 0] + k * np.r_[a, 0][::-1].conj()
    return a


def test_gaps_and_segments_use_whole_windows_only():
    y = X[:300] + complex_noise(300)
    pieces, gappy = [y[:90], y[100:220], y[221:]], y.copy()
    gappy[90:100] = gappy[220] = np.nan
    expected = slow_burg(pieces, 5)
    assert_allclose(jaxspec.fit(gappy, order=5, missing="gaps", **FLAT).polynomial, expected)
    assert_allclose(jaxspec.fit(pieces, order=5, pool=True, **FLAT).polynomial, expected)
    pieces[0][3] = np.nan
    assert jaxspec.fit(pieces, order=5, pool=True, **FLAT).status == Status.NON_FINITE


def test_a_gap_raises_unless_asked_for():
    hidden = (np.arange(1000) >= 400) & (np.arange(1000) < 450)
    for y in (np.where(hidden, np.nan, X), np.ma.array(X + 1e6 * hidden, mask=hidden)):
        with pytest.raises(ValueError, match=r'index 400.*missing="gaps"'):
            jaxspec.psd(y)
        assert decibels_apart(jaxspec.psd(y, missing="gaps")[1], jaxspec.psd(X)[1]) < 0.3
    assert_allclose(jaxspec.psd(X, missing="gaps")[1], jaxspec.psd(X)[1], rtol=1e-9)


def test_gaps_that_are_too_many_to_fill_lower_the_order_and_say_so():
    y = np.where(np.arange(1000) % 100 < 20, X, np.nan)
    model = jaxspec.fit(y, missing="gaps")
    assert model.ok
    assert model.status == Status.ORDER_LOWERED
    assert 4 <= model.order_used < 20
    assert not model.b[model.order_used + 1 :].any()
    assert decibels_apart(model.spectrum(FREQS), true_spectrum([1], AR2)) < 1.5
    with pytest.warns(RuntimeWarning, match="lowered from 256"):
        jaxspec.psd(y, missing="gaps")


@pytest.mark.parametrize("missing", [slice(200, None), slice(200, -1), slice(800)])
def test_one_stretch_that_is_shorter_than_the_order_gets_its_spectrum(missing):
    y = X.copy()
    y[missing] = np.nan
    model = jaxspec.fit(y, missing="gaps")
    assert model.ok
    assert decibels_apart(model.spectrum(FREQS), true_spectrum([1], AR2)) < 1.5


@pytest.mark.parametrize("missing", [slice(None), slice(None, None, 2)])
def test_gaps_that_leave_no_neighbours(missing):
    y = X.copy()
    y[missing] = np.nan
    assert jaxspec.fit(y, missing="gaps").status == Status.TOO_FEW_SAMPLES


def test_pooled_epochs_beat_one_epoch_whatever_their_means():
    epochs = arma([1], AR2, (2, 40, 50)) + 10 * np.arange(40)[:, None]
    pooled = jaxspec.fit(epochs, pool=True, order=8)
    assert pooled.shape == (2,)
    assert decibels_apart(pooled.spectrum(FREQS), true_spectrum([1], AR2)).max() < 0.5
    f, density = jaxspec.psd(epochs, pool=True, order=8, return_onesided=False, bins="sample")
    assert_allclose(density, pooled.spectrum(f))


def test_sunspots():
    model = jaxspec.fit(datasets.sunspots.load_pandas().data.SUNACTIVITY)
    assert 10 < 1 / model.peaks().frequency[0] < 11.5


@pytest.mark.slow
def test_mauna_loa_carbon_dioxide():
    weekly = datasets.co2.load_pandas().data.co2
    model = jaxspec.fit(weekly, missing="gaps", detrend="linear")
    found = model.peaks(365.25 / 7).frequency
    assert weekly.isna().sum() == 59
    assert model.ok
    assert_allclose(found[found > 0.5][:2], [1, 2], atol=0.005)


def test_marples_complex_lines():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import spectrum
    model = jaxspec.fit(spectrum.marple_data)
    found = model.peaks().frequency
    assert largest_root(model.b) < 1
    for line in (-0.15, 0.10, 0.20, 0.21):
        assert np.abs(found - line).min() < 0.005


@pytest.mark.slow
def test_close_tidal_lines():
    freqs = np.array([0.9295, 1.0027, 1.8960, 1.9323, 2.0, 3.8645, 3.9323])
    heights = np.array([0.09, 0.07, 0.07, 0.38, 0.25, 0.06, 0.03])
    y = heights @ np.sin(2 * np.pi * freqs[:, None] * np.arange(8760) / 24 + np.arange(7)[:, None])
    y += 0.04 * arma([1], [1, -0.95], 8760)
    y[[700, 701, 4000, 7000]] = np.nan
    found = jaxspec.fit(y, missing="gaps").peaks(24).frequency
    assert np.abs(freqs[:, None] - found).min(1).max() < 0.005


@pytest.mark.slow
def test_gaps_and_segments_keep_the_long_lags():
    t = np.arange(1000)
    y = X + 0.7 * np.sin(2 * np.pi * 0.03 * t)
    gappy = np.where((t % 250 > 244), np.nan, y)
    for model in jaxspec.fit(gappy, missing="gaps"), jaxspec.fit([y[:300], y[300:]], pool=True):
        assert model.status == Status.OK
        assert not model.b[model.order_used + 1 :].any()
        assert np.abs(model.peaks().frequency - 0.03).min() < 0.002
