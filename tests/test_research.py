"""Kernels as trainable objects, JAX's strict modes, and models as Python objects."""

import functools
import os
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special

import jaxspec
from jaxspec import Status, blocks, kernels, study
from tests.support import FREQS, KERNELS, arma, example, pair, python, slope, true_spectrum
from tools.manual import ROOT

Y = example((2, 100))
fit = functools.partial(jaxspec.fit, order=6)
FITS = {"lattice": fit, "di": functools.partial(fit, kernel="di")}


class Learned(kernels.Kernel):
    network: eqx.nn.MLP = eqx.field(kw_only=True)

    def log_decay(self, k):
        return -jnp.cumsum(jax.nn.softplus(jax.vmap(self.network)(k / 6)))


@pytest.mark.slow
def test_the_tuned_kernel_goes_back_into_fit_and_the_blocks(tmp_path):
    model = fit(Y, kernel="di")
    kernel = model.tuned_kernel
    assert_allclose(fit(Y, kernel=kernel, fixed=True).b, model.b, atol=1e-10)
    lags = blocks.burg_lags(Y[1] - Y[1].mean(), 6)
    assert_allclose(blocks.solve_yule_walker(lags, model[1].tuned_kernel, 100), model.b[1])
    model.save(tmp_path / "model")
    assert jaxspec.load(tmp_path / "model").tuned_kernel == kernel
    assert_allclose(jax.jit(lambda model: model.tuned_kernel)(model).beta, model.beta)
    assert fit(Y).tuned_kernel == "lattice"


@pytest.mark.slow
def test_the_tuned_kernel_of_auto_holds_its_cut_off():
    y = np.stack([arma([1], [1, -0.9], 300), arma(pair(0.95, 1.0), [1], 300)])
    models = jaxspec.fit(y, order=12, kernel="auto", detrend=False)
    assert list(zip(models.kernel, models.order_used, strict=True)) == [("di", 1), ("boosted", 12)]
    for row, model in zip(y, models, strict=True):
        b = blocks.solve_yule_walker(blocks.burg_lags(row, 12), model.tuned_kernel, 300)
        assert_allclose(b, model.b, atol=1e-9)
    with pytest.raises(ValueError, match=r"model\[i\]"):
        _ = models.tuned_kernel


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unconstrained_coordinates_cannot_leave_the_range(dtype):
    assert_allclose(kernels.DI(2.0, 0.85).unconstrained(), [np.log(2), special.logit(0.85)])
    for kind in KERNELS:
        x = kind().unconstrained()
        assert_allclose(
            jax.tree.leaves(kind().with_unconstrained(x)), jax.tree.leaves(kind()), rtol=1e-12
        )
        for far in (-1e30, 1e30):
            kernel = kind().with_unconstrained(np.full(x.shape, far, dtype))
            assert np.isfinite(kind(*jax.tree.leaves(kernel)).unconstrained()).all()
    with pytest.raises(ValueError, match="each of lam, beta"):
        kernels.DI().with_unconstrained([1.0])


def test_equinox_trains_a_kernel_that_was_given_plain_numbers():
    lags = blocks.burg_lags(Y[0], 6)

    def loss(kernel):
        return blocks.neg_log_marginal_likelihood(lags, kernel, 100)

    found, x = eqx.filter_grad(loss)(kernels.DI(lam=1, beta=0.85)), np.array([1, 0.85])
    expected = [slope(lambda x: loss(kernels.DI(*x)), x, e) for e in np.eye(2)]
    assert_allclose([found.lam, found.beta], expected, rtol=1e-6)
    assert {kernels.DI(): "static"}[kernels.DI(1.0, 0.85)] == "static"


@pytest.mark.slow
def test_a_network_in_a_kernel_gets_gradients_through_the_tuning(tmp_path):
    kernel = Learned(network=eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(0)))

    @eqx.filter_jit
    @functools.partial(eqx.filter_value_and_grad, has_aux=True)
    def loss(kernel):
        model = fit(Y[0], kernel=kernel)
        return jnp.log(model.spectrum(0.1)), model

    def moved(step):
        change = eqx.tree_at(lambda x: x.lam, jax.tree.map(lambda x: step * x, gradient), 0.0)
        return loss(eqx.apply_updates(kernel, change))[0][0]

    (_, model), gradient = loss(kernel)
    norm = sum(jnp.sum(x**2) for x in jax.tree.leaves(gradient.network))
    assert model.ok
    assert norm > 1e-6
    assert_allclose(norm, slope(moved, 0.0, 1.0, 1e-3), rtol=1e-4)
    lags = blocks.burg_lags(Y[0] - Y[0].mean(), 6)
    assert_allclose(blocks.solve_yule_walker(lags, model.tuned_kernel, 100), model.b)
    assert kernel.matrix(2).shape == (3, 3)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="your own kernel"):
        _ = jaxspec.load(tmp_path / "model").tuned_kernel


