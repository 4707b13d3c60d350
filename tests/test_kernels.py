"""The priors, their tuning, and the minimum-phase guarantee."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal, special

import jaxspec
from jaxspec import blocks, kernels
from tests.internals.probes import ranges
from tests.support import (
    AR4,
    KERNELS,
    arma,
    example,
    largest_root,
    pair,
    study_records,
)


class Hyperbolic(kernels.Kernel):
    """A user's kernel, with one hyperparameter in both h and w."""

    power: float = kernels.hyperparameter(2.0, low=0.0, high=20.0, seeds=(1.0, 4.0))

    def log_decay(self, k):
        return -self.power * jnp.log1p(k)

    def response(self, k):
        return (1.0 + k) ** -self.power


class Rising(kernels.Kernel):
    def log_decay(self, k):
        return 0.1 * k


K = np.arange(9)
PULSE = 1.0 * (K == 0)
RING = signal.lfilter([1], pair(0.9, 1.1), PULSE)


@pytest.mark.parametrize(
    ("kernel", "h", "w"),
    [
        (kernels.DC(2.0, 0.8, -0.6), (-0.6) ** K, 2 * 0.8 ** (K + 1)),
        (kernels.Sharp(2.0, 0.8, 3.0), PULSE, 2 * np.exp(-((K * np.log(1 / 0.8)) ** 3))),
        (kernels.Resonant(2.0, 0.8, 0.9, 1.1), RING, 2 * 0.8 ** (K + 1)),
        (kernels.Boosted(2.0, 0.8, 0.9, 1.1, 1.5), RING, 2 * 0.8 ** (K + 1) * np.exp(1.5 * PULSE)),
    ],
)
def test_factor_follows_its_formula(kernel, h, w):
    assert_allclose(kernel.factor(8), np.triu(linalg.toeplitz(h)) * np.sqrt(w), atol=1e-13)


def test_draws_have_the_prior_covariance():
    kernel = kernels.TC(3.0, 0.7)
    draws = kernel.sample(jax.random.key(0), 4, (40_000,))
    assert_allclose(np.cov(draws.T), kernel.matrix(4), atol=0.04)


@pytest.mark.parametrize("kind", [*KERNELS, Hyperbolic])
def test_every_estimate_is_minimum_phase(kind):
    rng, count = np.random.default_rng(1), 120
    t = np.arange(80)
    sines = np.sin(rng.uniform(0, np.pi, (count // 4, 1)) * t + 1)
    shape = (count // 4, 80)
    y = np.concatenate(
        [
            study_records(count // 4, 80),
            arma([1], AR4, shape),
            rng.standard_cauchy(shape).cumsum(1),
            sines + 1e-2 * rng.standard_normal(shape),
        ]
    )
    values = {
        name: span.low + (span.high - span.low) * special.expit(rng.normal(0, 2.5, count))
        for name, span in ranges(kind()).items()
    }
    kernel = kind(lam=10 ** rng.uniform(-6, 8, count), **values)
    solve = jax.vmap(blocks.solve_yule_walker, (0, 0, None))
    for order, lags in [(1, blocks.biased_lags), (7, blocks.burg_lags), (40, blocks.biased_lags)]:
        assert largest_root(solve(jax.vmap(lags, (0, None))(y, order), kernel, 80)) < 1


@pytest.mark.parametrize("kind", [kernels.DC, kernels.Sharp, kernels.Resonant, Hyperbolic])
def test_tuning_is_as_good_as_scipy_from_many_starts(kind):
    y = arma(pair(0.95, 1.0), [1], 300)
    model = jaxspec.fit(y, order=20, kernel=kind(), detrend=False)
    lags, spans = blocks.burg_lags(y, 20), ranges(kind())

    @jax.jit
    @jax.value_and_grad
    def objective(x):
        pairs = zip(spans.items(), jax.nn.sigmoid(x[1:]), strict=True)
        values = {name: s.low + (s.high - s.low) * part for (name, s), part in pairs}
        return blocks.neg_log_marginal_likelihood(lags, kind(jnp.exp(x[0]), **values), 300)

    starts = np.random.default_rng(0).normal(0, 1.5, (8, 1 + len(spans)))
    bounds = [(-10, 10)] * starts.shape[1]
    best = min(optimize.minimize(objective, x, jac=True, bounds=bounds).fun for x in starts)
    found = dataclasses.replace(kind(), **model.hyperparameters)
    assert model.ok
    assert model.kernel == kind.__name__.lower()
    assert model.objective < best + 1e-3
    assert_allclose(model.b, blocks.solve_yule_walker(lags, found, 300), atol=1e-9)


def test_a_tuple_chooses_by_evidence():
    notch, plain = arma(pair(0.95, 1.0), [1], 300), arma([1], [1], 300)
    model = jaxspec.fit([notch, plain], order=20, kernel=("di", kernels.Resonant()))
    assert list(model.kernel) == ["resonant", "di"]
    assert_allclose(model.hyperparameters["omega"], [1.0, np.nan], atol=0.05)


def test_fixed_kernels_compete_too():
    choices = (kernels.DI(1.0, 0.05), kernels.DI(1.0, 0.8))
    assert jaxspec.fit(example(300), order=20, kernel=choices, fixed=True).choice == 1


def test_a_kernel_that_no_proof_covers_is_checked():
    model = jaxspec.fit(example(100), order=5, kernel=Rising(), fixed=True)
    assert model.status == ("OK" if largest_root(model.b) < 1 else "NOT_MINIMUM_PHASE")


@pytest.mark.parametrize("values", [{"lam": 0}, {"beta": 1.0}, {"beta": np.nan}, {"lam": "big"}])
def test_values_out_of_range_raise(values):
    with pytest.raises(ValueError, match=f"{next(iter(values))} must lie between"):
        kernels.DI(**values)
