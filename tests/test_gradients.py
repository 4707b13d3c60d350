"""Gradients beside bad records, and in float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import kernels
from tests.support import arma, example, pair, slope

KEY, FREQS = jax.random.key(0), np.array([0.05, 0.3])
MEMBERS = {
    "b": lambda m, y, x: (m.b, m.hyperparameters, m.objective, m.offset, m.slope, m.df),
    "polynomial": lambda m, y, x: (m.polynomial, m.predictor, m.reflection, m.innovation_variance),
    "poles": lambda m, y, x: m.poles,
    "spectrum": lambda m, y, x: (m.spectrum(x * FREQS, x), m.frequency_response(FREQS, x)),
    "band": lambda m, y, x: m.band(x * FREQS, 0.9 * x),
    "sample_spectra": lambda m, y, x: m.sample_spectra(KEY, FREQS, 2, x),
    "band_power": lambda m, y, x: m.band_power(0.1, 0.2 * x),
    "responses": lambda m, y, x: (m.impulse_response(5), m.autocovariance(6)),
    "whiten": lambda m, y, x: (m.whiten(x * y[0]), m.log_likelihood(y)),
    "forecast": lambda m, y, x: m.forecast(y, 2, level=0.9 * x),
    "simulate": lambda m, y, x: m.simulate(KEY, 6),
}


def masked(ok, found):
    leaves = (x.reshape(len(ok), -1) for x in jax.tree.leaves(found))
    return sum(jnp.sum(jnp.where(ok[:, None], jnp.abs(x), 0)) for x in leaves)


@pytest.mark.parametrize("name", ["lattice", "di"])
@pytest.mark.slow
def test_every_member_gives_the_good_records_gradient(name):
    good = example((6, 60))
    y = good * [[1], [1], [0], [1], [1e-200], [1e200]]
    y[3, 7] = np.nan
    counted = np.arange(6) < 2

    def loss(y, x):
        options = {} if name == "lattice" else {"kernel": kernels.DI(lam=x[1]), "fixed": "lam"}
        model = jaxspec.fit(y + x[2] * (np.arange(60) % 3) * counted[:, None], order=3, **options)
        return sum(masked(counted, f(model, y, x[0])) for f in MEMBERS.values()), model.ok

    both, x = jax.jit(jax.value_and_grad(loss, (0, 1), has_aux=True)), np.array([1.01, 0.5, 0.1])
    (_, ok), (by_y, by_x) = both(y, x)
    assert list(ok) == list(counted)
    assert not by_y[2:].any()
    direction = arma([1], [1], good.shape, 1)
    expected = slope(lambda y: both(y, x)[0][0], good, direction, 1e-6)
    assert_allclose(np.sum(by_y * direction), expected, rtol=1e-5)
    expected = [slope(lambda x: both(good, x)[0][0], x, e, 1e-6) for e in np.eye(3)]
    assert_allclose(by_x, expected, rtol=1e-5, atol=1e-6)


def test_a_nan_stays_in_its_own_record():
    model, y = jaxspec.ARModel.from_coefficients([[1, -0.5, 0.1]] * 2), example((2, 20))
    y[1, 5] = np.nan
    assert list(np.isnan(model.whiten(y)).sum(1)) == [0, 3]
    assert_allclose(model.log_likelihood(y)[0], model[0].log_likelihood(y[0]))


def test_an_unstable_model_spoils_no_gradient_and_keeps_its_own():
    b, y = np.array([[1, -0.5], [1, -1.5]]), example(20)

    def loss(b, member):
        model = jaxspec.ARModel.from_coefficients(b)
        return masked(model.ok, model.log_likelihood(y)) if member else model.spectrum(0.1).sum()

    for member in (True, False):
        expected = slope(functools.partial(loss, member=member), b, np.ones((2, 2)))
        assert_allclose(jax.grad(loss)(b, member).sum(), expected, rtol=1e-6)


@pytest.mark.parametrize("kernel", ["auto", "lattice"])
@pytest.mark.slow
def test_float32_gradients_are_those_of_float64(kernel):
    shape = (12, 300)
    parts = [arma(ma, [1], shape) for ma in ([1, 0.99], [1, -0.99], pair(0.95, 1.0))]
    y, freqs = np.concatenate([*parts, example(shape)]).astype(np.float32), np.linspace(0, 0.5, 9)
    fit = functools.partial(jaxspec.fit, kernel=kernel, order=32)

    def losses(model):
        return jnp.sum(jnp.log(model.spectrum(freqs)) * np.cos(7 * freqs).astype(model.b.dtype), 1)

    with jax.enable_x64(False):
        total = jax.grad(lambda y: (losses(model := fit(y)).sum(), model), has_aux=True)
        gradient, model = jax.device_get(jax.jit(total)(y))
    assert (model.status.code == 0).all()
    assert kernel == "lattice" or np.mean(model.kernel == "boosted") > 0.8
    # Along the gradient a finite difference checks its length, and across it its direction.
    length = np.linalg.norm(gradient, axis=1)
    for direction in (gradient / length[:, None], arma([1], [1], y.shape, 1)):
        expected = slope(lambda y: losses(fit(y)), y.astype(float), direction, 1e-4)
        assert np.max(np.abs(np.sum(gradient * direction, 1) - expected) / length) < 0.02
