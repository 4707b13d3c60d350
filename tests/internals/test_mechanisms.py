"""Each family of priors and each correction does the job that it is kept for.

Every test here fails without its mechanism. Where a mechanism gains only a few percent, the same
records are fitted with it and without it.
"""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxspec
from jaxspec.burg.orders import lattice_order
from jaxspec.channels import fit as channels
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.lattice import fit, model_averaging
from tests.internals.switches import PRIORS, SWITCHES, switched_off
from tests.support import AR4, FREQS, arma, decibels_apart, pair, true_spectrum

N = 500
continuum = functools.partial(jaxspec.fit, lines=0)  # a tone that wanders stays in it


def product(*factors):
    return functools.reduce(np.convolve, factors)


def resonances(zeros, poles, angles):
    return tuple(product(*(pair(radius, x) for x in angles)) for radius in (zeros, poles))


def over(background, ma, ar):
    return ma, np.convolve(ar, background)


PROCESSES = {
    "white": ([1], [1]),
    "red": ([1], [1, -0.95]),
    "notch": (pair(0.95, 1.0), [1]),
    "dip": (pair(0.65, 1.2), [1]),
    "faint resonance": resonances(0.9, 0.98, [1.0]),
    "three resonances": resonances(0.85, 0.995, [0.6, 1.4, 2.5]),
    "narrow resonance on red": over([1, -1.2, 0.4], *resonances(0.93, 0.995, [1.6])),
    "lines on red": over([1, -0.7], *resonances(0.97, 0.999, [0.6, 1.4, 2.5])),
    "narrow notch": (pair(1, 1.0), pair(0.88, 1.0)),
    "echo": (np.r_[1, np.zeros(19), 0.5], [1]),
    "faint echo": (np.r_[1, np.zeros(39), 0.17], [1]),
    "deep": (pair(0.9, 2.0), np.convolve(AR4, [1, -0.9])),
}


def traced_anew(y):
    """The default's fit, in a form that a switch reaches without clearing JAX's caches."""
    order = lattice_order(samples := y.shape[1], samples)
    burg = fit.burg_coefficients(RecordOptions(order, "burg", "constant", False), y[:, None])
    table = model_averaging.table(order, np.float64(samples))
    return jax.jit(jax.vmap(lambda x: fit.from_coefficients(x, table)))(burg)


def distance(process, fit):
    model = fit(arma(*PROCESSES[process], (64, N)))
    return decibels_apart(model.spectrum(FREQS), true_spectrum(*PROCESSES[process])).mean()


# A process that each is meant for, and a factor by which the distance must grow without it.
GAINS = {
    "white": ("white", 1.06),
    "cut-off": ("red", 1.3),
    "power law": ("lines on red", 1.05),
    "faint line": ("dip", 1.015),
    "strong line": ("notch", 1.2),
    "bump": ("faint resonance", 1.1),
    "strong resonance": ("narrow resonance on red", 1.04),
    "three resonances": ("three resonances", 1.1),
    "sparse lags": ("echo", 1.1),
    "narrow features": ("narrow notch", 1.05),
    "fading to white": ("white", 1.03),
    "limit by later lags": ("deep", 1.01),
}


@pytest.mark.parametrize("name", GAINS)
@pytest.mark.slow
def test_it_lowers_the_distance(name):
    process, factor = GAINS[name]
    with switched_off(name):
        without = distance(process, traced_anew)
    assert without > factor * distance(process, continuum)


def test_every_family_of_priors_has_a_test():
    assert set(PRIORS) - set(GAINS) == {"sparse lines", "combs"}


def test_every_switch_replaces_a_name_that_exists():
    assert [name for name, (module, x, _) in SWITCHES.items() if not hasattr(module, x)] == []


def coverage(model, truth):
    low, high = model.band(FREQS, 0.9)
    return np.mean((low < truth) & (truth < high))


def test_the_band_covers_an_echo_that_was_shrunk_away():
    ma, ar = PROCESSES["faint echo"]
    assert coverage(jaxspec.fit(arma(ma, ar, (64, N))), true_spectrum(ma, ar)) > 0.7


def test_the_band_is_calibrated_on_short_records():
    ma, ar = PROCESSES["three resonances"]
    assert coverage(jaxspec.fit(arma(ma, ar, (256, 40))), true_spectrum(ma, ar)) > 0.88


def sines(noise, samples=N, seed=0):
    """32 unit sines in white noise of this standard deviation, and their frequencies."""
    rng = np.random.default_rng(seed)
    freqs, phases = rng.uniform(0.05, 0.45, (32, 1)), rng.random((32, 1))
    y = np.sin(2 * np.pi * (freqs * np.arange(samples) + phases))
    return y + noise * rng.standard_normal(y.shape), freqs[:, 0]


def share_with_one_peak(model):
    return np.mean([len(x.peaks().frequency) == 1 for x in model])


@pytest.mark.slow
def test_sparse_lines_place_a_line_in_noise():
    y, freqs = sines(1.0, 6000)

    def error():
        tops = np.abs(np.fft.rfft(traced_anew(y).b, 2**19)).argmin(1) / 2**19
        return np.abs(tops - freqs).mean()

    with switched_off("sparse lines"):
        without = error()
    assert without > 1.25 * error()


def test_the_tapered_mean_leaves_no_line_at_zero():
    model = continuum(sines(1e-3)[0])
    assert np.median(model.spectrum(0.0)) < 2e-6


def test_tapered_burg_does_not_split_a_clean_line():
    with switched_off("peaks: merging the unresolved"):
        assert share_with_one_peak(continuum(sines(1e-3)[0])) > 0.9


