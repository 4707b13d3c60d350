"""The default as a continuum plus sinusoids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal, stats

import jaxspec
from jaxspec import fit
from tests import clocks, hard
from tests.support import (
    AR4,
    FREQS,
    X,
    arma,
    complex_noise,
    decibels_apart,
    pair,
    slope,
    true_spectrum,
)

N = 1000
T, WHITE = np.arange(N), arma([1], [1], N)


def tone(freq, amplitude=1.0, phase=1.0, t=T):
    return amplitude * np.cos(2 * np.pi * freq * t + phase)


TONES = tone(0.1, 2, -2) + tone(0.23)


def assert_lines(model, freqs, amplitudes, noise, fs=1):
    """Just these lines, within four standard errors of least squares in this white noise."""
    found, error = model.lines(fs), 4 * noise * np.sqrt(2 / N) + 1e-11
    assert model.ok
    assert np.sum(found.amplitude > 1e-11) == len(freqs)
    rising = np.argsort(found.frequency[: len(freqs)])
    assert_allclose(found.amplitude[rising], amplitudes, atol=error)
    assert np.all(np.abs(found.frequency[rising] / fs - np.array(freqs)) * N * amplitudes < error)


def test_two_tones_leave_a_flat_floor():
    model = fit(TONES + WHITE)
    assert_lines(model, [0.1, 0.23], [2, 1], 1, fs=100)
    found = model.lines()
    assert_allclose(found.phase[:2], [-2, 1], atol=0.3)
    assert_allclose(found.probability, np.arange(128) < 2, atol=0.3)
    assert decibels_apart(model.continuum(FREQS, 2), WHITE.var() / 2) < 0.2
    assert_allclose(model.peaks().frequency, [0.1, 0.23], atol=1e-4)
    assert_allclose(model.peaks().power, [2, 0.5], rtol=0.15)
    assert_allclose(model.band_power(0.095, 0.105), 2, rtol=0.1)
    low, high = model.band(FREQS)
    assert np.all((low < WHITE.var()) & (WHITE.var() < high))


def test_b_has_the_most_entropy_for_the_autocovariances_of_both_parts():
    model = fit(TONES + X)
    lags = np.asarray(model.autocovariance(model.order))
    column = linalg.solve_toeplitz(lags, np.eye(len(lags))[0])
    assert_allclose(model.b, column / np.sqrt(column[0]), atol=1e-9)
    assert_allclose(lags[0], np.var(TONES + X))
    dense = stats.multivariate_normal(np.full(200, model.offset), linalg.toeplitz(lags[:200]))
    assert_allclose(model.log_likelihood((TONES + X)[:200]), dense.logpdf((TONES + X)[:200]))


@pytest.mark.parametrize("noise", [1e-2, 1e-8])
@pytest.mark.parametrize("cycles", [[123.4], [123.4, 125.9], [3.3, 250], [40.2, 500]])
def test_the_floor_beside_strong_lines_is_right(cycles, noise):
    freqs = np.array(cycles) / N
    y = sum(tone(f, phase=0) for f in freqs) + noise * WHITE + 3
    model, density = fit(y), jaxspec.psd(y, nfft=1000)[1]
    assert_lines(model, freqs, np.ones(len(freqs)), noise)
    assert model.minimum_phase
    away = np.abs(np.arange(501)[:, None] - np.r_[0, cycles, 500]).min(1) > 1
    assert np.abs(10 * np.log10(density[away] / 2 / noise**2)).max() < 0.5
    assert_allclose(density.sum() / 1000, y.var())


def test_a_record_with_no_noise_and_one_that_cannot_be_fitted():
    assert_lines(fit(np.tile([1.0, 0, -1, 0], N // 4)), [0.25], [1], 0)
    assert_lines(fit(tone(0.1234)), [0.1234], [1], 0)
    assert_lines(fit(TONES), [0.1, 0.23], [2, 1], 0)
    model = fit([TONES + WHITE, np.ones(N), np.where(T == 5, np.nan, TONES)])
    assert model.status.name.tolist() == ["OK", "CONSTANT", "NON_FINITE"]
    assert np.isnan(model.lines().amplitude).all(1).tolist() == [False, True, True]


@pytest.mark.parametrize("ar", [[1], [1, -0.9], pair(0.95, 1)], ids=["white", "red", "resonant"])
def test_a_faint_line_keeps_its_power_and_noise_has_none(ar):
    rng, held, false = np.random.default_rng(0), [], []
    for noise in arma([1], ar, (60, N)):
        freq = rng.uniform(0.02, 0.48)
        amplitude = np.sqrt(4 * 30 * true_spectrum([1], ar, [freq])[0] / N)
        model = fit(noise + tone(freq, amplitude, rng.uniform(0, 7)))
        found, size, _, _ = np.array(model.lines())
        held.append(np.sum(size**2, where=np.abs(found - freq) < 1 / N) > amplitude**2 / 2)
        false.append(np.max(np.array(fit(noise).lines().probability)) > 0.5)
    assert np.mean(held) >= 0.85
    assert np.mean(false) <= 0.05


@pytest.mark.parametrize("floor", [1e-3, 1e-5])
def test_a_line_in_the_stop_band_of_a_steep_filter(floor):
    passed = signal.sosfilt(signal.butter(8, 0.2, "high", output="sos"), arma([1], [1], 2 * N, 1))
    assert_lines(
        fit(passed[N:] + floor * WHITE + tone(0.01, 5 * floor)), [0.01], [5 * floor], floor
    )


def test_noise_gets_the_fit_that_it_has_without_lines():
    assert_array_equal(fit(X).b, fit(X, lines=0).b)
    assert fit(X, lines=0).lines().frequency.shape == (0,)


def test_a_line_fades_in():
    def powers(amplitudes):
        return np.array([fit(WHITE + tone(0.3, x)).lines().amplitude[0] ** 2 for x in amplitudes])

    amplitudes = np.linspace(0, 0.4, 21)
    found = powers(amplitudes)
    assert found[0] == 0 and found[-1] > 0.08
    for _ in range(2):  # a jump would keep its size under magnification
        at, step = np.diff(found).argmax(), np.diff(found).max()
        found = powers(amplitudes := np.linspace(*amplitudes[at : at + 2], 11))
        assert np.abs(np.diff(found)).max() < step / 2


def test_the_band_of_psd_holds_each_line_and_the_floor():
    f, density, low, high = jaxspec.psd(TONES + WHITE, nfft=100, level=0.99)
    truth = 2 + 200 * (f == f[10]) + 50 * (f == f[23])
    assert np.all((low <= density) & (density <= high))
    assert np.all(((low < truth) & (truth < high))[1:-1])


def test_forecasts_and_simulations_carry_the_lines():
    model, later = fit(TONES + 0.1 * WHITE), np.arange(N, N + 300)
    truth = tone(0.1, 2, -2, later) + tone(0.23, t=later)
    assert np.abs(model.forecast(TONES + 0.1 * WHITE, 300).mean - truth).max() < 0.1
    assert_lines(fit(model.simulate(jax.random.key(0), N)), [0.1, 0.23], [2, 1], 0.2)


def test_a_line_that_b_cannot_hold_is_still_whitened():
    y = tone(0.1234) + 1e-8 * WHITE
    innovations = fit(y).whiten(y)
    assert np.abs(innovations).max() < 5
    assert 0.9 < innovations.std() < 1.1


@pytest.mark.parametrize(
    ("options", "message"),
    [({"lines": -1}, "lines must be"), ({"lines": 2, "kernel": "di"}, "belongs to the default")],
)
def test_a_wrong_option_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jaxspec.fit(X, **options)


def test_two_tones_that_are_two_and_a_half_bins_apart():
    assert_lines(fit(tone(0.2) + tone(0.2025, phase=2) + WHITE), [0.2, 0.2025], [1, 1], 1)


def test_a_record_that_repeats_its_rounding_has_a_predictor_of_ordinary_gain():
    y = np.round(10 * np.sin(2 * np.pi * T[:256] / 29)) + np.round(7 * np.sin(np.pi * T[:256] / 12))
    assert np.abs(fit(y).polynomial).max() < 2


@pytest.mark.slow
def test_long_records_keep_a_faint_tone_the_floor_of_24_bits_and_a_valley_after_a_warm_up():
    rng, t = np.random.default_rng(0), np.arange(32_768)
    faint = rng.standard_normal((8, len(t))) + tone(1 / 8, 0.08, t=t)
    assert_allclose(fit(faint).lines().amplitude[:, 0], 0.08, atol=4 * np.sqrt(2 / len(t)))
    dither = rng.random(len(t)) - rng.random(len(t))
    f, density = jaxspec.psd(np.round(tone(997 / 48_000, 0.9 * 2**23, t=t) + dither))
    assert decibels_apart(density[(f > 0.001) & (np.abs(f - 0.0208) > 0.001)][:-1], 0.5) < 0.5
    blue = np.diff(rng.standard_normal(len(t) + 1)) + 0.1 * rng.standard_normal(len(t))
    f = np.linspace(0.002, 0.01, 50)
    for settling in 15, 150:
        warming = fit(blue + 5 * np.exp(-t / settling)).spectrum(f)
        assert decibels_apart(warming, 4 * np.sin(np.pi * f) ** 2 + 0.01) < 2


@pytest.mark.slow
def test_a_comb_of_many_lines():
    t, numbers = np.arange(8000), np.arange(1, 121)
    y = sum(tone(0.00403 * k, 10 / k, k * k, t) for k in numbers) + 0.05 * arma([1], [1], len(t))
    model = fit(y)
    assert_allclose(model.lines().amplitude, np.append(10 / numbers, np.zeros(392)), atol=0.005)
    assert decibels_apart(model.continuum(FREQS), 0.05**2) < 0.5


@pytest.mark.slow
def test_a_complex_record_has_signed_lines_and_the_strongest_are_kept():
    waves = np.exp(2j * np.pi * T[:500, None] * [0.31, -0.2, 0.1] + 1j) @ [2, 3, 1]
    found = jaxspec.fit(waves + 0.1 * complex_noise(500), lines=2).lines()
    assert_allclose(found, [[-0.2, 0.31], [3, 2], [1, 1], [1, 1]], rtol=0.03)


@pytest.mark.slow
def test_gaps_and_pooled_trials():
    y = np.where((T % 5 == 0) | (np.abs(T - 400) < 60), np.nan, TONES + 0.01 * WHITE)
    model = fit(y, missing="gaps")
    assert_lines(model, [0.1, 0.23], [2, 1], 0.02)
    assert decibels_apart(model.continuum(FREQS), 1e-4) < 1
    phases = np.random.default_rng(0).uniform(0, 7, (40, 1))
    trials = tone(0.21, 2, phases, T[:50])
    pooled = fit(trials + arma([1], [1], (40, 50)), pool=True)
    assert_lines(pooled, [0.21], [2], 1)


def held(model, freq, amplitude, span=N):
    """The share of the records that have this line, and of those that have any other."""
    found = model.lines()
    near, likely = np.abs(found.frequency - freq) < 1 / span, found.probability > 0.5
    power = np.sum(found.amplitude**2, 1, where=near)
    return np.mean(power > amplitude**2 / 2), np.mean(np.any(likely & ~near, 1))


def in_a_valley(shape, strength):
    """AR(4) with a line 50 dB below its variance; and that line's amplitude."""
    amplitude = np.sqrt(4 * strength * true_spectrum([1], AR4, [0.37])[0] / shape[-1])
    phases = 1 if len(shape) == 2 else np.random.default_rng(0).uniform(0, 7, (*shape[:-1], 1))
    return arma([1], AR4, shape) + tone(0.37, amplitude, phases, T[: shape[-1]]), amplitude


