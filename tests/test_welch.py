"""Habits from Welch: sums over bins, SciPy's arguments, and common slips."""

import os
import types
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import signal

import jaxspec
from jaxspec import ARModel
from tests.support import X, arma, complex_noise, pair, python

T = np.arange(1000)
NOISE = arma([1], [1], 1000, 1)


@pytest.mark.parametrize("fs", [250, 256])
@pytest.mark.parametrize("grid", [{}, {"nperseg": 256}, {"nfft": 333}, {"nfft": 2**16}], ids=str)
def test_the_sum_over_a_band_is_the_power_of_its_line(fs, grid):
    y = X + 10 * np.sin(2 * np.pi * 50 * T / fs)
    f, density = jaxspec.psd(y, fs, **grid)
    assert_allclose(density[(f >= 47) & (f <= 53)].sum() * f[1], 50, rtol=0.05)
    assert_allclose(density.sum() * f[1], y.var(), rtol=1e-6)


@pytest.mark.parametrize("decibels", [0, 30, 60, 90, 120])
def test_any_sum_of_bins_is_band_power_with_no_leakage(decibels):
    rng = np.random.default_rng(decibels)
    y = np.sqrt(2) * np.sin(rng.uniform(0.3, 1) * T) + 10 ** (-decibels / 20) * NOISE
    model = jaxspec.fit(y)
    for nfft in rng.integers(8, 5000, 4):
        f, density = jaxspec.psd(y, nfft=nfft)
        assert_allclose(density.sum() * f[1], y.var(), rtol=0.01)
        for low, high in np.sort(rng.integers(0, len(f), (6, 2))):
            edges = np.clip([f[low] - f[1] / 2, f[high] + f[1] / 2], 0, 0.5)
            tolerance = 1e-5 + 1e-14 * 10 ** (decibels / 10)  # b itself is rounded
            assert_allclose(
                density[low : high + 1].sum() * f[1], model.band_power(*edges), tolerance
            )
    assert np.median(density[f > 0.3]) < 4 * 10 ** (-decibels / 10)


def test_each_window_of_a_spectrogram_has_the_power_of_a_steady_tone():
    y = np.sin(0.7 * T) + 0.1 * NOISE
    f, _, density = jaxspec.spectrogram(y, nperseg=128)
    assert_allclose(density[np.abs(f - 0.7 / 2 / np.pi) < 0.02].sum(0) * f[1], 0.5, rtol=0.08)


@pytest.mark.parametrize("detrend", ["constant", False])
def test_silence_in_a_spectrogram_is_what_scipy_gives(detrend):
    y, options = np.where(T < 350, 0, np.where(T > 650, 2, X)), {"nperseg": 128, "detrend": detrend}
    density = jaxspec.spectrogram(y, **options)[2]
    expected = signal.spectrogram(y, window="boxcar", **options)[2]
    assert_allclose(density[:, [0, 1, 6, 7]], expected[:, [0, 1, 6, 7]], atol=1e-20)


def test_the_band_and_the_plot_belong_to_the_curve_of_psd():
    y = X + 10 * np.sin(T)
    model, (f, density, low, high) = jaxspec.fit(y), jaxspec.psd(y, 8.0, level=0.9)
    assert np.all((low < density) & (density < high))
    # b has skirts beside its line, where psd adds the line to the continuum.
    far = (f > 0) & (np.abs(f - 4 / np.pi) > 0.2) & (f < 4)
    assert_allclose([low[far], high[far]], 2 * np.array(model.band(f[far], 0.9, 8.0)), rtol=0.1)
    width = np.divide(*jaxspec.fit(y, lines=0).band(f[far], 0.9, 8.0))
    assert_allclose(np.divide(*jaxspec.psd(y, 8.0, level=0.9, lines=0)[2:])[far], width, rtol=1e-3)
    ax = model.plot(Figure().subplots(), fs=8.0, log=True)
    drawn, level = ax.lines[0].get_data()
    assert ax.get_xscale() == "log"
    assert_allclose([drawn[:-1], 10 ** (level[:-1] / 10)], [f[1:-1], density[1:-1]])
    _, density, low, high = jaxspec.psd(np.c_[y, X], nperseg=9, axis=0, level=0.5)
    assert density.shape == (5, 2)
    assert np.all((low < density) & (density < high))


