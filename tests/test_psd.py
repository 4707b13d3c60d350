"""`psd` and `spectrogram` on the inputs that users bring."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxspec
from tests.support import AR2, X, arma, complex_noise, decibels_apart, largest_root


@pytest.mark.parametrize("nfft", [256, 1024])
def test_area_is_the_variance_at_any_rate(nfft):
    (f, slow), (g, fast) = (jaxspec.psd(X, fs, nfft=nfft) for fs in (1, 100))
    assert_allclose([np.trapezoid(slow, f), np.trapezoid(fast, g)], X.var(), rtol=0.05)
    assert_allclose(fast, slow / 100)
    assert abs(f[slow.argmax()] - 0.155) < 0.01


def test_level_of_white_noise():
    y = arma([1], [1], 1000)
    assert_allclose(jaxspec.psd(y, 4)[1][1:-1], 0.5, rtol=0.1)
    assert_allclose(jaxspec.psd(y, 4, return_onesided=False)[1], 0.25, rtol=0.1)


@pytest.mark.parametrize("nfft", [1, 2, 7, 16, 255, 256])
@pytest.mark.parametrize("onesided", [True, False])
def test_grid_and_doubling_are_scipys_even_below_the_order(nfft, onesided):
    f, density = jaxspec.psd(X, 10, nfft=nfft, return_onesided=onesided, bins="sample")
    assert np.array_equal(f, signal.welch(X, 10, nperseg=nfft, return_onesided=onesided)[0])
    doubled = onesided & (f > 0) & ~np.isclose(f, 5)
    assert_allclose(density, jaxspec.fit(X).spectrum(f, 10) * np.where(doubled, 2, 1))


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(np.int16),
        lambda x: x.astype(">i4"),
        lambda x: x.astype(np.float32),
        lambda x: x.tolist(),
        lambda x: pd.Series(x, index=np.arange(len(x))[::-1]),
        lambda x: pd.Series(x).astype("Int64"),
        lambda x: x.astype(object),
        np.ma.array,
        jax.numpy.asarray,
    ],
)
def test_containers_and_types_give_the_float_result(convert):
    x = np.round(5000 * X)
    assert np.array_equal(jaxspec.psd(convert(x))[1], jaxspec.psd(x)[1])


def test_offsets_and_trends():
    line = 100 + 0.3 * np.arange(1000)
    assert_allclose(jaxspec.psd(X + 100)[1], jaxspec.psd(X)[1], rtol=1e-8)
    expected = jaxspec.psd(signal.detrend(X), detrend="linear")[1]
    assert_allclose(jaxspec.psd(X + line, detrend="linear")[1], expected, rtol=1e-8)
    assert decibels_apart(expected, jaxspec.psd(signal.detrend(X), detrend=False)[1]) < 0.05
    with pytest.raises(ValueError, match="nothing but its trend"):
        jaxspec.psd(line, detrend="linear")


def test_always_float64():
    expected = jaxspec.psd(X)[1] * 1e-46
    with jax.enable_x64(False):
        _, density = jaxspec.psd((X * 1e-23).astype(np.float32))
        assert jax.numpy.zeros(1).dtype == np.float32
    assert density.dtype == np.float64
    assert_allclose(density, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.ones(1000), {}, "constant"),
        (np.zeros(1000), {}, "constant"),
        (np.ones(1000), {"detrend": False}, "constant"),
        ([], {}, "empty"),
        ([1, 2, 4], {}, "too short"),
        ("signal", {}, "text"),
        (["1", "2", "3", "4", "5"], {}, "text"),
        (pd.Series([1, 2, "x", 4]), {}, "item 2 is text"),
        (np.r_[X[:9], np.inf], {}, "infinity at index 9"),
        (np.r_[X[:9], np.inf], {"missing": "gaps"}, "infinity at index 9"),
        ([X, np.r_[X[:5], np.nan, X[6:]]], {}, "index 5 of row 1"),
        ([1, None, 3, 4, 5], {}, "gap .* index 1"),
        (X, {"fs": 0}, "fs must be positive"),
        (X, {"nfft": 0}, "nfft must be at least 1"),
        (X, {"axis": 1}, "axis must be at most 0"),
        (X, {"ordr": 3}, "'ordr'"),
        (X, {"scaling": "spectrum"}, "peaks"),
    ],
)
def test_errors_name_the_cause(x, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxspec.psd(x, **options)


def test_a_call_written_for_welch():
    with pytest.warns(UserWarning, match="window has no effect"):
        f, _ = jaxspec.psd(X, fs=8, window="hann", nperseg=128, scaling="density")
    assert np.array_equal(f, signal.welch(X, fs=8, nperseg=128)[0])


@pytest.mark.parametrize("axis", [-1, 0])
def test_only_the_bad_row_is_flagged(axis):
    rows = np.stack([X, 0 * X, 1000 * X])
    with pytest.warns(RuntimeWarning, match="^row 1 .*constant"):
        _, density = jaxspec.psd(rows if axis else rows.T, axis=axis)
    own = jaxspec.psd(X)[1]
    assert_allclose(density if axis else density.T, [own, own * np.nan, own * 1e6], rtol=1e-8)


def test_a_noise_free_sine():
    y = np.sin(2 * np.pi * 0.1 * np.arange(100))
    f, density = jaxspec.psd(y, nfft=4096)
    assert np.isfinite(density).all()
    assert abs(f[density.argmax()] - 0.1) < 0.002
    assert largest_root(jaxspec.fit(y).b) < 1


def test_close_lines_are_resolved():
    t = np.arange(128)
    y = np.sin(2 * np.pi * 0.2 * t) + np.sin(2 * np.pi * 0.21 * t + 1) + 0.1 * arma([1], [1], 128)
    f, density = jaxspec.psd(y, nfft=2048)
    tops, _ = signal.find_peaks(10 * np.log10(density), height=0, prominence=3)
    assert_allclose(f[tops], [0.2, 0.21], atol=0.002)


@pytest.mark.parametrize("y", [1.05 ** np.arange(100), arma([1], [1], 100).cumsum()])
def test_growing_records_stay_stable(y):
    model = jaxspec.fit(y)
    assert largest_root(model.b) < 1
    mean = model.forecast(y, 20_000).mean
    assert np.abs(mean[-100:]).max() < 2 * np.abs(y).max()


def test_a_complex_tone_has_one_peak():
    y = np.exp(-2j * np.pi * 0.2 * np.arange(64)) + 0.3 * complex_noise(64)
    f, density = jaxspec.psd(y, nfft=1024)
    tops, _ = signal.find_peaks(10 * np.log10(density), prominence=10)
    assert np.array_equal(f, np.fft.fftfreq(1024))
    assert_allclose(f[tops], [-0.2], atol=0.003)


def test_a_million_samples_need_no_wide_matrix():
    y = arma([1], AR2, 10**6)
    compiled = jax.jit(lambda y: jaxspec.fit(y, order=100, kernel="di")).lower(y).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10 * y.nbytes
    assert_allclose(compiled(y).polynomial[:4], [*AR2, 0], atol=0.005)


def test_spectrogram_follows_a_chirp_on_scipys_axes():
    t = np.arange(2000) / 100
    y = np.stack([signal.chirp(t, 5, 20, 40), 0 * t]) + 0.1 * arma([1], [1], (2, 2000))
    options = {"nperseg": 100, "noverlap": 30, "nfft": 256, "axis": 0}
    f, times, density = jaxspec.spectrogram(y.T, 100, **options)
    scipy_f, scipy_times, scipy_density = signal.spectrogram(y.T, 100, **options)
    assert density.shape == scipy_density.shape
    assert_allclose(f, scipy_f)
    assert_allclose(times, scipy_times)
    assert_allclose(f[density[:, 0].argmax(0)], 5 + 35 * times / 20, atol=1)
    assert decibels_apart(density[:, 0, 3], jaxspec.psd(y[0, 210:310], 100, nfft=256)[1]) < 1e-6
    y[1, 70:170] = 0
    assert not jaxspec.spectrogram(y.T, 100, **options)[2][:, 1, 1].any()
