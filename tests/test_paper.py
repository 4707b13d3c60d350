"""ME-DI and ME-TC against the printed formulas."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import yule_walker

import jaxspec
from jaxspec import Status, blocks, kernels
from tests import reference
from tests.support import PAPER, example, largest_root, study_records

KINDS = {"di": kernels.DI, "tc": kernels.TC}
RECORDS = study_records(8)


@pytest.mark.parametrize("name", KINDS)
def test_tuned_fit_matches_the_formulas_and_a_dense_search(name):
    model = jaxspec.fit(RECORDS, order=50, kernel=name, **PAPER)
    assert model.ok.all()
    for y, b, lam, beta, df in zip(RECORDS, model.b, model.lam, model.beta, model.df, strict=True):
        paper, tuned = reference.Paper(y, 50, name), (float(lam), float(beta))
        assert_allclose(b, paper.estimate(*tuned), rtol=0, atol=1e-8)
        assert_allclose(df, paper.df(*tuned), rtol=0, atol=1e-8)
        assert paper.objective(*tuned) < paper.dense_search() + 1e-3


@pytest.mark.parametrize("name", KINDS)
def test_blocks_match_the_formulas(name):
    y, points = RECORDS[0], [(1.0, 0.85), (0.03, 0.7), (40.0, 0.95)]
    paper, lags = reference.Paper(y, 50, name), blocks.biased_lags(y, 50)
    pilot = blocks.pilot_gain(lags, 500)
    assert_allclose(lags, reference.lags(y, 50), atol=1e-12)
    assert_allclose(pilot, paper.pilot, rtol=1e-10)
    assert_allclose(blocks.pilot_gain(lags, 500, 4), reference.pilot(y, 50, 4), rtol=1e-10)
    for lam, beta in points:
        kernel = KINDS[name](lam, beta)
        assert_allclose(kernel.matrix(50), lam * reference.kernel(name, beta, 50), atol=1e-13)
        b = blocks.solve_yule_walker(lags, kernel, 450, pilot)
        assert_allclose(b, paper.estimate(lam, beta), rtol=0, atol=1e-8)
        df = blocks.degrees_of_freedom(lags, kernel, 450)
        assert_allclose(df, paper.df(lam, beta), rtol=0, atol=1e-8)
        value = blocks.neg_log_marginal_likelihood(lags, kernel, 450, pilot)
        assert_allclose(value + paper.v @ paper.v / 2, paper.objective(lam, beta), rtol=1e-10)


@pytest.mark.parametrize("lam", [1e14, np.inf])
def test_an_unbounded_prior_gives_yule_walker(lam):
    y = example(500)
    options = {"order": 12, "pilot_order": 12, "fixed": True, **PAPER}
    model = jaxspec.fit(y, kernel=kernels.DI(lam, 0.9), **options)
    predictor, deviation = yule_walker(y, 12, method="mle", demean=False, result_object=False)
    assert model.ok
    assert_allclose(model.predictor, predictor, atol=1e-9)
    assert_allclose(model.innovation_variance, deviation**2, rtol=1e-9)
    assert_allclose(model.df, 13, rtol=1e-9)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.slow
def test_optax_reaches_the_same_optimum(optimizer):
    newton = jaxspec.fit(RECORDS, order=50, kernel="di", **PAPER)
    model = jaxspec.fit(RECORDS, order=50, kernel="di", optimizer=optimizer, **PAPER)
    assert model.ok.all()
    assert_allclose(model.objective, newton.objective, rtol=0, atol=1e-6)
    assert_allclose(model.b, newton.b, atol=1e-4)


def test_an_optimizer_that_gets_nowhere_says_so():
    model = jaxspec.fit(RECORDS[0], order=10, kernel="di", optimizer=optax.sgd(1e-12), **PAPER)
    assert model.status == Status.NOT_CONVERGED
    assert not model.ok
    assert largest_root(model.b) < 1


@pytest.mark.parametrize("held", ["lam", "beta"])
def test_one_hyperparameter_is_held_and_the_other_tuned(held):
    y, kernel = RECORDS[0], kernels.DI(0.7, 0.8)
    model = jaxspec.fit(y, order=20, kernel=kernel, fixed=[held], **PAPER)
    lags = blocks.biased_lags(y, 20)
    given = (kernels.DI(model.lam, model.beta), 480, blocks.pilot_gain(lags, 500))
    value, gradient = jax.value_and_grad(blocks.neg_log_marginal_likelihood, 1)(lags, *given)
    assert model.hyperparameters[held] == getattr(kernel, held)
    assert abs(getattr(gradient, held)) > 0.01
    assert abs(getattr(gradient, "beta" if held == "lam" else "lam")) < 1e-4
    assert_allclose(model.objective, value, rtol=1e-10)


@pytest.mark.slow
def test_collapse_is_a_status_and_the_exact_evidence_has_none():
    short = study_records(32, samples=56)
    model = jaxspec.fit(short, order=50, kernel="di", **PAPER)
    collapsed = np.asarray(model.status == Status.COLLAPSED)
    assert collapsed.any()
    assert np.isnan(model.b[collapsed]).all()
    assert model.ok[~collapsed].all()
    for y in short[collapsed][:2]:
        paper = reference.Paper(y, 50, "di")
        assert paper.dense_search() > paper.v @ paper.v / 2 - 1e-3  # the value at b = 0
    assert jaxspec.fit(short, order=50, kernel="di", lags="biased").ok.all()