def test_a_plot_shows_a_line_narrower_than_any_grid():
    model = ARModel.from_coefficients(pair(1 - 1e-9, 1.0))
    f, level = model.plot(Figure().subplots()).lines[0].get_data()
    assert_allclose(np.trapezoid(10 ** (level / 10), f), model.autocovariance(0)[0], rtol=1e-5)


WINDOW = signal.windows.hann(128)
BOTH = [
    (X, (8.0, "hann", 128), {}),
    (X, (8, ("tukey", 0.3), 128, 32, 512, "constant", False, "density", 0), {}),
    (X, (8, WINDOW), {}),
    (X, (), {"window": list(WINDOW), "nperseg": 128, "nfft": 301}),
    (X, (), {"nperseg": 128, "noverlap": 128 / 2, "nfft": 256.0}),
    (X, (np.float32(2),), {"nperseg": np.int64(128), "detrend": None}),
    (X, (), {"nperseg": 4000}),
    (X + 1j * NOISE, (), {"nperseg": 4000, "noverlap": 0}),
    (np.c_[X, NOISE], (), {"nperseg": 128, "axis": 0}),
    (np.c_[X, NOISE][None], (), {"nperseg": 128, "axis": -2}),
    (np.empty((0, 500)), (), {"nperseg": 128}),
]
CALLS = [
    *((name, *call) for name in ("welch", "spectrogram") for call in BOTH),
    ("welch", X, (1, "hann", 101, None, None, "linear", True, "density", -1, "median"), {}),
    ("spectrogram", X, (1, "hann", 128, 0, None, False, True, "density", -1, "psd"), {}),
    ("welch", X, (), {"nperseg": 200.0}),
    ("spectrogram", X[:128], (), {}),
]


