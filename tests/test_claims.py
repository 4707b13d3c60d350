"""The default claims no more than its record supports, and says where the two disagree."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import jaxspec
from jaxspec import ARModel, Status
from tests import uneven
from tests.internals.probes import peaks_and_prominences, speaks
from tests.support import AR2, AR4, FREQS, X, arma, decibels_apart, pair, true_spectrum

RED = [1, -0.9]
LONG, SHORT = (32, 7680), (192, 500)  # few shapes, so that these tests share their compiled code
T = np.arange(1000)
WHITE = arma([1], [1], 1000, 1)


def coverage(model, truth):
    low, high = model.band(FREQS, 0.9)
    return np.mean((low < truth) & (truth < high))


def share_with_a_cycle(model):
    return np.mean([np.any(x.peaks().frequency > 0) for x in model])


@pytest.mark.slow
def test_a_loud_stretch_makes_no_peaks_and_is_named():
    y = uneven.uneven("blocks", [1], RED, LONG)
    model, truth = jaxspec.fit(y), true_spectrum([1], RED)
    assert share_with_a_cycle(model) <= 0.1
    assert decibels_apart(model.spectrum(FREQS), truth).mean() < 0.6
    assert coverage(model, truth) >= 0.85
    assert "the loudness varies" in model[0].summary()


@pytest.mark.parametrize("kind", uneven.KINDS)
def test_uneven_noise_beats_the_best_welch_and_its_band_covers(kind):
    y, truth = uneven.uneven(kind, [1], RED, SHORT), true_spectrum([1], RED)
    model, centred = jaxspec.fit(y), y - y.mean(1, keepdims=True)
    welch = [
        signal.welch(centred, 1, "hann", 500 // 2**i, None, 512, False)[1] for i in range(1, 7)
    ]
    best = min(decibels_apart(x[:, 1:-1] / 2, truth[1:-1]).mean() for x in welch)
    assert decibels_apart(model.spectrum(FREQS), truth).mean() < 0.8 * best
    assert coverage(model, truth) >= 0.85


@pytest.mark.parametrize("shared", ["loudness", "heavy tails"])
@pytest.mark.slow
def test_channels_that_share_only_their_loudness_are_not_linked(shared):
    rng = np.random.default_rng(0)
    blocks = np.array([uneven.blocks(rng, 1000) for _ in range(64)])
    scale = blocks if shared == "loudness" else rng.chisquare(3, (64, 1000)) ** -0.5
    model = jaxspec.fit_channels(scale[:, None] * rng.standard_normal((64, 2, 1000)))
    assert np.mean(model.linked[:, 0, 1]) < 0.15
    assert shared != "loudness" or "channel 0, channel 1: the loudness" in model[0].summary()


def test_a_structure_that_is_struck_again_and_again_has_its_modes_and_few_others():
    rng, modes = np.random.default_rng(0), np.linspace(0.04, 0.43, 11)
    blows = np.kron(rng.uniform(0.2, 1, 24), np.arange(320) < 10) + 0.01
    force = blows * rng.standard_normal(LONG[1])
    y = sum(signal.lfilter([1], pair(0.997, 2 * np.pi * f), force) for f in modes)
    model = jaxspec.fit(y + 0.02 * rng.standard_normal(len(y)))
    found = model.peaks().frequency
    assert np.abs(found - modes[:, None]).min(1).max() < 0.002
    assert len(found) <= 14
    assert "the loudness varies" in model.summary()


def test_a_few_huge_glitches_make_no_peaks_and_the_summary_names_them(tmp_path):
    y = arma([1], RED, 1000) + 3000 * np.isin(T, [90, 310, 402, 777])
    with pytest.warns(RuntimeWarning, match="samples 90, 310, 402, 777;") as caught:
        jaxspec.psd(y)
    jaxspec.fit(y).save(tmp_path / "model")
    for model in jaxspec.load(tmp_path / "model"), jax.jit(jaxspec.fit)(y):
        assert str(caught[0].message) in model.summary()
        assert not np.any(model.peaks().frequency > 0)


@pytest.mark.slow
def test_glitches_are_named_by_the_users_own_index():
    y = X + 300 * (T == 400)
    with pytest.warns(RuntimeWarning, match="sample 599;"):
        jaxspec.psd(y[::-1], times=T[::-1])
    with pytest.warns(RuntimeWarning, match="sample 150 of segment 1;"):
        jaxspec.psd(y.reshape(4, -1), pool=True, detrend=False)
    with pytest.warns(RuntimeWarning, match=r"y \(sample 400\)"):
        jaxspec.coherence(WHITE, y)
    with pytest.warns(RuntimeWarning, match=r"window 1 \(sample 150\)"):
        jaxspec.spectrogram(y, nperseg=250, noverlap=0)


def test_a_fill_value_in_a_tenth_of_the_samples_gets_a_warning():
    y = arma([1], AR2, SHORT)
    filled = np.where(np.random.default_rng(0).random(SHORT) < 0.1, -999, y)
    assert np.mean(speaks(jaxspec.fit(filled))) > 0.98
    for x in filled[0], np.where(abs(T - 500) < 50, -999, X):
        with pytest.warns(RuntimeWarning, match="a few samples dominate"):
            jaxspec.psd(x)


def test_the_check_seldom_speaks_on_steady_gaussian_records():
    processes = ([1], [1]), ([1], [1, -0.99]), ([1], AR4), (pair(0.95, 1.0), [1])
    found = [speaks(jaxspec.fit(arma(*x, SHORT, seed))) for seed, x in enumerate(processes)]
    assert np.mean(found) <= 0.02


@pytest.mark.parametrize("ar", [AR4, pair(0.995, 1.0), [1, -0.995]], ids=["AR(4)", "peak", "red"])
def test_nor_does_it_take_the_envelope_of_a_resonance_between_gaps_for_loudness(ar):
    y = np.where(np.random.default_rng(0).random(SHORT) < 0.3, np.nan, arma([1], ar, SHORT))
    assert np.mean(speaks(jaxspec.fit(y, missing="gaps", lines=0))) <= 0.05


def test_an_order_that_is_too_low_leaves_correlation():
    y = WHITE + 0.5 * np.roll(WHITE, 40)
    with pytest.warns(RuntimeWarning, match="correlate at a lag of 40.*raise order from 8"):
        jaxspec.psd(y, order=8)
    assert jaxspec.fit(y, order=8).order_limited
    assert not speaks(jaxspec.fit(y))


def test_a_trend_is_named_and_is_no_cycle():
    months = np.arange(763)
    y = 0.13 * months + 3 * np.sin(2 * np.pi * months / 12) + 0.3 * WHITE[:763]
    frequency = jaxspec.fit(y).peaks().frequency
    assert np.all((frequency == 0) | (frequency > 1 / 763))
    assert np.abs(frequency - 1 / 12).min() < 1e-3
    with pytest.warns(RuntimeWarning, match='a trend holds about 9.%.*detrend="linear"'):
        jaxspec.psd(y)
    assert "trend" not in jaxspec.fit(y, detrend="linear").summary()


@pytest.mark.parametrize("pole", [0.3, 0.5, 0.7])
def test_a_flat_top_is_no_cycle(pole):
    assert share_with_a_cycle(jaxspec.fit(arma([1], [1, -pole], LONG))) <= 0.05


def test_prominence_is_that_of_scipy_and_the_powers_add_up():
    rng, freqs = np.random.default_rng(0), np.linspace(0, 0.5, 50_001)
    for _ in range(20):
        poles = rng.uniform(0.5, 0.98, 4) * np.exp(1j * rng.uniform(0, np.pi, 4))
        b = np.poly(np.r_[poles, poles.conj()]).real
        model = ARModel.from_coefficients(b)
        index, facts = signal.find_peaks(10 * np.log10(true_spectrum([1], b, freqs)), prominence=3)
        found, prominence = peaks_and_prominences(model)
        inside = np.flatnonzero((found.frequency > 0) & (found.frequency < 0.5))
        inside = inside[np.argsort(found.frequency[inside])]
        assert_allclose(found.frequency[inside], freqs[index], atol=2e-5)
        assert_allclose(prominence[inside], facts["prominences"], atol=0.3)
        assert found.power.sum() <= (1 + 1e-6) * model.autocovariance(0)[0]


def test_a_swell_and_a_wind_sea_with_a_shallow_valley_between_them_are_two_peaks():
    ma, ar = np.convolve(pair(0.9, 0), pair(0.3, 0)), np.convolve(pair(0.96, 0.5), pair(0.92, 0.87))
    tops, facts = signal.find_peaks(10 * np.log10(true_spectrum(ma, ar)), prominence=3)
    assert facts["prominences"].min() < 5
    found = [np.sort(x.peaks().frequency) for x in jaxspec.fit(arma(ma, ar, LONG))]
    assert np.mean([len(x) == 2 and np.allclose(x, FREQS[tops], atol=0.01) for x in found]) > 0.8


def test_a_strong_line_leaves_zero_frequency_alone():
    rng = np.random.default_rng(0)
    phases = rng.uniform(0.05, 0.45, (SHORT[0], 1)) * T[:500] + rng.random((SHORT[0], 1))
    model = jaxspec.fit(100 * np.sin(2 * np.pi * phases) + 0.1 * rng.standard_normal(SHORT))
    assert np.mean(np.abs(10 * np.log10(model.spectrum(0.0) / 0.01)) < 3) > 0.9


def test_five_dips_are_placed_or_said_to_be_too_few():
    t = np.arange(5 * 1621)
    model = jaxspec.fit(0.025 * arma([1], [1], len(t)) - ((t - 600) % 1621 < 114))
    assert "too short to place a period over" in model.summary()


def test_the_summary_gives_no_more_digits_than_are_known():
    lines = jaxspec.fit(arma([1], pair(0.9, 2 * np.pi * 0.2), 1000)).summary().splitlines()
    frequency, period = lines[-1].split()[:2]
    assert len(frequency) <= len("0.200")
    assert len(period) <= len("5.00")


@pytest.mark.parametrize(
    "event", [30 * np.sin(T[:20]), 100 * np.hanning(20)], ids=["tone", "blink"]
)
def test_the_median_resists_a_short_loud_event(event):
    with pytest.warns(UserWarning, match=r"outliers.*: samples .* to 4\d\d$"):
        density = jaxspec.psd(WHITE + np.pad(event, (400, 580)), average="median")[1]
    assert np.abs(10 * np.log10(density[1:-1] / 2)).max() < 3
    assert_allclose(jaxspec.psd(WHITE, average="median")[1], jaxspec.psd(WHITE)[1])


def test_whole_units_are_no_outliers():
    slow = np.round(20 + 3 * np.sin(T / 150))
    for y in 1.0 * (WHITE > 1.6), slow:
        model = jaxspec.fit(y, outliers="gaps")
        assert model.ok
        assert not np.any(model.outliers)
    assert_array_equal(jaxspec.fit(slow + 50 * (T == 77), outliers="gaps").outliers, T == 77)


@pytest.mark.slow
def test_float32_is_ok_where_it_agrees_with_float64():
    white, noise = arma([1], [1], (2, 20_000))
    y = (signal.lfilter(*signal.butter(2, 0.01), white) + 1e-5 * noise).astype(np.float32)
    with jax.enable_x64(False):
        single = jaxspec.fit(y)
        assert single.status == Status.OK
        density = single.spectrum(FREQS)
    assert decibels_apart(density, jaxspec.fit(y.astype(float)).spectrum(FREQS)) < 0.05


def test_a_negative_first_coefficient_whitens_with_one_sign():
    plain, negated = (ARModel.from_coefficients([x, -x / 2]) for x in (1.0, -1.0))
    assert_allclose(negated.whiten(X), -plain.whiten(X))
    key = jax.random.key(0)
    assert_allclose(negated.simulate(key, 9), -plain.simulate(key, 9))
