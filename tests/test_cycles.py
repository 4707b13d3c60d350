"""`jaxspec.cycles`: what it finds, what it does not, and how well it knows it."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.datasets import sunspots

import jaxspec
from tests import backgrounds
from tests.backgrounds import STEADY, line, noise, oscillator
from tests.internals.probes import least_amplitudes
from tests.support import complex_noise

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of trends and loudness

N = 500
T = np.arange(N)
RED = noise("AR(1), 0.9", N, np.random.default_rng(0))
WHITE = noise("white", N, np.random.default_rng(0))


def wave(freq, amplitude=1.0):
    return amplitude * np.cos(2 * np.pi * freq * T + 1)


def generators(runs):
    return map(np.random.default_rng, range(runs))


def assert_lines(found, freqs, powers):
    """Just these lines, each within four of its standard errors."""
    assert found.is_line.tolist() == [True] * len(freqs)
    rising = np.argsort(found.frequency)
    assert np.all(np.abs(found.frequency[rising] - freqs) < 4 * found.frequency_error[rising])
    assert np.all(np.abs(found.power[rising] - powers) < 4 * found.power_error[rising])


def test_noise_of_any_kind_seldom_has_a_cycle():
    kinds = [x for x in backgrounds.KINDS if x != "20% gaps"]
    listed = [
        [len(jaxspec.cycles(noise(x, N, rng), 1, 0.05)) > 0 for x in kinds] for rng in generators(8)
    ]
    assert np.mean(listed) < 0.1


def test_a_faint_line_is_found_on_any_background_and_placed_as_well_as_it_can_be():
    misses, covered = [], []
    for kind, rng in zip(6 * list(STEADY), generators(66), strict=True):
        freq = rng.uniform(0.02, 0.49)
        y = noise(kind, N, rng) + line(freq, 20, STEADY[kind](freq), N, rng)
        found = jaxspec.cycles(y, false_alarm=0.05)
        for i in np.flatnonzero(found.is_line & (np.abs(found.frequency - freq) < 1 / N)):
            misses.append(found.frequency[i] - freq)
            covered.append(abs(misses[-1]) < 1.645 * found.frequency_error[i])
    assert len(misses) > 0.85 * 66
    assert np.std(misses) < 1.3 * np.sqrt(1.5 / 20) / (np.pi * N)
    assert 0.8 < np.mean(covered) < 0.99


def test_a_resonance_is_one_row_whose_intervals_cover():
    truth, covered = [0.2, 0.02, 1.0], []
    for rng in generators(40):
        found = jaxspec.cycles(oscillator(0.2, 0.02, N, rng) + 0.5 * rng.standard_normal(N))
        if found.is_line.tolist() == [False]:
            values = np.r_[found.frequency, found.width, found.power]
            errors = np.r_[found.frequency_error, found.width_error, found.power_error]
            covered.append(np.abs(values - truth) < 1.645 * errors)
    assert len(covered) >= 35
    assert 0.8 < np.mean(covered) < 0.97


@pytest.mark.parametrize(
    ("background", "freqs", "amplitude"),
    [(RED, [0.02, 0.031, 0.044], 5), (WHITE, [0.2, 0.203], 1), (1e-4 * WHITE, [0.034, 0.041], 1)],
    ids=["three slow", "two close", "two clean"],
)
def test_lines_do_not_hide_each_other(background, freqs, amplitude):
    found = jaxspec.cycles(background + sum(wave(f, amplitude) for f in freqs))
    assert_lines(found, freqs, amplitude**2 / 2)


def test_a_faint_line_beside_one_that_is_100_db_stronger():
    assert_lines(jaxspec.cycles(WHITE + wave(0.2, 1e5) + wave(0.21)), [0.2, 0.21], [5e9, 0.5])


def test_noise_free_lines_and_one_at_the_nyquist_frequency():
    assert_lines(jaxspec.cycles(wave(0.1234) + 1e6), [0.1234], 0.5)
    assert_lines(jaxspec.cycles(WHITE + (-1) ** T), [0.5], 1.0)


def test_a_train_of_few_pulses_is_a_series_of_harmonics():
    found = jaxspec.cycles(0.1 * WHITE - (T % 96 < 8))
    assert len(found) > 6
    assert_allclose(found.fundamental[:7], 1 / 96, rtol=0.01)


def test_harmonics_stand_under_their_fundamental_even_if_that_is_missing():
    found = jaxspec.cycles(WHITE + wave(0.11, 2) + wave(0.22, 3) + wave(0.37, 2.5))
    assert_allclose(found.frequency, [0.22, 0.37, 0.11], atol=1e-3)
    assert found.fundamental.tolist() == found.frequency[[2, 1, 2]].tolist()
    assert ["harmonic 2" in x for x in str(found).splitlines()[2:]] == [False, True, False]
    found = jaxspec.cycles(WHITE + sum(wave(0.07 * k, 2) for k in (3, 4, 5, 6)))
    assert_allclose(found.fundamental, 0.07, atol=1e-4)
    assert "not seen" in str(found)


def test_the_sunspots_have_a_resonance_near_eleven_years():
    found = jaxspec.cycles(sunspots.load_pandas().data["SUNACTIVITY"])
    assert not found.is_line[0]
    assert abs(found.period[0] - 11) < 0.7


def test_a_struck_structure_has_its_modes_and_no_others():
    rng, modes = np.random.default_rng(0), [0.05, 0.13, 0.14, 0.3]
    blows = np.zeros(8000)
    blows[rng.integers(7000, size=10)] = rng.standard_normal(10)
    ringing = (
        signal.lfilter([1], [1, -1.994 * np.cos(2 * np.pi * f), 0.994], blows) for f in modes
    )
    found = jaxspec.cycles(sum(ringing) + 0.003 * rng.standard_normal(len(blows)))
    assert_allclose(np.sort(found.frequency), modes, atol=5e-4)


@pytest.mark.parametrize("start", [0, 100])
def test_a_ring_down_has_its_variance_wherever_it_starts(start):
    ringing = (start <= T) * np.exp((start - T) / 40) * wave(0.11)
    found = jaxspec.cycles(ringing + 0.02 * WHITE)
    assert found.is_line.tolist() == [False]
    assert_allclose(found.power, ringing.var(), rtol=0.25)


def test_an_empty_list_says_what_would_have_been_found():
    found = jaxspec.cycles(RED)
    assert not len(found) and pd.DataFrame(found.columns).empty
    assert "half the time if its amplitude" in str(found)
    assert "No cycle" in found._repr_html_()
    freq, amplitude = list(least_amplitudes(found).items())[1]
    records = (noise("AR(1), 0.9", N, rng) + wave(freq, amplitude) for rng in generators(40))
    assert 0.2 < np.mean([len(jaxspec.cycles(y)) for y in records]) < 0.8


def test_units_trends_and_a_second_call_change_nothing():
    y = RED + wave(0.2)
    found, scaled = jaxspec.cycles(y), jaxspec.cycles(1e-20 * y, 50)
    assert str(found) == str(jaxspec.cycles(y))
    assert_allclose(scaled.frequency_error, 50 * found.frequency_error, rtol=1e-3)
    assert_allclose(scaled.power, 1e-40 * found.power, rtol=1e-3)
    assert_allclose(jaxspec.cycles(y + T).power, found.power, rtol=0.02)


def test_fmax_lists_less_and_pays_for_a_shorter_search():
    y = WHITE + wave(0.04, 0.5) + wave(0.3)
    whole, narrow = jaxspec.cycles(y), jaxspec.cycles(y, fmax=0.054)
    assert_lines(narrow, [0.04], 0.125)
    assert_allclose(narrow.false_alarm, whole.false_alarm[1] / 10, rtol=0.05)


def test_a_complex_record_has_signed_frequencies():
    turning = np.exp(2j * np.pi * T[:, None] * [-0.2, 0.31]).sum(1)
    assert_lines(jaxspec.cycles(complex_noise(N) + turning), [-0.2, 0.31], 1.0)
    pole = 0.95 * np.exp(-1j)
    found = jaxspec.cycles(signal.lfilter([1], [1, -pole], complex_noise(N)))
    assert abs(found.frequency + 0.5 / np.pi) < 3 * found.frequency_error
    assert abs(found.width + np.log(0.95) / np.pi) < 3 * found.width_error
    assert abs(found.power - 1 / (1 - 0.95**2)) < 3 * found.power_error


@pytest.mark.slow
def test_gaps_glitches_and_dates():
    y, kept = RED + wave(1 / 24, 4), (T % 7 < 5) & ((T < 100) | (T > 160))
    y[203] = 1e3
    hours = np.datetime64("2020-01-01T00") + T.astype("m8[h]")
    with pytest.warns(UserWarning, match="taken as outliers"):
        found = jaxspec.cycles(y[kept][::-1], times=hours[kept][::-1], outliers="gaps")
    assert_lines(found, [1 / 86_400], 8.0)
    assert "hours" in str(found)


@pytest.mark.slow
def test_trials_share_a_line_that_none_shows_alone():
    rng = np.random.default_rng(0)
    trials = np.array([noise("AR(1), 0.7", 128, rng) for _ in range(40)])
    assert not len(jaxspec.cycles(trials, pool=True))
    trials += [line(0.31, 3, STEADY["AR(1), 0.7"](0.31), 128, rng) for _ in trials]
    assert_lines(jaxspec.cycles(trials, pool=True), [0.31], 6 * STEADY["AR(1), 0.7"](0.31) / 128)


def test_the_table_and_the_plot():
    found = jaxspec.cycles(oscillator(0.3, 0.02, N, np.random.default_rng(0)) + wave(0.08), fs=100)
    frame = pd.DataFrame(found.columns)
    assert frame["is_line"].dtype == bool and frame["false_alarm"].is_monotonic_increasing
    assert found._repr_html_().count("<tr>") == 3
    ax = found.plot(Figure().subplots())
    assert_allclose([float(x.get_text()) for x in ax.texts], found.period, rtol=0.01)
    assert len(ax.collections) == 1  # the band
    assert ax.get_legend().get_window_extent().y0 > ax.bbox.y1 - 1  # in pixels


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (RED, {"false_alarm": 5}, "false_alarm must be between 0 and 1"),
        (RED, {"fmax": 0.6}, "Nyquist frequency, 0.5"),
        (RED, {"fmax": 0.001}, "two cycles in the record"),
        (RED, {"fs": 0}, "fs must be positive"),
        (RED, {"nperseg": 64}, "unexpected argument 'nperseg'"),
        (RED[:31], {}, "at least 32 samples"),
        (RED.reshape(2, -1), {}, "pool=True"),
        (np.r_[RED, np.nan], {}, 'missing="gaps"'),
        (np.ones(N), {}, "CONSTANT|constant"),
    ],
)
def test_bad_input_names_its_cause(x, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxspec.cycles(x, **options)


def test_a_line_has_the_amplitude_and_phase_of_the_fit_and_errors_that_cover():
    covered = []
    for rng in generators(40):
        found = jaxspec.cycles(y := rng.standard_normal(N) + wave(0.2))
        covered.append(np.abs([found.amplitude[0] - 1, found.phase[0] - 1]))
        covered[-1] = covered[-1] < 1.645 * np.r_[found.amplitude_error[0], found.phase_error[0]]
    assert np.all((np.mean(covered, 0) > 0.78) & (np.mean(covered, 0) < 0.99))
    own = np.array(jaxspec.fit(y).lines())[1:3, 0]
    assert_allclose(own, [found.amplitude[0], found.phase[0]], atol=0.1)


@pytest.mark.parametrize("wander", [0.08, 0.25, 0.8, 2.5])
def test_a_wandering_tone_is_one_cycle_with_all_its_power(wander):
    """The RMS of its frequency's random walk is in bins. Its half orders are 88 dB down."""
    for rng in generators(3):
        walk = rng.standard_normal(2000).cumsum()
        angle = 2 * np.pi * np.cumsum(0.125 + wander / 2000 * (walk - walk.mean()) / walk.std())
        y = sum(a * np.cos(k * angle) for k, a in [(1, 1), (3, 0.03), (1.5, 4e-5), (2.5, 4e-5)])
        found = jaxspec.cycles(y + 1e-5 * rng.standard_normal(2000))
        assert abs(found.frequency[0] - 0.125) < 2e-3 and found.fundamental[0] == found.frequency[0]
        assert_allclose([found.power[0], found.power.sum()], y.var(), rtol=0.05)


