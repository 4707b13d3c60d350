"""Bad records, bad options, units and precision."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import Status, kernels
from tests.support import (
    AR4,
    FREQS,
    PAPER,
    arma,
    example,
    largest_root,
    python,
    study_records,
)


def test_bad_records_do_not_spoil_their_batch():
    y = example((64, 500))
    clean = jaxspec.fit(y)
    y[1, 3], y[2, 9], y[3], y[4] = np.nan, np.inf, 0, 0.1
    model = jaxspec.fit(y)
    names = ["OK", "NON_FINITE", "NON_FINITE", "CONSTANT", "CONSTANT", "OK"]
    assert list(model.status[:6].name) == names
    assert np.isnan(model.b[1:5]).all()
    assert np.isnan([model.objective[1:5], model.df[1:5]]).all()
    assert np.array_equal(model.b[5:], clean.b[5:])
    assert 'missing="gaps"' in str(model.status[1])
    assert "2 × CONSTANT" in str(model)
    assert np.sum(model.status != Status.OK) == 4


@pytest.mark.parametrize("unit", [1e-100, 1e-9, 3.7, 1e100])
def test_results_do_not_depend_on_units(unit):
    y = study_records(8)
    model, scaled = (jaxspec.fit(x, order=50, kernel="di", **PAPER) for x in (y, unit * y))
    assert scaled.ok.all()
    assert_allclose(scaled.b * unit, model.b, atol=1e-10)
    assert_allclose(scaled.lam * unit**2, model.lam, rtol=1e-8)
    assert_allclose(scaled.df, model.df, rtol=1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"kernel": "auto"}, {"order": 50, "kernel": "di", **PAPER}]
)
@pytest.mark.slow
def test_float32_is_right_or_names_float64(options):
    noise = arma([1], [1], (8, 500))
    hard = [
        arma([1], AR4, (8, 500)),
        np.sin(0.5 * np.arange(500)) + noise * np.logspace(-5, 0, 8)[:, None],
        np.concatenate([arma([1], np.poly([r] * 3), (1, 500)) for r in np.linspace(0.3, 0.9, 8)]),
        noise * np.logspace(-30, 30, 8)[:, None],
    ]
    y = np.concatenate([study_records(32), *hard])
    exact = jaxspec.fit(y, **options)
    with jax.enable_x64(False):
        model = jaxspec.fit(y, **options)
        ok, spectrum = np.asarray(model.ok), np.asarray(model.spectrum(FREQS), float)
    assert model.b.dtype == np.float32
    assert ok[:32].mean() > 0.9  # a record whose poles cluster has too wide a range
    assert not ok.all()
    assert all(message.startswith("float64") for message in model.status.message[~ok])
    assert np.abs(10 * np.log10(spectrum[ok] / exact.spectrum(FREQS)[ok])).max() < 0.25
    assert largest_root(np.asarray(model.b, float)[ok]) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "order must be at least 1"),
        ({"order": 100}, "at most 99 for a record of 100"),
        ({"order": 65537}, "at most 65536"),
        ({"order": 4097, "kernel": "auto"}, "at most 4096"),
        ({"kernel": "lattice", "lags": "biased"}, "belongs to the paper"),
        ({"kernel": "lattice", "fixed": True}, "belongs to the paper"),
        ({"order": 2.5}, "must be an integer"),
        ({"kernel": "rbf"}, "'auto', 'di'"),
        ({"kernel": ()}, "empty"),
        ({"kernel": kernels.DI}, "an instance"),
        ({"kernel": kernels.DI(np.ones(2))}, "must be a scalar"),
        ({"lags": "unbiased"}, "lags must be one of"),
        ({"evidence": "laplace"}, "evidence must be one of"),
        ({"pilot_order": 2}, "has no pilot"),
        ({"pilot_order": 60, "evidence": "linearized"}, "pilot_order must be at most"),
        ({"detrend": True}, "detrend must be"),
        ({"missing": "drop"}, "missing must be one of"),
        ({"missing": "gaps", "lags": "biased"}, "fill gaps with zeros"),
        ({"optimizer": "adam"}, "Optax transformation"),
        ({"fixed": True}, "kernel object"),
        ({"fixed": "gamma", "kernel": kernels.DI()}, "'beta', 'lam'"),
        ({"pool": True}, "segments"),
    ],
)
def test_wrong_options_name_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxspec.fit(example(100), **options)


@pytest.mark.parametrize(
    ("y", "message"), [(1.0, "scalar"), (np.ones((100, 1)), "too short"), ([[1] * 9, [1]], "pool")]
)
def test_wrong_shapes_name_the_cause(y, message):
    with pytest.raises(ValueError, match=message):
        jaxspec.fit(y)


def test_import_loads_no_extra_and_changes_no_setting():
    done = python(
        "-c",
        "import sys, jax; before = dict(jax.config.values); import jaxspec\n"
        "assert before.items() <= jax.config.values.items()\n"
        "print(sorted({'matplotlib', 'dask', 'distributed', 'optax'} & set(sys.modules)))",
    )
    assert done.stdout == "[]\n", done.stderr


def test_the_codes_that_files_hold_and_the_fields_of_results():
    names = (
        "OK ORDER_LOWERED NOT_CONVERGED IMPRECISE NOT_MINIMUM_PHASE NON_FINITE CONSTANT "
        "TOO_FEW_SAMPLES INDEFINITE_LAGS INVALID_KERNEL COLLAPSED NOT_RUN DEPENDENT WIDE_RANGE"
    )
    assert [getattr(Status, name) for name in names.split()] == list(range(14))
    model = jaxspec.ARModel.from_coefficients([1.0, -0.5])
    assert model.peaks()._fields == ("frequency", "width", "power")
    assert model.forecast(example(9), 2)._fields == ("mean", "low", "high")
