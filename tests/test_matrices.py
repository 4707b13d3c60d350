"""Kernels of no special form, against the printed formulas with a dense K."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special

import jaxspec
from jaxspec import blocks, kernels
from tests import reference
from tests.support import PAPER, arma, largest_root, pair, slope

ORDER, Y = 12, 3 * arma([1, 0.8], [1, -0.6], 300)
LAG = np.arange(1, ORDER + 2)


def spline(beta):
    """The integrated Wiener process, at the times βᵏ."""
    low, high = np.minimum.outer(beta**LAG, beta**LAG), np.maximum.outer(beta**LAG, beta**LAG)
    return low**2 / 2 * (high - low / 3)


def printed(matrix, y=Y):
    """The paper's objective and estimate."""
    paper = reference.Paper(y, ORDER, "di")
    marginal = paper.phi @ matrix @ paper.phi.T + np.eye(ORDER + 1)
    weights = np.linalg.solve(marginal, paper.v)
    return (np.linalg.slogdet(marginal)[1] + paper.v @ weights) / 2, matrix @ paper.phi.T @ weights


class Coupled(kernels.DI):
    def matrix(self, order):
        return super().matrix(order) + 0.01 * jnp.ones((order + 1, order + 1))


class LowRank(kernels.DI):
    def factor(self, order):
        return super().factor(order)[:, :3] + 0.01


class Seasonal(kernels.Kernel):
    def log_decay(self, k):
        return -0.3 * (k % 4) - 0.1 * k


ROOT = np.diag(0.7 ** (LAG / 2))[:, :3] + 0.01


@pytest.mark.parametrize(
    ("kernel", "matrix"),
    [
        (kernels.SS(2.0, 0.8), 2 * spline(0.8)),
        (Coupled(1.0, 0.7), np.diag(0.7**LAG) + 0.01),
        (LowRank(1.0, 0.7), ROOT @ ROOT.T),
        (Seasonal(), np.diag(np.exp(-0.3 * ((LAG - 1) % 4) - 0.1 * (LAG - 1)))),
    ],
    ids=lambda x: getattr(x, "name", ""),
)
def test_the_blocks_take_any_kernel_or_its_matrix(kernel, matrix):
    assert_allclose(kernel.matrix(ORDER), matrix, atol=1e-14)
    assert_allclose(kernel.factor(ORDER) @ kernel.factor(ORDER).T, matrix, atol=1e-12)
    lags, rest = reference.lags(Y, ORDER), (300 - ORDER, reference.pilot(Y, ORDER))
    for given in kernel, matrix:
        assert_allclose(blocks.solve_yule_walker(lags, given, *rest), printed(matrix)[1], atol=1e-9)
    found = [blocks.neg_log_marginal_likelihood(lags, x, *rest) for x in (matrix, 2 * matrix)]
    assert_allclose(found[1] - found[0], printed(2 * matrix)[0] - printed(matrix)[0])


def test_the_spline_is_tuned_to_the_printed_optimum_and_saved(tmp_path):
    model = jaxspec.fit(Y, order=ORDER, kernel="ss", **PAPER)
    objective, b = printed(float(model.lam) * spline(float(model.beta)))

    def loss(x):
        return printed(np.exp(x[0]) * spline(special.expit(x[1])))[0]

    least = min(optimize.minimize(loss, [0, x], method="Nelder-Mead").fun for x in (0, 2))
    assert model.ok and objective < least + 1e-4
    assert_allclose(model.b, b, atol=1e-8)
    model.save(tmp_path / "model")
    loaded = jaxspec.load(tmp_path / "model")
    assert_allclose(loaded.band(0.1), model.band(0.1))
    assert_allclose(loaded.tuned_kernel.matrix(ORDER), model.lam * spline(model.beta))


def test_a_plain_matrix_is_checked():
    rising, odd = (
        np.outer(*[1.5 ** (LAG - 13.0)] * 2) + 1e-7 * np.eye(ORDER + 1),
        linalg.toeplitz(np.r_[1, 0.9, np.zeros(ORDER - 1)]),
    )
    for matrix in spline(0.9), rising:
        model = jaxspec.fit(Y, kernel=matrix, fixed=True, **PAPER)
        assert_allclose(model.b, printed(matrix)[1], atol=1e-6)
        assert model.status == ("OK" if largest_root(model.b) < 1 else "NOT_MINIMUM_PHASE")
    assert model.status == "NOT_MINIMUM_PHASE"
    for matrix in odd, np.triu(spline(0.9)), 0 * odd:
        assert jaxspec.fit(Y, kernel=matrix, fixed=True, **PAPER).status == "INVALID_KERNEL"
    with pytest.raises(ValueError, match=r"shape \(13, 13\), but the order 5"):
        jaxspec.fit(Y, order=5, kernel=rising)
    with pytest.raises(TypeError, match="must define matrix, factor or log_decay"):
        kernels.Kernel()


@pytest.mark.slow
def test_a_dense_kernel_competes_and_has_gradients_in_a_batch():
    def loss(y):
        return jaxspec.fit(y, order=6, kernel=("di", Coupled())).log_evidence.sum()

    y, direction = Y.reshape(2, -1), arma([1], [1], (2, 150), 1)
    both = jax.jit(lambda y: jax.jvp(loss, (y,), (direction,)))
    assert_allclose(both(y)[1], slope(lambda y: both(y)[0], y, direction), rtol=1e-5)


def swept(seed, angles):
    """One resonance in noise, as its angle moves."""
    noise = arma([1], [1], 256, seed + 100)
    return np.array([arma([1], pair(0.95, x), 256, seed) + noise for x in angles])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["di", "tc"])
def test_along_a_sweep_the_search_finds_the_best_minimum(name):
    y = np.vstack([swept(seed, np.linspace(0.3, 2.8, 12)) for seed in range(6)])
    model = jaxspec.fit(y, order=20, kernel=name, **PAPER)
    for x, lam, beta in zip(y, np.array(model.lam), np.array(model.beta), strict=True):
        paper = reference.Paper(x, 20, name)
        assert paper.objective(lam, beta) < paper.dense_search() + 1e-3
