"""The default finds faint cycles, invents none, and its model keeps up with its order."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import ndimage, signal

import jaxspec
from tests.support import X, arma, main, true_spectrum

N = 100_000  # one length, so that these records share their compiled code
T = np.arange(N)
COLOUR = [1, -1.5, 0.8]
NOISE = arma([1], [1], N)
LINE = arma([1], COLOUR, N) + np.sin(2 * np.pi * 0.1 * T)


def misses(model, freqs, fs=1.0):
    return np.abs(np.array(freqs)[:, None] - model.peaks(fs).frequency).min(1)


def test_an_annual_cycle_under_red_noise():
    y = arma([1], [1, -1.35, 0.46], 500) + 2 * np.sin(2 * np.pi * np.arange(500) / 12)
    assert misses(jaxspec.fit(y), [1.0], 12) < 0.02


@pytest.mark.slow
def test_a_line_on_the_flank_of_a_hump_is_one_peak_with_its_power():
    model, f = jaxspec.fit(LINE), np.linspace(0.098, 0.102, 101)
    found = model.peaks().frequency
    assert_allclose(found[np.abs(found - 0.1) < 0.004], [0.1], atol=2e-5)
    background = 2 * np.trapezoid(true_spectrum([1], COLOUR, f), f)
    assert_allclose(model.band_power(0.098, 0.102) - background, 0.5, rtol=0.25)


def test_slow_rhythms():
    t = 60 * T / N
    y = np.sin(2 * np.pi * 0.25 * t) + 0.5 * np.sin(2 * np.pi * 1.1 * t) + NOISE
    frequency, _, power = jaxspec.fit(y).peaks(N / 60)
    assert_allclose(frequency, [0.25, 1.1], atol=0.01)
    assert_allclose(power[0], 0.5, rtol=0.1)


def test_the_comb_of_a_faulty_bearing():
    knocks = np.diff(np.floor(T / 411.3), prepend=0) * (1 + 0.3 * arma([1], [1], N, 1))
    y = signal.lfilter([6], [1, -1.2, 0.9], knocks) + NOISE
    f, density = signal.welch(y, nperseg=16384)
    level = 10 * np.log10(density)
    lines = f[signal.find_peaks(level - ndimage.median_filter(level, 101), height=10)[0]]
    assert len(lines) > 12
    assert np.mean(misses(jaxspec.fit(y), lines) < f[1]) > 0.75


@pytest.mark.parametrize("period", [100, 200])
def test_the_harmonics_of_a_pulse_train(period):
    model = jaxspec.fit((T[:1000] % period == 7) + 0.02 * NOISE[:1000])
    assert misses(model, np.arange(1, period // 2) / period).max() < 0.1 / period


def test_a_strong_line_keeps_the_variance_and_whitens():
    y = X + 10 * np.sin(T[:1000])
    model = jaxspec.fit(y)
    assert_allclose([model.autocovariance(0)[0], model.band_power(0, 0.5)], y.var(), rtol=0.01)
    assert_allclose(np.std(model.whiten(y)), 1, atol=0.05)


@pytest.mark.parametrize("ar", [[1], [1, -0.7]])
def test_no_peak_is_invented(ar):
    model = jaxspec.fit(arma([1], ar, (64, 500)))
    assert np.mean([(model[i].peaks().frequency > 0).any() for i in range(64)]) <= 0.05


def test_whitening_flattens_many_lines_over_a_wide_range():
    rng = np.random.default_rng(0)
    y = signal.sosfilt(signal.butter(4, 0.004, "highpass", output="sos"), NOISE.cumsum()) + NOISE
    y += 10 ** rng.uniform(-1, 1, 40) @ np.sin(rng.uniform(0.03, 2.7, (40, 1)) * T)
    _, density = signal.welch(np.asarray(jaxspec.fit(y).whiten(y)), nperseg=4096)
    assert np.mean(np.abs(10 * np.log10(density[20:-1] / 2)) > 3) < 0.008


def test_the_model_at_order_8192_against_scipy():
    model, freqs = jaxspec.fit(LINE), np.linspace(-0.7, 0.7, 1001)
    b, y = np.asarray(model.b), np.where(T == 50_000, np.nan, LINE)
    assert model.order == 8192
    assert_allclose(
        model.frequency_response(freqs), signal.freqz([1], b, freqs, fs=1)[1], rtol=1e-8
    )
    assert_allclose(model.whiten(y)[8192:], np.convolve(y - model.offset, b, "valid"), atol=1e-9)
    assert_allclose(model.band_power(0, 0.5), LINE.var(), rtol=1e-8)
    f, level = model.plot(Figure().subplots()).lines[0].get_data()
    assert abs(f[level.argmax()] - 0.1) < 2e-5
    assert_allclose(np.trapezoid(10 ** (level / 10), f), LINE.var(), rtol=1e-5)


def test_psd_and_the_command_say_when_the_cap_hides_detail(tmp_path, capsys):
    echo = NOISE + 0.3 * np.roll(NOISE, 12_000)  # no lag up to the cap shows it
    slow = NOISE + np.sin(T / 8000)
    for y in echo, slow:
        with pytest.warns(RuntimeWarning, match="cap on the order, 8192.*raise order"):
            jaxspec.psd(y)
    assert jaxspec.psd(arma([1], COLOUR, N))[1].shape == (65_537,)  # a warning would be an error
    with pytest.warns(RuntimeWarning, match="correlate at a lag of 12000.*raise order"):
        jaxspec.psd(echo, order=8192)

    np.save(tmp_path / "echo.npy", echo)
    with warnings.catch_warnings(action="always"):
        assert main(["psd", str(tmp_path / "echo.npy"), "--nfft", "64"]) == 0
    assert "warning: the cap on the order" in capsys.readouterr().err
