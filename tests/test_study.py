"""Simulation, error measures and the Monte Carlo engine."""

import csv
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from statsmodels.tsa.arima_process import arma_acovf

import jaxspec
from jaxspec import study
from jaxspec.study import ARMA, PROCESSES
from tests.internals.probes import study_record
from tests.support import FREQS, pair, true_spectrum

ESTIMATORS = {
    "ME": functools.partial(jaxspec.baselines.max_entropy, max_order=8),
    "ME-DI": functools.partial(jaxspec.fit, order=8, kernel="di"),
}
run = functools.partial(study.run, samples=100, grid=257, progress=False)


def table(results):
    return np.array([list(scores) for scores in results.values()])


def test_simulation_is_stationary_even_near_the_unit_circle():
    ma, ar = pair(0.85, 0.52), pair(0.995, 0.482)
    process = ARMA(ma, ar)
    y = jax.vmap(lambda key: process.simulate(key, 6))(jax.random.split(jax.random.key(0), 20_000))
    assert_allclose(np.mean(y[:, :1] * y, 0), arma_acovf(ar, ma, 6), atol=0.15)
    assert_allclose(np.var(y, 0), arma_acovf(ar, ma, 1)[0], rtol=0.04)
    assert_allclose(process.spectrum(FREQS), true_spectrum(ma, ar))
    with pytest.raises(ValueError, match="stationary"):
        ARMA([1], [1, -1])


def test_random_families_follow_their_definitions():
    keys = jax.random.split(jax.random.key(0), 60)
    drawn = jax.jit(jax.vmap(PROCESSES["study-0.995"]))(keys)
    for ma, ar in zip(drawn.ma, drawn.ar, strict=True):
        zeros, poles = np.roots(ma), np.roots(ar)
        assert_allclose([np.abs(zeros) / 0.85, np.abs(poles) / 0.995], np.ones((2, 6)), rtol=1e-6)
        assert np.abs(np.angle(zeros[:, None] / poles)).min(1).max() < 0.0601
    drawn = jax.jit(jax.vmap(PROCESSES["random"]))(keys)
    for rows, counts, low, high in [(drawn.ma, 3, 0.3, 0.95), (drawn.ar, 5, 0.5, 0.97)]:
        moduli = [np.abs(np.roots(np.trim_zeros(np.asarray(row)))) for row in rows]
        assert {len(x) // 2 for x in moduli} == set(range(1, counts + 1))
        assert all(low <= x.min() and x.max() <= high for x in moduli)


def test_scores_match_quadrature():
    ma, ar, b = pair(0.85, 0.52), pair(0.995, 0.482), pair(0.99, 0.485)
    scores = study.run(ARMA(ma, ar), {"b": lambda _: jnp.array(b)}, runs=1, progress=False)["b"]

    def mean(term):
        def at(f):
            return term(true_spectrum([1], b, [f])[0], true_spectrum(ma, ar, [f])[0])

        return 2 * integrate.quad(at, 0, 0.5, points=[0.0767], limit=200)[0]

    assert_allclose(scores.error, mean(lambda e, t: (e - t) ** 2) / mean(lambda _, t: t**2))
    assert_allclose(scores.distance**2, mean(lambda e, t: (10 * np.log10(e / t)) ** 2))


@pytest.mark.slow
def test_results_depend_on_the_index_and_not_on_the_chunk():
    results = run("study", ESTIMATORS, runs=40, chunk=8)
    assert_allclose(table(run("study", ESTIMATORS, runs=23, chunk=5)), table(results)[..., :23])
    assert not np.allclose(
        table(run("study", ESTIMATORS, runs=40, chunk=8, seed=1)), table(results)
    )
    process, y = study_record(PROCESSES["study"], 0, 17, 100)
    estimate = ESTIMATORS["ME"](y).spectrum(FREQS)
    assert_allclose(
        results["ME"].error[17], study.relative_error(estimate, process.spectrum(FREQS))
    )


def test_failures_are_counted_and_kept(tmp_path, capsys):
    @dataclasses.dataclass
    class Flat:
        level: jax.Array

        def spectrum(self, freqs):
            return self.level + 0 * freqs

    estimators = {
        "flaky": lambda y: Flat(jnp.where(y[0] > 0, jnp.nan, y.var())),
        "unstable": lambda _: jnp.array([1.0, -1.5]),
    }
    with pytest.warns(RuntimeWarning, match=r"flaky failed in \d+ of 20 runs"):
        results = run("white", estimators, runs=20, progress=True)
    results.to_csv(tmp_path / "runs.csv")
    statuses = [
        row["status"] for row in csv.DictReader((tmp_path / "runs.csv").read_text().split())
    ]
    assert 0 < results["flaky"].failed.sum() == statuses.count("NON_FINITE") < 20
    assert results["unstable"].non_minimum_phase.sum() == statuses.count("NOT_MINIMUM_PHASE") == 20
    assert "leave out the failed runs" in str(results)
    assert "20/20" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("process", "estimators", "options", "message"),
    [
        ("pink", ESTIMATORS, {}, "process must be one of"),
        (lambda key: 3, ESTIMATORS, {}, "must return an ARMA"),
        ("white", {}, {}, "mapping"),
        ("white", {"sum": jnp.sum}, {}, "must return a model"),
        ("white", ESTIMATORS, {"runs": 0}, "runs must be at least 1"),
        ("white", ESTIMATORS, {"client": 8786}, "Dask Client"),
    ],
)
def test_errors_name_the_cause(process, estimators, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(process, estimators, **options)


def test_float32_gives_the_scores_of_float64_and_the_device_is_named(capsys):
    estimators, seen = {"ME": lambda y: seen.append(y.dtype) or ESTIMATORS["ME"](y)}, []
    single = run("study", estimators, runs=8, dtype="float32", progress=True)["ME"]
    assert seen == [np.float32]
    assert f"on {jax.devices()[0].device_kind}" in capsys.readouterr().err
    assert_allclose(single.distance, run("study", ESTIMATORS, runs=8)["ME"].distance, atol=0.01)