@pytest.mark.parametrize("lifetime", [300, 700, 1500])
def test_a_tone_that_dies_away_is_one_cycle_with_all_its_power(lifetime):
    tone = np.exp(-np.arange(2000) / lifetime) * np.cos(0.7 * np.arange(2000))
    found = jaxspec.cycles(tone + 0.01 * np.random.default_rng(0).standard_normal(2000))
    assert_allclose(found.power, [tone.var()], rtol=0.05)


@pytest.mark.parametrize(("lifetime", "bins"), [(150, 60), (500, 30), (1500, 15)])
def test_two_ring_downs_have_the_powers_that_the_curve_gives_them(lifetime, bins):
    t, freqs = np.arange(2000), 0.1 + np.array([[0], [bins / 2000]])
    tones = [[1], [0.5]] * np.exp(-t / lifetime) * np.sin(2 * np.pi * freqs * t + 1)
    y = tones.sum(0) + 0.01 * np.random.default_rng(0).standard_normal(2000)
    for found in jaxspec.cycles(y), jaxspec.fit(y).peaks():
        assert_allclose(found.power[np.argsort(found.frequency)], tones.var(1), rtol=0.12)


def test_the_powers_of_a_tone_that_jumps_add_up_to_no_more_than_the_variance():
    for rng in generators(3):
        y = np.cos(np.cumsum(np.repeat([0.75, 0.7], 1000))) + 0.1 * rng.standard_normal(2000)
        assert 0.9 < jaxspec.cycles(y).power.sum() / y.var() < 1.001


