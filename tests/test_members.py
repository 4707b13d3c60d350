"""Every public member of a default fit, used as the manual describes it."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal, stats

import jaxspec
from jaxspec import blocks, kernels, study
from tests.support import X, arma, complex_noise, slope, slow, true_spectrum

F, FS, KEY = np.linspace(0.01, 0.49, 25), 8.0, jax.random.key(0)
RINGING = [1, -0.94, 0.7]  # a peak at 0.155 cycles a sample


class Watched:
    """A model that notes which of its members are read."""

    def __init__(self, model):
        self.model, self.used = model, set()

    def __getattr__(self, name):
        self.used.add(name)
        return getattr(self.model, name)


def check_fields(model, y):
    b, n = np.asarray(model.b), model.order
    assert model.ok
    assert model.status == jaxspec.Status.OK
    assert (model.shape, b.shape, model.order_used, model.fs) == ((), (n + 1,), n, 1)
    assert_allclose([model.offset, model.slope], [y.mean(), 0], atol=1 / len(y) ** 0.5)
    assert_allclose(model.polynomial, b / b[0])
    assert_allclose(model.predictor, -b[1:] / b[0])
    assert_allclose(model.innovation_variance, b[0] ** -2)
    assert_allclose(model.reflection[:2], [-0.94 / 1.7, 0.7], atol=3 / len(y) ** 0.5)
    assert_allclose(model.reflection[-1], b[-1] / b[0], atol=1e-15)
    assert_array_equal(model.from_coefficients(b).b, b)


def check_poles(model):
    poles = np.asarray(model.poles)
    assert model.minimum_phase
    assert poles.shape == (model.order,)
    assert abs(poles[0]) < 1
    assert np.all(np.diff(abs(poles)) < 1e-12)
    assert_array_equal(np.sort_complex(poles), np.sort_complex(poles.conj()))
    factors = 1 - poles[:, None] * np.exp(-2j * np.pi * F)
    expected = signal.freqz(model.polynomial, 1, F, fs=1)[1]
    assert_allclose(np.exp(np.log(factors).sum(0)), expected, rtol=1e-7)


def check_prior(model, y):
    assert model.hyperparameters == {}
    for name in "lam", "beta":
        with pytest.raises(AttributeError, match=r'tuned no kernel.*kernel="di"'):
            getattr(model, name)
    assert model.kernel == model.candidates[model.choice]
    for kernel in model.kernel, model.tuned_kernel:
        assert_array_equal(jaxspec.fit(y, kernel=kernel).b, model.b)
    assert 2 < model.df < 8
    assert np.isfinite(model.objective)
    assert 0 < model.log_likelihood(y) - model.log_evidence < 25
    assert model.sample_models(KEY, 2).minimum_phase.all()
    assert not model.order_limited
    assert model.outliers is None


def check_frequency_domain(model, y):
    response = signal.freqz([1], model.b, F, fs=1)[1]
    assert_allclose(model.frequency_response(FS * F, FS), response, rtol=1e-8)
    assert_allclose(density := model.spectrum(FS * F, FS), abs(response) ** 2 / FS, rtol=1e-8)
    assert_array_equal(model.continuum(FS * F, FS), density)
    assert not model.lines(FS).amplitude.any()
    assert_allclose(model.band_power(0, FS / 2, FS), y.var(), rtol=1e-6)
    low, high = model.band(FS * F, 0.9, FS)
    truth, draws = true_spectrum([1], RINGING, F) / FS, model.sample_spectra(KEY, FS * F, 200, FS)
    assert np.all((low < density) & (density < high))
    assert np.all((low**2 / density < truth) & (truth < high**2 / density))
    assert_allclose(np.mean((low < draws) & (draws < high)), 0.9, atol=0.05)
    frequency, width, power = model.peaks(FS, prominence=3.0)
    assert_allclose(frequency[0] / FS, 0.155, atol=0.03)
    assert 0 < width[0] < FS / 2
    assert_allclose(power[0], y.var(), rtol=0.1)


def check_time_domain(model, y):
    b, mean = np.asarray(model.b), float(model.offset)
    assert_allclose(model.impulse_response(9), signal.lfilter([1], b, np.eye(9)[0]))
    covariance = linalg.toeplitz(model.autocovariance(19))
    assert_allclose(covariance[0, 0], y.var())
    gaussian = stats.multivariate_normal(np.full(20, mean), covariance)
    assert_allclose(model.log_likelihood(y[:20], start=0), gaussian.logpdf(y[:20]))
    assert_allclose(model.whiten(y)[len(b) - 1 :], np.convolve(y - mean, b, "valid"), atol=1e-9)
    assert_allclose(model.whiten(model.simulate(KEY, 20)), jax.random.normal(KEY, (20,)))
    for history in y, y[-int(2.5 * len(y) ** 0.5) :]:
        ahead, low, high = model.forecast(history, 1, level=0.9)
        expected = mean - (y[:-3:-1] - mean) @ RINGING[1:]
        assert_allclose([ahead[0], high[0] - low[0]], [expected, 3.29], atol=8 / len(y) ** 0.5)


def check_output(model, path):
    assert model.summary(FS).startswith("status")
    ax = Figure().subplots()
    assert model.plot(ax, fs=FS, level=0.9) is ax
    assert ax.lines[0].get_xdata()[-1] == FS / 2
    model.save(path)
    loaded = jaxspec.load(path)
    assert_array_equal(loaded.band(F), model.band(F))
    assert set(loaded.hyperparameters) == set(model.hyperparameters)


@pytest.mark.parametrize("samples", [100, 500, slow(20_000)])
def test_every_member_of_a_default_fit(samples, tmp_path):
    y = 3 + arma([1], RINGING, samples)
    model = Watched(jaxspec.fit(y))
    check_fields(model, y)
    check_poles(model)
    check_prior(model, y)
    check_frequency_domain(model, y)
    check_time_domain(model, y)
    check_output(model, tmp_path / "model")
    assert {name for name in dir(model.model) if name[0] != "_"} <= model.used


def test_high_order_poles_are_numpys():
    b = np.convolve(np.r_[1, 1e-3 * complex_noise(597)], np.poly([0.1, 3, -0.5j]))
    rows = np.array([b, np.pad(RINGING, (0, 598)), np.eye(601)[0], np.nan * b])
    poles = jaxspec.ARModel.from_coefficients(rows).poles
    assert np.abs(poles[0][:, None] - np.roots(b)).min(0).max() < 1e-9
    assert_allclose(np.sort(poles[1, :2].imag), np.sort(np.roots(RINGING).imag))
    assert not poles[1, 2:].any()
    assert not poles[2].any()
    assert np.isnan(poles[3]).all()


def test_high_order_poles_have_a_gradient():
    b, direction = np.r_[1, 0.01 * arma([1], [1], 600)], arma([1], [1], 601, 1)
    loss = jax.jit(lambda b: (abs(jaxspec.ARModel.from_coefficients(b).poles) ** 9).sum())
    assert_allclose(jax.grad(loss)(b) @ direction, slope(loss, b, direction, 1e-8), rtol=1e-5)


def test_the_coefficients_of_a_process_are_its_only_leaves():
    with jax.enable_x64(False):
        process, other = study.ARMA([1.0], [1.0, -0.5]), study.ARMA([2.0], [1.0, 0.1])
        changed = eqx.tree_at(lambda x: x.ar, process, np.array([1, -0.75]))
        both = jax.tree.map(lambda *x: jax.numpy.stack(x), process, other)
        assert_allclose(changed.spectrum(0.0), 16)
        assert_allclose(jax.vmap(lambda x: x.spectrum(0.0))(both), [4, 4 / 1.21], rtol=1e-6)
        steep = pickle.loads(pickle.dumps(study.ARMA(*signal.butter(8, 0.05))))
        assert_allclose(steep.spectrum(0.0), 1, rtol=1e-4)


@pytest.mark.parametrize("name", blocks.__all__)
def test_the_blocks_can_be_compiled_ahead(name):
    lags, k = 0.5 ** np.arange(5), np.array([0.5, 0.1])
    of_samples = dict.fromkeys(("biased_lags", "burg_lags", "burg_reflection"), ((X,), (4,)))
    of_lattice = {"shrink_reflection": ((k, 99), ()), "step_up": ((k,), ())}
    cases = of_samples | of_lattice | {"pilot_gain": ((lags, 99), (2,))}
    traced, static = cases.get(name, ((lags, kernels.TC(), 99), ()))
    block = jax.jit(lambda *traced: getattr(blocks, name)(*traced, *static))
    assert_allclose(
        block.lower(*traced).compile()(*traced), getattr(blocks, name)(*traced, *static)
    )
