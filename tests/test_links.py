"""Coherence that can be trusted, and frequency responses."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import signal

import jaxspec
from tests import relations, responses
from tests.support import AR4, arma, pair, slope

F, T = np.linspace(0, 0.5, 501), np.arange(600)
X, NOISE = np.random.default_rng(0).standard_normal((2, 600))
DATES = pd.date_range("2020", periods=600, freq="D")
ZERO = np.s_[..., 0, 1]


def drawn(case, runs):
    y, truths = zip(*(case(np.random.default_rng(i)) for i in range(runs)), strict=True)
    return np.array(y), truths[0](F)


@pytest.mark.slow
def test_unrelated_rhythms_in_trials_are_no_link_but_a_shared_one_is():
    y = drawn(lambda rng: relations.rhythms(rng, 50, 250), 4)[0]
    y += 0.05 * np.sin(
        2 * np.pi * (0.048 * T[:250] + np.random.default_rng(9).random((4, 50, 1, 1)))
    )
    f, found = jaxspec.coherence(y[:, :, 0], y[:, :, 1], 500, pool=True, nfft=500)
    assert found[:, np.abs(f - 8) < 3].max() < 0.1
    assert found[:, f == 24].min() > 0.5
    summary = jaxspec.fit_channels(y[0], pool=True).summary(500)
    assert_allclose(float(summary.splitlines()[-1].split()[5]), 24, atol=1)
    alone = relations.rhythms(np.random.default_rng(0), 50, 250)[0]
    assert "0 and 1" not in jaxspec.fit_channels(alone, pool=True).summary()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poles at 0.999", "poles at 0.999 beside a link"])
def test_unrelated_resonances_have_a_band_that_reaches_zero(name):
    y, truth = drawn(relations.UNRELATED[name], 8)
    low = jaxspec.fit_channels(y).coherence_band(F)[0][ZERO]
    assert np.sum(low[:, truth == 0].max(1) > 0.1) <= 1


@pytest.mark.slow
def test_a_short_burst_that_both_channels_share_is_no_link():
    model = jaxspec.fit_channels(drawn(relations.short_burst, 64)[0])
    assert model.ok.all()
    assert np.mean(model.coherence_band(F)[0][ZERO].max(1) > 0.1) < 0.1


@pytest.mark.slow
def test_a_faint_shared_line_is_kept():
    y = drawn(relations.faint_line, 8)[0]
    f, found = jaxspec.coherence(y[:, 0], y[:, 1], nperseg=512)
    assert_allclose(found[:, f == 0.125], 0.65, atol=0.25)
    assert found[:, np.abs(f - 0.125) > 0.02].mean() < 0.01


@pytest.mark.slow
def test_scattered_gaps_hide_no_shared_line_in_a_valley():
    y = arma([1], AR4, (2, len(T))) + 0.06 * np.cos(2 * np.pi * 0.375 * T)
    y[:, np.random.default_rng(0).random(len(T)) < 0.05] = np.nan
    f, found = jaxspec.coherence(*y, nperseg=512, missing="gaps")
    assert found[f == 0.375] > 0.8
    assert found[np.abs(f - 0.375) > 0.02].mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a narrow band", "a wider band", "a partly shared resonance"])
def test_the_band_holds_a_narrow_link_that_the_fit_blurs_or_leaves_out(name):
    y, truth = drawn(relations.RELATED[name], 48)
    low, high = np.array(jaxspec.fit_channels(y).coherence_band(F))[ZERO]
    assert np.mean(((low <= truth) & (truth <= high))[:, truth > 1e-9]) > 0.8
    assert np.median(high[:, F > 0.3]) < 0.35


@pytest.mark.slow
def test_the_influence_of_a_clean_copy_is_right_or_has_a_status():
    sizes = np.array([0.3, 0.02, 0.01, 0.001])
    model = jaxspec.fit_channels([[X, np.roll(X, 3) + s * NOISE] for s in sizes])
    right = np.isclose(model.granger(F)[..., 1, 0].mean(1), np.log1p(sizes**-2), 0.1)
    assert (right | (model.status == "DEPENDENT")).all()
    assert model.ok[:2].all()


@pytest.mark.slow
def test_a_narrow_link_is_shown():
    z, *noise = np.random.default_rng(0).standard_normal((3, 8, 2048))
    z = 1.5 * signal.sosfilt(signal.butter(4, [0.12, 0.13], "band", output="sos", fs=1), z)
    f, found = jaxspec.coherence(*(z + noise), nfft=256)
    assert_allclose(found[:, f == 0.125], 0.48, atol=0.24)
    assert found[:, np.abs(f - 0.125) > 0.03].mean() < 0.01


@pytest.mark.slow
def test_a_mains_notch_is_deep_in_each_channel_and_leaves_their_coherence():
    z, *noise = arma(*signal.iirnotch(1 / 8, 8, fs=1), (3, 24, 2048))
    y = np.stack(z + noise, 1)
    model, welch = jaxspec.fit_channels(y), signal.welch(y, nperseg=256)[1][..., 32] / 2
    own = np.diagonal(model.spectrum(1 / 8), 0, 1, 2).real
    assert np.median(own) < np.median(welch)
    assert_allclose(model.coherence(F)[ZERO].mean(0), 0.25, atol=0.08)


@pytest.mark.slow
def test_a_faint_narrow_link_is_smooth_and_as_accurate_as_scipys_best():
    y, truth = drawn(relations.narrow_band, 24)
    found = np.array(jaxspec.fit_channels(y).coherence(F))[ZERO]
    assert np.mean(found[:, truth > 0.1].mean(1) > 0.15) > 0.7
    theirs = (signal.coherence(y[:, 0], y[:, 1], nperseg=x, nfft=1000)[1] for x in (32, 64, 128))
    assert np.linalg.norm(found - truth) < 1.2 * min(np.linalg.norm(x - truth) for x in theirs)


@pytest.mark.slow
def test_a_few_clean_hits_give_a_narrow_band_at_a_mode_that_rings_for_long():
    rng, hits = np.random.default_rng(0), np.arange(1, 6)[:, None] * (np.arange(4096) == 20)
    y = np.stack([hits, signal.lfilter([0, 0.01], pair(0.998, 0.2 * np.pi), hits)], 1)
    model = jaxspec.fit_channels(y + 1e-4 * rng.standard_normal(y.shape), pool=True, order=64)
    assert model.coherence_band(0.1 + np.linspace(-0.002, 0.002, 21))[0][ZERO].min() > 0.9


def test_a_simulation_has_the_whole_of_a_line_that_b_cannot_hold():
    y = np.array([np.sin(0.7 * T) + 1e-7 * X, 3 * np.cos(0.7 * T) + 1e-7 * NOISE])
    made = np.asarray(jaxspec.fit_channels(y).simulate(jax.random.key(0), len(T)))
    assert_allclose(made.var(1), y.var(1), rtol=0.01)
    assert_allclose(made[0] ** 2 + (made[1] / 3) ** 2, 1, atol=0.01)


@pytest.mark.slow
def test_a_strong_line_leaves_no_needle_in_the_other_channel_or_the_influences():
    y = [[X + a * np.sin(0.7 * T), np.roll(X, 2) + NOISE] for a in (0, 3, 30, 300)]
    model, near = jaxspec.fit_channels(y), 0.7 / (2 * np.pi) + np.linspace(-0.01, 0.01, 501)
    levels, influence = 10 * np.log10(model.spectrum(near)[..., 1, 1].real), model.granger(near)
    assert np.abs(levels - levels[0]).max() < 0.5
    assert np.abs(influence - influence[0]).max() < 0.1


@pytest.mark.slow
def test_coherence_is_continuous_in_a_links_size_and_has_a_gradient():
    def coherence(c):
        y = jax.numpy.stack([X[1:257], c * X[:256] + NOISE[:256]])
        return jaxspec.fit_channels(y, order=8).coherence(F[::50])[ZERO].mean()

    both, sizes = jax.jit(lambda c: jax.jvp(coherence, (c,), (1.0,))), np.linspace(0, 0.4, 201)
    values, slopes = np.array([both(c) for c in sizes]).T
    assert np.all(slopes != 0)
    assert values[0] < 0.01 < 0.08 < values[-1]
    assert_allclose(np.diff(values), (slopes[1:] + slopes[:-1]) / 2 * sizes[1], atol=1e-4)


def test_transfer_is_the_ratio_of_one_models_spectra():
    b, a = [0, 1, 0.5], [1, -0.6]
    y = 100 * signal.lfilter(b, a, X) + 30 * NOISE
    f, h, low, high = jaxspec.transfer(X, y, 10, nfft=20, bins="sample", level=0.99)
    model, truth = jaxspec.fit_channels([X, y]), 100 * signal.freqz(b, a, f, fs=10)[1]
    spectrum = model.spectrum(f, 10)
    assert_allclose(model.transfer(f, 10), spectrum / np.diagonal(spectrum, 0, 1, 2)[:, None])
    assert_allclose(h, model.transfer(f, 10)[:, 1, 0])
    assert np.all((low < np.abs(truth)) & (np.abs(truth) < high) & (high - low < 80))
    low, high = np.array(model.phase_band(f, 0.99, 10))[..., 1, 0]
    assert np.all(((np.angle(truth) - low) % (2 * np.pi) < high - low) & (high - low < 2))
    low, high = jaxspec.fit_channels([X, NOISE]).phase_band(f, fs=10)
    assert_allclose(high - low, np.broadcast_to(2 * np.pi * (1 - np.eye(2)), low.shape), atol=1e-6)


def test_transfer_holds_at_a_line_and_is_too_small_for_a_noisy_input():
    x = np.sin(0.7 * T) + 0.1 * X
    assert_allclose(jaxspec.transfer(x, 2 * x)[1], 2, rtol=1e-3)
    assert jaxspec.coherence(x, 2 * x, level=0.9)[2].mean() > 0.98  # the ends allow no more
    assert_allclose(np.mean(np.abs(jaxspec.transfer(X + NOISE, 2 * X)[1])), 1, rtol=0.1)


@pytest.mark.slow
def test_a_hit_at_the_start_of_each_trial_gives_the_response():
    x, y, truth = responses.draw("impacts", "three light modes", 2048, 40, 0)
    direct = responses.by_welch(x, y)["boxcar", 512]
    f, h = jaxspec.transfer(x, y, pool=True)  # and no warning of glitches
    h, strong = h[np.searchsorted(f, responses.FREQS)], np.abs(truth) > np.abs(truth).max() / 5
    assert_allclose(20 * np.log10(np.abs(h / direct))[strong], 0, atol=1)
    model = jaxspec.fit_channels(np.stack([x, y], 1), pool=True)
    assert model.coherence(responses.FREQS)[strong, 0, 1].min() > 0.95
    with pytest.warns(RuntimeWarning, match=r"dominate.* x \(sample 20\)"):
        jaxspec.transfer(X - 999 * (T == 20), X + NOISE)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["white noise", "periodic", "swept"])
def test_transfer_is_as_good_as_scipys_best(source):
    x, y, truth = map(
        np.array,
        zip(*(responses.draw(source, "one mode", 4096, 20, i) for i in range(4)), strict=True),
    )
    with warnings.catch_warnings(action="ignore"):  # a periodic input has no power between lines
        f, h = jaxspec.transfer(x, y, nfft=4096)
    ours = np.mean(list(map(responses.error, h[:, np.searchsorted(f, responses.FREQS)], truth)))
    theirs = [
        [responses.error(h, known) for h in responses.by_welch(*both).values()]
        for *both, known in zip(x, y, truth, strict=True)
    ]
    assert ours < 1.1 * np.mean(theirs, 0).min()


@pytest.mark.slow
def test_a_periodic_input_gives_the_ratio_of_dfts_at_its_lines():
    x, y, truth = responses.draw("periodic", "three light modes", 4096, 50, 0)
    lines = responses.HARMONICS * (4096 // responses.PERIOD)
    ratio = np.fft.rfft(y)[lines] / np.fft.rfft(x)[lines]
    found = jaxspec.transfer(x, y, nfft=4096)[1][lines]
    assert responses.error(found, truth) < 1.5 * responses.error(ratio, truth)


@pytest.mark.parametrize("delay", [-200, 45, 150])
def test_a_long_delay_is_allowed_for_without_a_warning(delay):
    source = np.random.default_rng(1).standard_normal(1000)
    x, y = source[200:800], source[200 - delay : 800 - delay] + 0.3 * NOISE
    assert_allclose(jaxspec.coherence(x, y)[1].mean(), 1 / 1.09, atol=0.03)
    f, h, low, high = jaxspec.transfer(x, y, level=0.99)
    assert responses.error(h, np.exp(-2j * np.pi * f * delay)) < 0.1
    assert np.mean((low < 1) & (high > 1)) > 0.9
    assert_allclose(np.sign(jaxspec.csd(x, y)[1]), np.sign(h), atol=0.01)


def test_a_long_delay_of_a_narrow_band_is_found():
    rng = np.random.default_rng(0)
    band = signal.lfilter(*signal.butter(4, [0.2, 0.24], "band"), rng.standard_normal((8, 3000)))
    y = np.stack([band[:, -2000:], band[:, -2500:-500]]) + 0.03 * rng.standard_normal((2, 8, 2000))
    f, found = jaxspec.coherence(*y)
    assert np.all(found[:, np.abs(f - 0.11) < 0.005].mean(1) > 0.8)


def test_an_echo_beyond_the_default_order_is_fitted_or_else_named():
    source = np.random.default_rng(1).standard_normal(1000)
    x, near, far = source[400:], source[290:-110], source[200:-200]
    f, found = jaxspec.coherence(x, x + near + 0.3 * NOISE)
    gain = np.abs(1 + np.exp(-2j * np.pi * f * 110)) ** 2
    assert_allclose(found.mean(), np.mean(gain / (gain + 0.09)), atol=0.1)
    with pytest.warns(RuntimeWarning, match="related 200 samples from their main delay.*longer"):
        jaxspec.coherence(x, x + 0.7 * far + 0.3 * NOISE)


def test_an_input_that_repeats_is_no_delay():
    x = np.tile(X[:200], 3) + 0.1 * NOISE[::-1]
    assert jaxspec.fit_channels([x, np.roll(x, 2) + 0.1 * NOISE]).lag_beyond == 0
    assert jaxspec.fit_channels([x, x + 0.1 * NOISE]).lag_beyond == 0


def test_indexes_that_disagree_or_run_backwards_are_refused():
    x, y = pd.Series(X, DATES), pd.Series(np.roll(X, 2) + NOISE, DATES)
    late = y.shift(5, freq="D")
    for call in jaxspec.csd, jaxspec.transfer, lambda *both: jaxspec.fit_channels(list(both)):
        for other in late, xarray.DataArray(late):
            with pytest.raises(ValueError, match=r"different indexes: at position 0.*2020-01-06"):
                call(x, other)
        with pytest.raises(ValueError, match="index runs newest first"):
            call(x[::-1], y[::-1])
    with pytest.raises(ValueError, match="index runs newest first"):
        jaxspec.fit_channels(pd.concat([x, y], axis=1)[::-1].T)
    with pytest.warns(UserWarning, match="index runs newest first"):
        jaxspec.csd(pd.Series(X)[::-1], NOISE)
    expected = jaxspec.csd(x, y, times=DATES)[1]
    assert_allclose(jaxspec.csd(x[::-1], y[::-1], times=DATES[::-1])[1], expected)
    assert_allclose(
        jaxspec.csd(pd.Series(X, T / 10), pd.Series(y.values, T * 0.1))[1], jaxspec.csd(x, y)[1]
    )


def test_summaries_plots_and_files_keep_the_channels_names(tmp_path):
    table = pd.DataFrame({"rain": X, "flow": np.roll(X, 2) + NOISE})
    labelled = xarray.DataArray(table.T, dims=["channel", "time"])
    for y in table.T, [table.rain, table.flow], labelled:
        model = jaxspec.fit_channels(y)
        assert "rain and flow" in model.summary()
    model.save(tmp_path / "model")
    axes = jaxspec.load(tmp_path / "model").plot(Figure())
    assert axes[0, 1].get_title() == "rain, flow: coherence"
    assert "0 and 1" in jaxspec.fit_channels(pd.DataFrame(table.values).T).summary()


@pytest.mark.parametrize("count", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_plot_of_a_strong_line_has_the_area_of_its_variance(count):
    y = np.array([X + 10 * np.sin(0.7 * T), NOISE + 3 * np.cos(0.7 * T), X[::-1]])[:count]
    axes = jaxspec.fit_channels(y).plot(Figure(), level=None, channels=[1, 0])
    for ax, channel in zip(axes.diagonal(), y[1::-1], strict=True):
        f, decibels = ax.lines[0].get_data()
        assert_allclose(np.trapezoid(10 ** (decibels / 10), f), channel.var(), rtol=0.03)


def test_steeply_filtered_channels_give_no_nan():
    sos = signal.butter(8, np.array(0.1), output="sos")
    y = signal.sosfiltfilt(sos, np.random.default_rng(0).standard_normal((2, 4, 600)))
    with pytest.warns(RuntimeWarning, match="steep filter"):
        assert np.isfinite(jaxspec.coherence(y[0], y[1] + y[0], level=0.9)[1:]).all()


@pytest.mark.slow
def test_second_derivatives_through_unlinked_channels():
    """The order leaves no room for lines, whose second derivatives have a test of their own."""
    y, direction = np.random.default_rng(1).standard_normal((2, 3, 100))
    y[0] = signal.lfilter([1], [1, -0.7], y[0])

    def loss(step):
        model = jaxspec.fit_channels(y + step * direction, order=1)
        return jax.numpy.log(model.spectrum(0.1).diagonal().real).sum()

    assert (jaxspec.fit_channels(y, order=1).linked == np.eye(3)).all()
    both = jax.jit(lambda step: jax.jvp(jax.grad(loss), (step,), (1.0,)))
    assert_allclose(both(0.0)[1], slope(lambda step: both(step)[0], 0.0, 1.0), rtol=1e-5)