def with_gaps(y, share):
    return np.where(np.random.default_rng(0).random(y.shape) < share, np.nan, y)


def test_a_true_line_makes_no_lines_of_a_resonance_beside_it():
    y = arma([1], pair(0.99, 1), (16, N)) + tone(0.37, 10)
    found, false = held(fit(y), 0.37, 10)
    assert found == 1
    assert false < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.1])
def test_short_pooled_trials_keep_their_line_and_their_resonances(share):
    y, amplitude = in_a_valley((4, 40, 50), 60)
    model = fit(with_gaps(y, share), pool=True, missing="gaps")
    assert held(model, 0.37, amplitude, 50) == (1, 0)
    found, truth = model.continuum(FREQS), true_spectrum([1], AR4, FREQS)
    assert decibels_apart(found, truth).max() < 1
    assert_allclose(found[:, 0], truth[0], rtol=0.5)


@pytest.mark.slow
def test_trials_of_unequal_length_keep_their_spectrum_and_their_line():
    """The shortest have fewer samples than the candidates have amplitudes."""
    y, amplitude = in_a_valley((4, 40, 50), 200)
    y = np.where(T[:50] < np.linspace(50, 4, 40)[:, None], y, np.nan)
    model, away = fit(y, pool=True, missing="gaps"), FREQS[np.abs(FREQS - 0.37) > 0.05]
    assert decibels_apart(model.spectrum(away), true_spectrum([1], AR4, away)).max() < 2
    assert_allclose(model.band_power(0.35, 0.39), amplitude**2 / 2, rtol=0.15)
    found = jaxspec.cycles(y[0], pool=True, missing="gaps")
    assert_allclose(found.power[np.abs(found.frequency - 0.37) < 0.01], [amplitude**2 / 2], 0.2)
    assert found.power.sum() < 1.5 * np.nanvar(y[0])


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.01, 0.1, 0.3])
def test_scattered_gaps_hide_no_line_in_a_valley(share):
    """Zeros in the gaps would spread the variance over it."""
    y, amplitude = in_a_valley((16, N), 60)
    found, false = held(fit(with_gaps(y, share), missing="gaps"), 0.37, amplitude)
    assert found > 0.85
    assert false < 0.15


