"""The evidence of the kernels and of the default's priors, and the default orders."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxspec import blocks, kernels
from jaxspec.burg.orders import default_order, lattice_order
from jaxspec.lattice import model_averaging, priors, scale_mixture
from jaxspec.lattice.octaves import octaves
from jaxspec.numerics.elementwise import quick_log
from jaxspec.runtime.partition import Partitioned
from jaxspec.yule_walker.candidates import as_given
from jaxspec.yule_walker.evidence import Whittle
from jaxspec.yule_walker.reparameterization import Reparameterization
from jaxspec.yule_walker.surface import Surface
from tests.internals import sparse_reference
from tests.support import arma, complex_noise, example
from tests.test_kernels import Hyperbolic


@pytest.mark.parametrize("complex_valued", [False, True])
def test_closed_form_derivatives_match_autodiff(complex_valued):
    y = example(200) + (complex_noise(200) if complex_valued else 0)
    lags = blocks.burg_lags(y, 9)
    data = Whittle(lags / lags[0], jnp.array(200.0), jnp.array(1.3) if complex_valued else None)
    kinds = (kernels.Sharp(), kernels.Boosted(), Hyperbolic())
    charts = tuple(Reparameterization(Partitioned(x), jnp.array(0.0)) for x in kinds)
    surface = Surface(data, charts, as_given(charts, jnp.int32(9), None))
    theta = jnp.array([0.3, 0.9, -0.4, 0.7, -1.2])
    expand = jax.jit(lambda *point: surface.expand(*point))
    slow = jax.jit(
        lambda i: jax.jacfwd(lambda t: (jax.grad(surface.value, 1)(i, t),) * 2, has_aux=True)(theta)
    )
    for index in jnp.arange(3):
        local, (hessian, gradient) = expand(index, theta), slow(index)
        assert_allclose(local.gradient, gradient, atol=1e-9)
        assert_allclose(local.hessian, hessian, atol=1e-8)


def test_the_default_order_grows_with_the_record():
    lengths = [4, 20, 100, 500, 2000, 10_000, 10**6]
    assert [default_order(n, n) for n in lengths] == [2, 8, 24, 48, 96, 192, 512]


@pytest.mark.parametrize("parts", [1, 2], ids=["real", "complex"])
def test_the_average_over_priors_is_that_of_the_printed_formulas(parts):
    order, samples = 60, 300.0
    noise = complex_noise(order) if parts == 2 else arma([1], [1], order)
    z = 4 * np.cos(0.8 * np.arange(order)) * 0.85 ** np.arange(order) + noise
    diagonal, resonant = priors.diagonal(order, priors.DEFAULT), priors.resonant(48, priors.DEFAULT)
    covariances = [np.diag(row[diagonal.bins]) for row in diagonal.variances]
    covariances += [np.pad(v.T * w @ v, (0, 12)) for w, v in zip(*resonant[:2], strict=True)]
    total = np.eye(order) + samples * np.array(covariances)
    gains = np.eye(order) - np.linalg.inv(total)
    misfit = np.linalg.slogdet(total)[1] + (np.linalg.solve(total, z) @ z.conj()).real
    log_mass = np.r_[diagonal.log_mass, resonant.log_mass]
    log_weights = log_mass - parts / 2 * misfit
    weights, means = special.softmax(log_weights), gains @ z
    spread = weights @ (np.einsum("gii->gi", gains) + np.abs(means - weights @ means) ** 2)

    found = jax.jit(model_averaging.average)(z, model_averaging.table(order, np.float64(samples)))
    assert_allclose(np.exp(log_mass).sum(), 1)
    assert_allclose(found.log_evidence, special.logsumexp(log_weights))
    assert_allclose(found.mean, weights @ means, atol=1e-10)
    assert_allclose(found.variance, spread, atol=1e-10)


@pytest.mark.parametrize("order", [12, 100, 128])
def test_the_octaves_add_up_to_the_later_lags(order):
    z = arma([1], [1], order)
    total = jax.jit(lambda z: sum(x.restore(x.transform(z), order, True) for x in octaves(order)))
    assert_allclose(total(z)[15:], z[15:], atol=1e-12)
    assert not total(z)[:8].any()


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_the_sparse_stage_is_its_slow_reference(kind):
    """Noise; a faint line and a strong one; an echo; and both at once, so that they compete."""
    order, lag = 150, np.arange(150)
    noise = complex_noise((5, order)) if kind == "complex" else arma([1], [1], (5, order))
    line, echo = np.exp(0.9j * lag) if kind == "complex" else np.cos(0.9 * lag), lag == 40
    z = noise + np.array([0 * line, 0.7 * line, 5 * line, 9 * echo, 1.2 * line + 7 * echo])
    table = model_averaging.table(order, np.float64(600))
    dense = jax.jit(jax.vmap(lambda z: model_averaging.average(z, table)))(z)
    found = jax.jit(jax.vmap(scale_mixture.refine))(z, dense)
    assert found.dense_weight[0].min() > 0.9 > 0.1 > found.dense_weight[2:4, 40].max()
    for i, row in enumerate(z):
        expected = sparse_reference.refine(
            row, np.asarray(dense.mean[i]), np.asarray(dense.gain[i])
        )
        for ours, theirs in zip(found[:4], expected, strict=True):
            assert_allclose(ours[i], theirs, rtol=1e-7, atol=1e-9)


def test_the_default_order_is_a_quarter_of_the_record_up_to_its_cap():
    for n in [*range(4, 3000), 32_768, 10**7]:
        assert max(min(n / 4, 8192), default_order(n, n)) <= lattice_order(n, n) <= min(n / 2, 8192)
    assert lattice_order(200 * 64, 64) == 32


def test_quick_log_is_that_of_numpy():
    x = np.r_[np.geomspace(1e-300, 1e300, 10_001), np.linspace(0.5, 2, 1001)]
    assert_allclose(quick_log(x), np.log(x), rtol=1e-14, atol=1e-14)