def test_a_traced_value_out_of_range_gives_a_status():
    def status(rho, lam):
        return fit(Y[0], kernel=kernels.DC(lam, rho=rho), fixed=True).status

    found = jax.vmap(status)(np.array([0.5, 1.5, np.nan, 0.5]), np.array([1.0, 1, 1, -1]))
    assert list(found.name) == ["OK"] + ["INVALID_KERNEL"] * 3


@pytest.mark.slow
def test_vmap_over_a_learning_rate():
    found = jax.vmap(lambda x: FITS["di"](Y[0], optimizer=optax.adam(x)))(np.array([0.05, 0.1]))
    assert found.ok.all()
    assert_allclose(found.objective, FITS["di"](Y).objective[0], atol=1e-6)


def members(model, y, key):
    in_time = model.whiten(y), model.forecast(y, 2), model.simulate(key, 9), model.predictor
    in_frequency = model.band(0.1), model.band_power(0, 0.1), model.sample_spectra(key, 0.1, 2)
    return in_time, in_frequency, model.hyperparameters, model.df, model.ok, model[0].b


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_the_strict_modes(name):
    y, key = jax.device_put(Y), jax.random.key(0)
    nans = jax.debug_nans(jax.default_backend() == "cpu")  # it would copy each result off a GPU
    with nans, jax.numpy_rank_promotion("raise"), jax.transfer_guard("disallow"):
        found = members(FITS[name](y), y, key)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))


def test_messy_records_promote_no_rank():
    options = {"missing": "gaps", "outliers": "gaps", "pool": True, "detrend": "linear"}
    with jax.numpy_rank_promotion("raise"):
        for kernel in ("lattice", "auto"):
            shapes = jax.eval_shape(functools.partial(jaxspec.fit, kernel=kernel, **options), Y)
            assert shapes.outliers.shape == Y.shape


def test_a_model_that_a_transformation_has_hollowed_still_prints():
    model = fit(Y)
    hollow = [
        jax.eval_shape(lambda x: x, model),
        eqx.filter(model, eqx.is_inexact_array),
        eqx.filter(model, eqx.is_inexact_array, inverse=True),
        eqx.filter_grad(lambda x: x.b.sum())(model),
        jax.grad(lambda x: x.b.sum(), allow_int=True)(model),
    ]
    assert all(str(x).startswith("Fit(") and str(x.status) for x in hollow)
    assert str(kernels.DC()) == "DC(lam=1.0, beta=0.85, rho=0.5)"


def test_a_batch_is_a_sequence_and_a_status_knows_its_name():
    model = fit(np.stack([Y[0], 0 * Y[0]]))
    assert len(model) == len(list(model)) == 2
    assert model[1]
    for call in (len, list):
        with pytest.raises(TypeError, match="not a batch"):
            call(model[0])
    assert model[0].status == "OK"
    assert list(model.status != "CONSTANT") == list(model.status == Status.OK) == [True, False]
    with pytest.raises(ValueError, match="name of a status"):
        _ = model.status == "fine"


def test_a_steep_filter_is_kept_in_float64():
    ma, ar = signal.butter(8, 0.05)
    with jax.enable_x64(False):
        process, keys = study.ARMA(ma, ar), jax.random.split(jax.random.key(0), 400)
        spectrum = process.spectrum(FREQS[:30])
        y = jax.jit(jax.vmap(lambda key: process.simulate(key, 50)))(keys)
        derivative = jax.grad(study.ARMA([1], [1, -0.5]).spectrum)(0.25)
        with pytest.warns(UserWarning, match="too coarse"):
            jax.eval_shape(process.spectrum, 0.25)
    assert y.dtype == spectrum.dtype == np.float32
    assert_allclose(spectrum, true_spectrum(ma, ar, FREQS[:30]), rtol=1e-4)
    assert_allclose(np.var(y), true_spectrum(ma, ar).mean(), rtol=0.15)
    assert_allclose(derivative, -2 * np.pi / 1.25**2, rtol=1e-5)


@pytest.mark.slow
def test_the_manuals_compilation_cache_works_quietly(tmp_path):
    manual = (ROOT / "docs" / "speed.md").read_text("utf-8")
    env = dict(re.findall(r"export (\w+)=(\S+)", manual))
    assert "JAX_COMPILATION_CACHE_DIR" in env
    env["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path)
    code = "import jaxspec; print(jaxspec.baselines.max_entropy([1, 3, 2, 5], max_order=1).ok)"
    first, entries = python("-c", code, env=env), sorted(os.listdir(tmp_path))
    second = python("-c", code, env=env)
    assert entries == sorted(os.listdir(tmp_path)) != []
    assert first.stdout == second.stdout == "True\n"
    assert first.stderr == second.stderr == ""