def test_the_odd_harmonics_of_a_short_square_wave_have_one_fundamental():
    y = sum(np.sin(2 * np.pi * k * 7 * T / N) / k for k in (1, 3, 5, 7, 9))
    assert_allclose(jaxspec.cycles(y + 0.05 * WHITE).fundamental, [7 / N] * 5, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("end", [0, -1])
def test_a_glitch_at_an_end_hides_no_line(end):
    slow = signal.lfilter(*signal.butter(4, 0.1), WHITE)
    y = wave(0.016, 0.55) + 0.1 * slow / slow.std() + 0.001 * WHITE[::-1]
    y[end] += 1.5
    assert np.abs(jaxspec.cycles(y).frequency[0] - 0.016) < 0.2 / N


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the period 1.0.* has an alias")
def test_a_dense_run_with_a_few_old_points():
    rng = np.random.default_rng(0)
    nights = rng.integers(0, 56, 186) + rng.uniform(-0.15, 0.15, 186)
    t = np.sort(np.append(nights, -rng.uniform(300, 2500, 14)))
    for _ in range(3):
        waves = np.sin(2 * np.pi * (t[:, None] / [4.785, 1.008] + rng.random(2))) @ [8.5, 4]
        found = jaxspec.cycles(waves + 3 * rng.standard_normal(200), times=t, errors=3.0, fmax=2)
        assert_allclose(found.period, [4.785, 1.008], atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the period 1.0.* has an alias", "ignore:errors or leakage hide")
def test_a_wrong_count_of_the_old_cycles_is_not_propped_up_by_a_further_line():
    """On this record the first round ends at 4.717, and its residue passes for a line at 4.98."""
    rng = np.random.default_rng(9)
    nights = rng.integers(56, size=186) + rng.uniform(-0.15, 0.15, 186)
    t = np.sort(np.append(nights, -rng.uniform(300, 2500, 14)))
    y = np.sin(2 * np.pi * t[:, None] / [4.785, 1.008] + [0, 1]) @ [8.5, 4]
    found = jaxspec.cycles(y + 3 * rng.standard_normal(200), times=t, errors=3.0, fmax=2)
    assert_allclose(found.period, [4.785, 1.008], atol=0.01)


@pytest.mark.slow
def test_nightly_times_show_a_period_of_hours_and_errors_that_are_far_too_large():
    rng, nights = np.random.default_rng(0), np.r_[:180, 365:545, 730:910]
    t = np.sort(rng.choice(nights, 200, False) + rng.uniform(-0.12, 0.12, 200))
    for period in 0.136155, 0.11, 0.0813:  # each has aliases with 82% of its power
        y = 0.25 * np.sin(2 * np.pi * t / period) + 0.02 * rng.standard_normal(200)
        assert_allclose(jaxspec.cycles(y, times=t, errors=0.02).period, [period], rtol=1e-5)
    with pytest.raises(ValueError, match="scatters far less than its errors"):
        jaxspec.cycles(y, times=t, errors=2.0)