@pytest.mark.parametrize(("name", "x", "args", "options"), CALLS)
def test_a_call_written_for_scipy_gives_its_shapes_and_axes(name, x, args, options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        theirs = getattr(signal, name)(x, *args, **options)
        ours = getattr(jaxspec, name.replace("welch", "psd"))(x, *args, **options)
    assert [a.shape for a in ours] == [a.shape for a in theirs]
    if x.size:
        assert_allclose(np.concatenate(ours[:-1]), np.concatenate(theirs[:-1]))
        assert_allclose(ours[-1].mean(), theirs[-1].mean(), rtol=0.3)


@pytest.mark.parametrize(
    ("function", "x", "options", "message"),
    [
        (jaxspec.spectrogram, X, {"mode": "phase"}, "ShortTimeFFT"),
        (jaxspec.spectrogram, X, {"scaling": "spectrum"}, "multiply"),
        (jaxspec.spectrogram, X, {"nperseg": 64, "noverlap": 64}, "one less than nperseg"),
        (jaxspec.psd, X, {"detrend": signal.detrend}, "apply it to x first"),
        (jaxspec.psd, X, {"window": WINDOW, "nperseg": 64}, "drop one"),
        (jaxspec.psd, X[:99], {"window": WINDOW}, "at most 99"),
        (jaxspec.psd, X, {"bins": "mean"}, "'average', 'sample'"),
        (jaxspec.psd, X, {"level": 90}, "between 0 and 1"),
        (jaxspec.psd, X, {"fs": types.SimpleNamespace(unit="Hz")}, "plain number"),
        (jaxspec.psd, X, {"fs": types.SimpleNamespace(units="Hz")}, "plain number"),
        (jaxspec.psd, X[:, None], {}, "axis=0"),
        (jaxspec.fit, X[:, None], {}, r"y\.T"),
    ],
)
def test_errors_say_what_to_use(function, x, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(x, **options)


def test_a_table_of_columns_is_pointed_out():
    table = arma([1], [1], (1000, 8))
    for function, x in [
        (jaxspec.psd, table),
        *((f, pd.DataFrame(table)) for f in (jaxspec.psd, jaxspec.fit)),
    ]:
        with pytest.warns(UserWarning, match="1000 rows.*axis=0") as caught:
            function(x)
        assert caught[0].filename == __file__
    assert len(jaxspec.psd(table, axis=1)[1]) == 1000


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_pool_raises_and_does_not_hang():
    code = (
        "import jaxspec, multiprocessing\nx = [1, 3, 2, 5, 4]\n"
        "jaxspec.baselines.max_entropy(x, max_order=1)\n"
        "with multiprocessing.get_context('fork').Pool(1) as pool: pool.map(jaxspec.psd, [x])"
    )
    assert 'get_context("spawn")' in python("-c", code).stderr


def test_a_float64_model_is_right_where_jax_is_in_float32():
    y = np.sin(T) + 1e-5 * NOISE
    model = jaxspec.fit(y)

    def answers():
        parts = model.minimum_phase, model.band_power(0, 0.5), *model.band(0.3), model.whiten(y)
        return np.concatenate([np.ravel(x) for x in (*parts, *model.peaks())])

    expected = answers()
    with jax.enable_x64(False):
        assert_allclose(answers(), expected, rtol=1e-6)
        with pytest.raises(UserWarning, match="rounded to float32"):  # warnings are errors here
            jax.eval_shape(model.spectrum, 0.1)
    assert expected[0]


def test_the_summary_lists_first_what_stands_out_and_has_no_jargon():
    """Like an ECG: most power lies near zero and in humps, and the mains line is far lower."""
    humps = sum(arma([1], pair(0.95, angle), 1000, i) for i, angle in enumerate((0.4, 0.8)))
    y = arma([1], [1, -0.98], 1000, 5) * 3 + signal.lfilter([1], [1, -0.9], humps) / 3
    model = jaxspec.fit(y + np.sin(2 * np.pi * 0.4 * T))
    text = model.summary()
    first = text.split("share\n")[1].split()
    assert_allclose([float(first[0]), float(first[1])], [0.4, 2.5], atol=0.002)
    assert abs(model.peaks().frequency[0] - 0.4) > 0.1
    assert not {"inf", "lam", "beta", "df", "λ"} & set(text.split())


@pytest.mark.parametrize(("samples", "noise"), [(101, 1e-3), (101, 0), (1000, 1e-3), (1000, 0)])
def test_a_clean_line_is_one_peak_with_its_whole_power(samples, noise):
    t = T[:samples]
    y = np.sin(2 * np.pi * 0.0725 * t + np.pi / 4) + noise * NOISE[:samples]
    model = jaxspec.fit(y)
    frequency, _, power = model.peaks()
    assert model.ok
    assert_allclose(frequency, [0.0725], atol=1e-4)
    assert_allclose(power, [0.5], rtol=0.02)
    assert abs(model.offset) < abs(y.mean()) / 10  # the line has no mean


def test_clean_lines_at_any_frequency_and_phase_do_not_split():
    rng = np.random.default_rng(0)
    freqs, phases = rng.uniform(-0.48, 0.48, (16, 1)), rng.uniform(0, 6, (16, 1))
    y = np.exp(2j * np.pi * freqs * T[:101] + 1j * phases) + 1e-3 * complex_noise((16, 101))
    model = jaxspec.fit(y.real + 5 + 0.1 * T[:101], detrend="linear")
    assert_allclose([model[i].peaks().power[0] for i in range(16)], 0.5, rtol=0.1)
    assert np.std(model.slope - 0.1) < np.std(np.polyfit(T[:101], y.real.T, 1)[0]) / 2