@pytest.mark.parametrize("at", [0, -1])
def test_a_spoiled_first_or_last_sample_fills_no_valley(at):
    ma, ar = signal.butter(6, 0.2)
    y = arma(ma, ar, (32, N)) + 0.01 * arma([1], [1], (32, N), seed=1)
    y[:, at] += 2
    assert decibels_apart(jaxspec.fit(y).spectrum(FREQS), true_spectrum(ma, ar) + 1e-4).mean() < 2


def test_diagonal_loading_and_merging_make_a_noise_free_line_one_peak():
    for model in continuum(sines(0)[0]), jaxspec.fit(sines(0)[0]):
        assert model.ok.all()
        assert share_with_one_peak(model) > 0.9


@pytest.mark.parametrize("noise", [0.03, 0.5], ids=["on the floor", "beside it"])
def test_the_ripples_of_a_line_are_no_peaks(noise):
    assert share_with_one_peak(continuum(sines(noise)[0])) > 0.93


@pytest.mark.slow
def test_channels_of_one_kind_gain_by_sharing_their_prior_masses():
    y = arma(*PROCESSES["dip"], (8, 6, N))

    def error():
        model = jax.vmap(lambda y: channels._fit_one(RecordOptions(16, "burg", False, False), y))
        spectra = np.einsum("...ii->i...", jax.jit(model)(y[:, :, None]).spectrum(FREQS)).real
        return decibels_apart(spectra, true_spectrum(*PROCESSES["dip"])).mean()

    with switched_off("shared prior masses"):
        without = error()
    assert without > 1.02 * error()


@pytest.mark.slow
def test_smaller_first_draws_and_over_relaxation_reach_a_deep_notch():
    y = arma(*PROCESSES["notch"], (16, 1000))
    holed = np.where(np.random.default_rng(0).random(y.shape) < 0.3, np.nan, y)
    model = jaxspec.fit(holed, missing="gaps")
    assert decibels_apart(model.spectrum(FREQS), true_spectrum(*PROCESSES["notch"])).mean() < 1.41


def blue(samples, *batch):
    steps, floor = arma([1], [1], (*batch, samples + 1)), arma([1], [1], (*batch, samples), seed=1)
    return np.diff(steps) + 0.1 * floor


@pytest.mark.parametrize(("samples", "lifetime"), [(N, 3), (N, 15), (2048, 25), (2048, 80)])
def test_a_warm_up_is_left_out_at_either_end(samples, lifetime):
    noise, f = blue(samples, 64), np.linspace(0.002, 0.02, 50)
    y = noise + 4 * np.exp(-np.arange(samples) / lifetime)
    found = jaxspec.fit(np.stack([noise, y, y[:, ::-1]])).spectrum(f)
    without, *errors = decibels_apart(found, 4 * np.sin(np.pi * f) ** 2 + 0.01).mean(1)
    assert max(errors) < min(2, without + 0.5)


def test_a_warm_up_is_left_out_though_it_holds_most_of_the_variance():
    noise, f = blue(2048, 8), np.linspace(0.002, 0.02, 50)
    t, truth = np.arange(2048), 4 * np.sin(np.pi * f) ** 2 + 0.01
    for y in noise + 50 * np.exp(-t / 15), noise + np.maximum(30 - t / 2, 0):
        assert np.all(y.var(1) > 4 * noise.var(1))
        assert decibels_apart(jaxspec.fit(y).spectrum(f), truth).mean() < 2


def test_a_loud_pulse_or_step_near_an_end_is_signal_and_so_are_two_ends_that_hold_all_the_energy():
    t, noise = np.arange(2048), blue(2048)
    pulse = 50 * np.exp(-(((t - 20) / 5) ** 2)) + noise
    ends = 1.0 * (t < 30) + (t >= 2018) + 1e-3 * noise
    for y in pulse, ends, 20.0 * (t < 40) + noise:
        assert_allclose(jaxspec.fit(y).autocovariance(0), y.var(), rtol=0.02)


def test_a_warm_up_that_is_left_out_does_not_raise_the_floor():
    t, noise = np.arange(2048), arma([1], [1], 2048)
    y = noise + np.stack([8 * np.exp(-t / 35), 4.0 * (t >= 1968)])
    assert np.all(y.var(1) > 1.4 * noise.var())
    assert_allclose(jaxspec.fit(y).spectrum(FREQS), noise.var(), rtol=0.1)


@pytest.mark.parametrize(
    ("height", "lifetime", "at"), [(5, 100, 0.11), (30, 12, 0.11), (30, 4, 0.2), (50, 100, 0)]
)
def test_a_start_that_rings_or_holds_the_energy_is_signal(height, lifetime, at):
    t, reach = np.arange(2048), 0.8 / lifetime
    start = height * np.exp(-t / lifetime) * np.cos(2 * np.pi * at * t)
    low, high = max(at - reach, 0), at + reach
    power = jaxspec.fit(blue(2048) / 2 + start).band_power(low, high)
    noise = jaxspec.fit(blue(2048) / 2).band_power(low, high)
    ordinates, f = np.abs(np.fft.rfft(start - start.mean())) ** 2, np.fft.rfftfreq(2048)
    assert_allclose(
        power - noise, 2 * ordinates[(low <= f) & (f <= high)].sum() / 2048**2, rtol=0.2
    )


def test_a_chirp_from_zero_and_a_pulse_keep_their_start():
    t, f = np.arange(2048), np.linspace(0.01, 0.4, 40)
    chirp = jaxspec.fit(np.cos(np.pi / 2 * t**2 / 2048))
    assert_allclose(chirp.band_power(f - 0.01, f + 0.01), 0.02, rtol=0.3)
    assert_allclose(jaxspec.fit(1.0 * (t == 0)).spectrum(f), 1 / 2048, rtol=0.1)