@pytest.mark.slow
def test_regular_gaps_leave_a_line_in_a_valley_or_its_alias():
    """Even least squares under the true covariance prefers the alias in 3 of these 16 records."""
    y, amplitude = in_a_valley((16, N), 60)
    model = fit(np.where(T % 5 == 4, np.nan, y), missing="gaps")
    (true, _), (alias, _) = (held(model, freq, amplitude) for freq in (0.37, 0.8 - 0.37))
    assert true > 0.6
    assert true + alias > 0.85
    assert np.mean(np.sum(model.lines().probability > 0.5, 1) > 1) < 0.15


@pytest.mark.slow
def test_nightly_times_show_a_faint_line_in_red_noise_and_none_of_its_aliases():
    """Even under the true covariance, the line has a strength of only 37."""
    rng, red = np.random.default_rng(0), clocks.resonance(0.01, 0.05)
    times = np.sort(4 * rng.integers(0, 50, 200) + rng.uniform(0, 1.5, 200))
    y = np.stack([clocks.sampled(red, times, rng) for _ in range(16)])
    y += 0.002 * rng.standard_normal(y.shape) + tone(0.32, 0.01, t=times)
    found, false = held(fit(y, times=times), 0.32, 0.01, np.ptp(times))
    assert found > 0.7
    assert false < 0.15


