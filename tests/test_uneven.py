"""The exact likelihood: records at uneven times, known errors, and their cycles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspec
from tests.clocks import CLOCKS, SPECTRA, aliased, resonance, sampled
from tests.support import AR4, arma, complex_noise, decibels_apart, slope, slow, true_spectrum

N = 200
TIMES = CLOCKS["Poisson"](N, np.random.default_rng(0))
RED = sampled(SPECTRA["red"], TIMES, np.random.default_rng(1))
WHITE = np.random.default_rng(2).standard_normal(N)
FREQS = np.linspace(0.004, 0.496, 124)


def generators(runs):
    return map(np.random.default_rng, range(runs))


def wave(freq, amplitude, times=TIMES):
    return amplitude * np.cos(2 * np.pi * freq * times + 1)


def distance(model, name):
    freqs = FREQS * model.fs
    return decibels_apart(model.spectrum(freqs), aliased(name, freqs, model.fs))


@pytest.mark.parametrize("name", ["steep", slow("two peaks"), slow("1/f")])
def test_it_beats_interpolation_and_its_band_covers(name):
    ours, theirs, covered = [], [], []
    for rng in generators(6):
        y = sampled(SPECTRA[name], TIMES, rng)
        model = jaxspec.fit(y, times=TIMES)
        freqs, grid = FREQS * model.fs, np.arange(TIMES[0], TIMES[-1], 1 / model.fs)
        truth, (low, high) = aliased(name, freqs, model.fs), model.band(freqs)
        peer = jaxspec.fit(np.interp(grid, TIMES, y)).spectrum(freqs, model.fs)
        ours.append(distance(model, name))
        theirs.append(decibels_apart(peer, truth))
        covered.append((low < truth) & (truth < high))
    assert np.mean(ours) < 0.9 * np.mean(theirs)
    assert np.mean(covered) > 0.8


def test_the_model_says_what_it_is_and_is_saved(tmp_path):
    model = jaxspec.fit(RED[::-1] + 5, times=TIMES[::-1])
    assert_allclose(model.fs, (N - 1) / np.ptp(TIMES))
    assert abs(model.offset - 5) < 0.3
    assert "uneven, and fitted by the exact likelihood" in str(model)
    assert f"up to {model.fs / 2:.4g}" in str(model)
    model.save(tmp_path / "model")
    loaded = jaxspec.load(tmp_path / "model")
    assert_array_equal(loaded.band(FREQS), model.band(FREQS))
    assert str(loaded) == str(model)
    draws = np.log(model.sample_spectra(jax.random.key(0), FREQS, 400))
    low, high = np.log(model.band(FREQS, 0.683))
    assert_allclose(draws.std(0), (high - low) / 2, rtol=0.35)
    for member in model.whiten, model.log_likelihood, lambda y: model.forecast(y, 3):
        with pytest.raises(ValueError, match="no meaning off a grid"):
            member(RED)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxspec.fit(RED, times=TIMES, kernel="tc"), "paper's estimator needs times on a"),
        (lambda: jaxspec.fit(RED, errors=1, kernel="tc"), "paper's estimator takes no errors"),
        (lambda: jaxspec.spectrogram(RED, times=TIMES), "spectrogram needs times on a"),
        (lambda: jaxspec.coherence(RED, WHITE, times=TIMES), "several channels needs times on a"),
        (lambda: jaxspec.psd(RED, times=TIMES, average="median"), "median"),
        (lambda: jaxspec.psd(RED, errors=WHITE), r"errors\[1\] is -0.5"),
        (lambda: jaxspec.psd(RED, errors=[1, 2]), r"shape \(2,\)"),
        (lambda: jaxspec.cycles(RED, times=TIMES, fmax=1e5), "lower fmax"),
    ],
)
def test_what_cannot_be_done_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_known_errors_are_left_out_on_a_grid_too():
    clean, errors = arma([1], [1, -0.8], 1200), np.where(np.arange(1200) % 3, 0.5, 5)
    y = clean + errors * np.random.default_rng(1).standard_normal(1200)
    model, truth = jaxspec.fit(y, errors=errors), true_spectrum([1], [1, -0.8], FREQS)
    assert decibels_apart(model.spectrum(FREQS), truth) < 1
    assert decibels_apart(jaxspec.fit(y).spectrum(FREQS), truth) > 8
    assert model.whiten(clean).shape == clean.shape
    assert "errors or leakage hide" in str(jaxspec.fit(y, errors=2 * errors))


@pytest.mark.slow
def test_as_jitter_vanishes_the_fit_is_that_of_the_grid():
    strays, grid = np.random.default_rng(0).uniform(-1, 1, N), np.arange(N)

    def density(f):
        return (f < 0.5) * true_spectrum([1], AR4, f.ravel()).reshape(f.shape)

    def record(times):
        return sampled(density, np.r_[-1, times, N], np.random.default_rng(1))[1:-1]

    even = jaxspec.fit(record(grid)).spectrum(FREQS)
    for size, most in (0.45, 3), (0.25, 3), (0.03, 3), (1e-4, 0.01):
        model = jaxspec.fit(record(times := grid + size * strays), times=times)
        assert decibels_apart(model.spectrum(FREQS), even) < most, size
    assert decibels_apart(jaxspec.fit(record(grid), errors=0).spectrum(FREQS), even) < 2

    # Where only the stamps stray, the grid is right; and either way every member works.
    times = grid + 0.25 * strays
    both = jax.jit(lambda y: jaxspec.fit(y, times=times))(np.stack([record(grid), record(times)]))
    assert_allclose(both[0].spectrum(FREQS, 1.0), even, rtol=1e-4)
    assert ["exact likelihood" in str(x) for x in both] == [False, True]
    assert both.whiten(record(grid)).shape == (2, N)


@pytest.mark.slow
def test_jit_vmap_and_grad():
    def level(y):
        model = jaxspec.fit(y, times=TIMES[:60], errors=0.05)
        return jnp.where(model.ok, jnp.log(model.spectrum(0.1)), 0)

    rows = np.stack([RED[:60], WHITE[:60], np.r_[np.nan, RED[1:60]]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(level)))(rows)
    assert_allclose(values, [level(x) for x in rows], rtol=1e-6)
    assert_allclose(gradients[0] @ WHITE[60:120], slope(level, rows[0], WHITE[60:120]), rtol=1e-4)
    assert not gradients[2].any()


@pytest.mark.slow
def test_float32_agrees_or_says_that_it_cannot():
    y = np.float32([RED, wave(0.1, 1) + 1e-4 * WHITE])
    assert jaxspec.fit(y, times=TIMES, lines=0).ok.tolist() == [True, False]
    narrow = jaxspec.fit(y, times=TIMES)
    assert narrow.b.dtype == np.float32 and narrow.ok.all()
    assert decibels_apart(narrow[1].continuum(FREQS) * narrow.fs, 1e-8) < 1.5
    wide = jaxspec.fit(RED, times=TIMES)
    assert decibels_apart(narrow[0].spectrum(FREQS), wide.spectrum(FREQS)) < 0.1


def test_noise_free_records_have_an_estimate():
    rising = TIMES / TIMES[-1]
    assert all(
        jaxspec.fit(y, times=TIMES).ok for y in (wave(0.1, 1), rising**2, np.exp(20 * rising))
    )


def test_a_clean_line_does_not_leak():
    model = jaxspec.fit(wave(0.1, 1) + 1e-3 * WHITE, times=TIMES)
    assert_allclose(model.band_power(0.08, 0.12), 0.5, rtol=0.2)
    assert abs(10 * np.log10(np.median(model.spectrum(FREQS)) * model.fs / 1e-6)) < 3


@pytest.mark.slow
def test_gaps_glitches_trends_and_trials():
    y = np.array([sampled(SPECTRA["red"], TIMES, rng) + 0.1 * TIMES for rng in generators(3)])
    y[0, 20:40], y[1, 77] = np.nan, 50
    options = {"times": TIMES, "missing": "gaps", "pool": True, "detrend": "linear"}
    model = jaxspec.fit(y, outliers="gaps", **options)
    assert np.argwhere(model.outliers).tolist() == [[1, 77]]
    assert distance(model, "red") < 1.2
    assert_allclose(model.slope * model.fs, 0.1, rtol=0.02)
    with pytest.warns(RuntimeWarning, match=r"a few samples dominate.*7[67]"):
        jaxspec.psd(RED + 20 * (np.arange(N) == 77), times=TIMES)


@pytest.mark.slow
def test_a_long_record_keeps_its_resolution_across_its_blocks():
    rng = np.random.default_rng(0)
    times = CLOCKS["Poisson"](2000, rng)
    y = sampled(SPECTRA["red"], times, rng) + wave(0.2, 0.2, times) + wave(0.205, 0.2, times)
    model = jaxspec.fit(y, times=times)
    assert_allclose(model.band_power(0.19, 0.215), 0.04, rtol=0.2)
    assert model.spectrum(0.2025) < model.spectrum([0.2, 0.205]).min() / 2
    found = jaxspec.cycles(y + wave(0.201, 0.2, times), times=times)
    assert_allclose(np.sort(found.frequency), [0.2, 0.201, 0.205], atol=1e-4)


@pytest.mark.slow
def test_a_complex_record():
    y = complex_noise(N) + np.exp(-2j * np.pi * 0.2 * TIMES)
    assert_allclose(jaxspec.fit(y, times=TIMES).band_power(-0.22, -0.18), 1, rtol=0.3)
    assert_allclose(jaxspec.cycles(y, times=TIMES).frequency, [-0.2], atol=1e-3)


def test_cycles_far_above_the_mean_rate_and_on_red_noise():
    found = jaxspec.cycles(RED + wave(7.3, 0.3) + wave(0.21, 0.2), times=TIMES, fmax=10)
    rising = np.argsort(found.frequency)
    assert np.all(np.abs(found.frequency[rising] - [0.21, 7.3]) < 4 * found.frequency_error[rising])
    assert np.all(np.abs(found.power[rising] - [0.02, 0.045]) < 4 * found.power_error[rising])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the period .* has an alias")
def test_noise_seldom_has_a_cycle_and_a_resonance_is_one():
    records = [sampled(SPECTRA[x], TIMES, rng) for x in ("red", "white") for rng in generators(20)]
    assert (
        np.mean([len(jaxspec.cycles(y, false_alarm=0.05, times=TIMES)) > 0 for y in records]) <= 0.1
    )
    y = sampled(resonance(0.2, 0.02), TIMES, np.random.default_rng(0))
    found = jaxspec.cycles(y, times=TIMES)
    assert found.is_line.tolist() == [False]
    assert abs(found.frequency - 0.2) < 3 * found.frequency_error


def test_an_alias_that_fits_nearly_as_well_is_named():
    nights = np.arange(N) + 0.002 * WHITE[::-1]
    with pytest.warns(
        UserWarning, match=r"period [45]\.[09].* has an alias, 1\.25.*nearly as well"
    ):
        found = jaxspec.cycles(WHITE + wave(0.2, 2, nights), times=nights, fmax=2)
    assert_allclose(found.frequency, [0.2], atol=1e-3)


def test_the_alias_of_a_cycle_above_the_search_is_not_listed():
    times = np.arange(N) + np.random.default_rng(0).uniform(-0.33, 0.33, N)
    with pytest.warns(UserWarning, match=r"above the search, at a period of 1\.25.*raise fmax"):
        assert not len(jaxspec.cycles(WHITE + wave(0.8, 3, times), times=times, fmax=0.5))
    assert_allclose(jaxspec.cycles(WHITE + wave(0.8, 3, times), times=times).frequency, 0.8, 1e-3)
