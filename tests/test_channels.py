"""The fit of several channels, and the members of its model."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from nitime.algorithms import granger_causality_xy
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar import var_model

import jaxspec
from tests import hard, systems
from tests.support import AR4, arma, slope, true_spectrum
from tests.systems import CHAIN, NOISE, var

F, T = np.linspace(0, 0.5, 33), np.arange(500)
Y = var(CHAIN, NOISE, (16, 500))
WHITE = np.random.default_rng(1).standard_normal((3, 500))


@functools.cache
def fitted():
    """The model of one record with a trend, and its own coefficients and innovations."""
    y = Y[0] * [[1], [20], [0.1]] + [[5], [0], [-1]] + 0.01 * T
    model = jaxspec.fit_channels(y, order=6, detrend="linear")
    return model, y, np.asarray(model.predictor), np.asarray(model.innovation_covariance)


def as_batch(*records):
    """Batches of one size share their compiled code."""
    return jaxspec.fit_channels(np.array([*records, *Y[len(records) :]]))


def test_it_finds_a_known_system_and_only_its_direct_influences():
    model = jaxspec.fit_channels(var(CHAIN, NOISE, 40_000), order=6)
    truth = systems.spectrum(CHAIN, NOISE, F)
    assert model.ok
    assert_allclose(model.predictor, np.pad(CHAIN, [(0, 4), (0, 0), (0, 0)]), atol=0.03)
    assert_allclose(model.coherence(F), systems.squared(truth), atol=0.03)  # four deviations
    assert_allclose(model.partial_coherence(F), systems.squared(np.linalg.inv(truth)), atol=0.03)
    assert_allclose(model.granger(F), systems.influence(CHAIN, NOISE, F), atol=0.01, rtol=0.05)
    assert model.coherence(F)[:, 2, 0].max() > 0.6 > 0.002 > model.granger(F)[:, 2, 0].max()


def test_the_members_in_frequency_are_the_printed_formulas():
    model, _, coefs, covariance = fitted()
    truth = systems.spectrum(coefs, covariance, F)
    assert_allclose(model.spectrum(8 * F, 8), truth / 8, atol=1e-9)
    assert_allclose(model.coherence(F), systems.squared(truth))
    assert_allclose(model.partial_coherence(F), systems.squared(np.linalg.inv(truth)))
    assert_allclose(np.exp(1j * model.phase(F)), truth / np.abs(truth))
    assert_allclose(model.granger(F), systems.influence(coefs, covariance, F), atol=1e-7)
    assert model.granger(0.1).shape == (3, 3)


def test_two_channels_agree_with_nitime_and_with_the_closed_form():
    x, noise = np.random.default_rng(0).standard_normal((2, 100_000))
    model = jaxspec.fit_channels([x, 2 * np.roll(x, 3) + noise], order=8, detrend=False)
    w, first_on_second, second_on_first, _, matrix = granger_causality_xy(
        -np.asarray(model.predictor), np.asarray(model.innovation_covariance), 32
    )
    freqs = w / (2 * np.pi)
    assert_allclose(model.granger(freqs)[:, 1, 0], first_on_second)
    assert_allclose(model.granger(freqs)[:, 0, 1], second_on_first, atol=1e-12)
    assert_allclose(model.spectrum(freqs), matrix.transpose(2, 0, 1))
    assert_allclose(model.coherence(freqs)[:, 0, 1], 4 / 5, atol=0.02)
    assert_allclose(first_on_second, np.log(5), atol=0.1)
    assert_allclose(model.phase(0.1)[0, 1], 2 * np.pi * 0.1 * 3, atol=0.03)


@pytest.mark.parametrize("length", [4, 15])
def test_the_members_in_time_are_exact_from_the_first_sample(length):
    (model, y, coefs, covariance), key = fitted(), jax.random.key(0)
    rest = y - model.offset[:, None] - model.slope[:, None] * T
    gaussian = stats.multivariate_normal(cov=systems.toeplitz(coefs, covariance, length))
    expected = gaussian.logpdf(rest[:, 9 : 9 + length].T.ravel())
    assert_allclose(model.log_likelihood(y[:, 9 : 9 + length], start=9), expected)
    assert_allclose(model.whiten(model.simulate(key, length)), jax.random.normal(key, (3, length)))


def test_forecast_is_that_of_statsmodels():
    model, y, coefs, covariance = fitted()
    trend = np.asarray(model.offset[:, None] + model.slope[:, None] * np.arange(505))
    mean = var_model.forecast((y - trend[:, :500]).T[-6:], coefs, None, 5)
    errors = var_model.forecast_cov(var_model.ma_rep(coefs, 5), covariance, 5)
    half = stats.norm.ppf(0.9) * np.sqrt(np.diagonal(errors, 0, 1, 2))
    expected = mean, mean - half, mean + half
    assert_allclose(model.forecast(y, 5, level=0.8), np.array(expected).mT + trend[:, 500:])
    assert_allclose(np.cov(model.whiten(y)), np.eye(3), atol=2 / 500**0.5)
    with pytest.raises(ValueError, match="3 channels"):
        model.whiten(y[:2])
    with pytest.raises(ValueError, match="at least 6 samples"):
        model.forecast(y[:, :5], 1)


@pytest.mark.slow
def test_units_and_the_order_of_the_channels_change_nothing():
    units, turn = np.array([1e-100, -3, 1e120]), [2, 0, 1]
    model = as_batch(Y[0], (Y[0] * units[:, None])[turn])
    for member in (model.coherence(F), model.granger(F), *model.coherence_band(F)):
        assert_allclose(member[1], member[0][:, turn][:, :, turn], atol=1e-7)
    plain, scaled = model.spectrum(F)[:2]
    assert_allclose(scaled / np.outer(units[turn], units[turn]), plain[:, turn][:, :, turn])


@pytest.mark.slow
def test_it_is_within_a_tenth_of_var_at_the_true_order_and_its_band_covers():
    model, truth = as_batch(), systems.squared(systems.spectrum(CHAIN, NOISE, F))
    peers = [VAR(y.T).fit(2) for y in Y]
    theirs = [systems.squared(systems.spectrum(x.coefs, x.sigma_u, F)) for x in peers]
    assert np.linalg.norm(model.coherence(F) - truth) < 1.1 * np.linalg.norm(theirs - truth)
    (low, high), wanted = np.array(model.coherence_band(F)), (truth > 0.1) & (truth < 0.999)
    assert 0.85 < np.mean(((low <= truth) & (truth <= high))[:, wanted]) < 0.99


def test_independent_channels_of_any_colour_are_fitted_apart():
    y = np.stack([arma([1], AR4, (16, 500), seed) for seed in range(3)], 1)
    y[0, 2] += np.roll(y[0, 0], 2)
    model = as_batch(*y)
    assert model.linked[0].tolist() == [[1, 0, 1], [0, 1, 0], [1, 0, 1]]
    assert "between (0, 2), (1)" in model[0].summary()
    assert model.coherence(F)[1:, :, 0, 1].mean() < 0.01
    assert (model.coherence_band(F)[1][..., 0, 1] > 0.005).all()


def test_shared_lines_and_long_delays():
    line = np.sin(0.2 * np.pi * T + np.arange(3)[:, None])
    late = [[WHITE[0], WHITE[1] + np.roll(WHITE[0], lag), WHITE[2]] for lag in (30, 100)]
    model = as_batch(*(line + x * WHITE for x in (1, 0.1, 0.01)), *late)
    assert model.ok.all()
    assert (model.coherence(0.1)[:3, 0, 1] > 0.9).all()
    assert_allclose(model.coherence(F)[3, :, 0, 1].mean(), 0.5, atol=0.15)
    assert list(model.lag_beyond) == [0] * 4 + [100] + [0] * 11
    assert "lag of 100 samples" in str(model[4])


@pytest.mark.parametrize("decibels", [30, 55, 100])
def test_a_clean_line_leaves_no_false_coherence(decibels):
    rng, coherence, low = np.random.default_rng(0), [], []
    for _ in range(4):
        f, y = rng.uniform(0.05, 0.45, (16, 1)), rng.standard_normal((16, 3, 500))
        for channel, size in enumerate([2**0.5 * 10 ** (decibels / 20), 1]):
            y[:, channel] += size * np.sin(2 * np.pi * (f * T + rng.random((16, 1))))
        model = as_batch(*y)
        assert model.ok.all()
        far = np.abs(F - f) > 0.03  # where the truth is zero
        coherence.extend(np.mean(np.asarray(model.coherence(F))[..., 0, 1], 1, where=far))
        low.extend(np.mean(np.asarray(model.coherence_band(F)[0])[..., 0, 1] > 0.02, 1, where=far))
    assert np.mean(coherence) < 0.01
    assert np.mean(low) < 0.02


def test_every_fit_is_stable_and_keeps_each_variance():
    rng, checked = np.random.default_rng(0), 0
    for _ in range(3):
        kinds = rng.choice(list(hard.KINDS.values()), (16, 3))
        y = np.array([[kind(rng, T) for kind in row] for row in kinds])
        y = (np.eye(3) + rng.integers(2, size=(16, 1, 1)) * rng.random((16, 3, 3))) @ y
        model = as_batch(*y)
        assert set(model.status.name) <= {"OK", "WIDE_RANGE", "DEPENDENT"}
        radii = np.array(list(map(systems.radius, model.predictor)))
        assert radii.max() < 1
        held = ~np.any(kinds == hard.tones, 1)  # b cannot hold all the power of a noise-free line
        for i in np.flatnonzero(model.ok & held & (radii < 1 - 1e-6)):  # or SciPy's solver fails
            scale = y[i].std(1)
            coefs = model.predictor[i] * scale / scale[:, None]
            found = systems.variances(
                coefs, model.innovation_covariance[i] / np.outer(scale, scale)
            )
            assert_allclose(found, 1, rtol=0.03)  # a line's amplitude is fitted under a taper
            checked += 1
    assert checked >= 8


def test_bad_channels_get_a_status_that_names_the_cause():
    x, y, z = Y[0]
    steep = arma(*signal.butter(10, 0.1), 500)
    cases = {
        "CONSTANT": [x, 0 * y + 3, z],
        "NON_FINITE": [x, y, np.where(T == 7, np.nan, z)],
        "DEPENDENT": [x, y, -2 * x],
        "WIDE_RANGE": [steep, y, z],
        "IMPRECISE": [1e200 * x, y, z],
    }
    model = as_batch(*cases.values(), Y[0] - Y[0].mean(0))
    assert list(model.status.name[:7]) == [*cases, "DEPENDENT", "OK"]
    assert np.isnan(model.coherence(F)[:2]).all()
    assert "from channel 1" in str(model[0])
    assert_allclose(model.coherence(F)[2, :, 0, 2], 1)
    truth = systems.squared(systems.spectrum(CHAIN, NOISE, F))
    assert np.std(model.coherence(F)[2, :, 0, 1] - truth[:, 0, 1]) < 0.1
    centring = np.eye(3) - 1 / 3
    truth = systems.squared(centring @ systems.spectrum(CHAIN, NOISE, F) @ centring)
    assert np.abs(model.coherence(F)[5] - truth).mean() < 0.05
    few = jaxspec.fit_channels(Y[0, :, :8])
    assert few.status == "TOO_FEW_SAMPLES"
    assert "fewer channels" in str(few)


@pytest.mark.slow
def test_gaps_glitches_and_times():
    y, kept = Y[0].copy(), np.delete(T, [100, 101, 300])
    y[0, 50], y[2, 200] = np.nan, 90
    options = {"missing": "gaps", "outliers": "gaps", "order": 6}
    model = jaxspec.fit_channels(y[:, kept], times=kept / 4, **options)
    assert model.status == "OK"
    assert np.argwhere(model.outliers).tolist() == [[2, 198]]
    assert_allclose(model.coherence(4 * F), fitted()[0].coherence(F), atol=0.05)
    y[1, ::4] = np.nan
    lowered = jaxspec.fit_channels(y[:, kept], times=kept / 4, **options)
    assert (lowered.status, lowered.order_used) == ("ORDER_LOWERED", 2)


def test_pooled_trials_get_no_notch_at_zero():
    coefs = np.array([[[0.6, 0], [0.5, 0.2]]])
    trials = var(coefs, np.eye(2), (300, 64)) + 50 * arma([1], [1], (300, 2, 1))
    model = jaxspec.fit_channels([x[:, : 64 - i % 9] for i, x in enumerate(trials)], pool=True)
    assert model.status == "OK"
    assert_allclose(model.spectrum(F), systems.spectrum(coefs, np.eye(2), F), rtol=0.15, atol=0.03)


@pytest.mark.parametrize("shortest", [64, 8])
def test_nor_do_their_peaks_leak_into_their_means_or_pass_for_hits(shortest):
    """A short trial of a resonance often starts far louder than it ends."""
    lengths = np.linspace(64, shortest, 300).astype(int)
    trials = [x[:, :n] for x, n in zip(arma([1], AR4, (300, 2, 64)), lengths, strict=True)]
    trials[-1] = trials[-1][:, :-1]  # so that both cases share a program
    found = np.diagonal(jaxspec.fit_channels(trials, pool=True).spectrum(F), 0, 1, 2).real
    assert np.abs(10 * np.log10(found.T / true_spectrum([1], AR4, F))).max() < 1.5


def loss(y):
    model, freqs = jaxspec.fit_channels(y, order=4), F[3::12]
    members = [model.granger(freqs), model.coherence_band(freqs)[1], model.partial_coherence(freqs)]
    members += [model.log_likelihood(y) / 100, model.forecast(y, 2).high, model.phase(freqs)]
    return sum(jnp.where(model.ok, x.reshape(len(y), -1).sum(1), 0).sum() for x in members)


@pytest.mark.slow
def test_gradients_beside_a_dead_channel_and_for_independent_ones():
    y = np.array([Y[0, :, :80], WHITE[:, :80], Y[1, :, :80] * [[1], [0], [1]]])
    direction = arma([1], [1], y.shape, 3) * [[[1]], [[1]], [[0]]]
    both = jax.jit(jax.value_and_grad(loss))
    gradient = both(y)[1]
    assert not gradient[2].any()
    expected = slope(lambda y: both(y)[0], y, direction)
    assert_allclose(np.sum(gradient * direction), expected, rtol=1e-5)


@pytest.mark.slow
def test_float32_under_vmap_and_jvp():
    def coherence(y):
        model = jaxspec.fit_channels(y, order=6, detrend="linear")
        return model.coherence(F), model.status.code

    (model, y, _, _), direction = fitted(), arma([1], [1], (3, 500), 3) * [[1], [20], [0.1]]
    y32 = np.array([y, y[[0, 1, 0]]], np.float32)
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        one = functools.partial(jax.jvp, coherence, has_aux=True)
        found, change, code = jax.jit(jax.vmap(one))((y32,), (0 * y32 + direction.astype("f"),))
    assert found.dtype == np.float32
    assert list(jaxspec.Status(code).name) == ["OK", "DEPENDENT"]
    assert_allclose(found[0], model.coherence(F), atol=1e-3)
    assert_allclose(change[0], slope(lambda y: coherence(y)[0], y, direction), atol=2e-3)


@pytest.mark.slow
def test_it_lowers_for_cuda_with_strict_types():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(Y[:2].astype("f"))
    assert exported.out_avals[0].dtype == np.float32
    assert "lapack" not in exported.mlir_module()


def test_summary_and_plot():
    model = fitted()[0]
    text, axes = model.summary(fs=10), model.plot(Figure(), channels=[0, 2], names="abc", log=True)
    first = text.splitlines()[3].split()
    peak = signal.argrelmax(systems.squared(systems.spectrum(CHAIN, NOISE, F))[:, 1, 2])[0][0]
    assert first[:3] == ["1", "and", "2"]
    assert_allclose(float(first[5]), 10 * F[peak], atol=0.2)
    freqs, coherence = axes[0, 1].lines[0].get_data()
    assert_allclose(coherence, model.coherence(freqs)[:, 0, 2])
    assert [x.get_label() for x in axes[1, 0].lines] == ["a → c", "c → a"]
    assert_allclose(axes[1, 0].lines[0].get_ydata(), model.granger(freqs)[:, 2, 0])
    legend = axes[1, 0].get_legend().get_window_extent()
    assert axes[1, 0].transData.transform(axes[1, 0].dataLim.max)[1] < legend.y0
    assert "16 of 16 ok" in str(as_batch())
    with pytest.raises(ValueError, match="one for each of the 3"):
        model.plot(names=["a"])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y[0, 0], {}, r"shaped \(..., channels, N\)"),
        (Y[0, :1], {}, "2 to 64 channels"),
        (Y[0].T, {}, "transpose"),
        (Y[0], {"pool": True}, "trials, channels"),
        ([Y[0], Y[1, :2]], {"pool": True}, "same channels"),
        (Y[0] + 1j, {}, "must be real"),
        (np.zeros((64, 999)), {"order": 129}, "at most 128 for 64 channels"),
        (Y[0], {"order": 500}, "at most 499"),
        (Y[0], {"outliers": "drop"}, "outliers must be"),
    ],
)
def test_wrong_shapes_and_options_raise(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxspec.fit_channels(y, **options)