@pytest.mark.slow
def test_uneven_times():
    times = np.random.default_rng(0).exponential(1, 200).cumsum()
    y = tone(0.13, t=times - times[0]) + 0.01 * WHITE[:200]
    found = fit(y, times=times, errors=0.005).lines()
    assert_allclose(np.array(found)[:, 0], [0.13, 1, 1, 1], rtol=0.01)
    assert found.probability[1:].max() < 0.5


@pytest.mark.slow
def test_float32_holds_a_tone_of_60_db():
    y = np.float32(tone(0.1234) + 1e-3 * WHITE)[:500]
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        model = fit(y)
        assert_lines(model, [0.1234], [1], 2e-3)
        assert model.minimum_phase
        assert decibels_apart(model.continuum(FREQS), 1e-6) < 1
        assert 0.8 < np.std(np.asarray(model.whiten(y))) < 1.2


@pytest.mark.slow
@pytest.mark.jax_version
def test_traced_lines_are_the_eager_ones_and_their_gradients_are_finite_differences():
    def measures(y):
        model = fit(y)
        return jnp.concatenate([*(x[:2] for x in model.lines()[:3]), model.spectrum(FREQS[::64])])

    y, direction, weights = (TONES + WHITE)[:120], WHITE[-120:], WHITE[:11]
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda y: measures(y) @ weights)))
    values, gradients = both(np.array([y, WHITE[:120]]))
    assert np.isfinite(gradients).all()
    assert_allclose(values[0], measures(y) @ weights, rtol=1e-6)
    assert_allclose(gradients[0] @ direction, slope(measures, y, direction) @ weights, rtol=1e-3)


def test_noise_free_pulse_trains_stay_minimum_phase():
    model = jaxspec.fit(hard.hard_records("pulses", 358, 500)[64:128])
    assert np.isfinite(hard.exact_variance(model.b)[np.asarray(model.ok)]).all()


def test_a_clean_pulse_train_has_its_line_at_the_nyquist_frequency():
    """Its period is 112. One pole on the unit circle would predict that line as well."""
    model = jaxspec.fit(y := hard.hard_records("pulses", 358, 500)[246])
    found = model.lines()
    assert model.ok
    assert_allclose(found.amplitude[found.frequency == 0.5], [np.ptp(y) / 112], rtol=0.01)


def test_a_step_gives_no_pair_of_lines_that_cancel():
    y = np.float64(T[:30] > 15)
    assert_allclose(jaxspec.fit(y).autocovariance(0), y.var(), rtol=1e-3)
