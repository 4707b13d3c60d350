"""Records that are sharded over two devices. `test_devices.py` runs this in a process with two."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import baselines, blocks, kernels, study
from tests.internals.probes import devices_that_score
from tests.support import PAPER, optimized, study_records
from tools import manual

Y, FREQS, ROWS = study_records(4, 60), np.array([0.1, 0.3]), jax.P("d")
FITS = {
    "paper": functools.partial(jaxspec.fit, order=4, kernel="di", **PAPER),
    "lattice": functools.partial(jaxspec.fit, order=12),
}
KINDS = {"auto": AxisType.Auto, "explicit": AxisType.Explicit}


def mesh_of(kind):
    return jax.make_mesh((2,), ("d",), axis_types=(KINDS[kind],))


def sharded(kind, y=Y, spec=ROWS):
    return jax.device_put(y, NamedSharding(mesh_of(kind), spec))


def by_device(function):
    return jax.shard_map(function, mesh=mesh_of("explicit"), in_specs=ROWS, out_specs=ROWS)


def is_split(tree):
    return all(2 * len(x.addressable_shards[0].data) == len(x) for x in jax.tree.leaves(tree))


def exchanges(program):
    kinds = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
    return set(re.findall(rf" ({kinds})[-\w]*\(", program.as_text()))


@functools.cache
def expected(name):
    return FITS[name](Y).b


@pytest.mark.parametrize("way", ["auto", "explicit", "shard_map"])
@pytest.mark.parametrize("name", FITS)
@pytest.mark.jax_version
def test_each_device_fits_its_own_records(name, way):
    fit, y = FITS[name], sharded("auto" if way == "auto" else "explicit")
    compiled = optimized if (name, way) == ("lattice", "shard_map") else jax.jit
    program = compiled(by_device(fit) if way == "shard_map" else fit).lower(y).compile()
    model = program(y)
    assert not exchanges(program)
    assert is_split(model)
    assert_allclose(model.b, expected(name), atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.jax_version
def test_a_model_stays_where_its_records_lay(kind):
    y, plain = sharded(kind), FITS["lattice"](Y)
    model = FITS["lattice"](y)
    found = model.band(FREQS), model.log_likelihood(y)
    assert is_split((model, found))
    assert_allclose(found[0], plain.band(FREQS))
    assert_allclose(found[1], plain.log_likelihood(Y))
    assert_allclose(model[3].b, plain.b[3], atol=1e-9)


@pytest.mark.parametrize("way", ["auto", "explicit", "shard_map"])
def test_the_gradient_of_a_shared_value_sums_over_the_devices(way):
    def loss(lam, y, wrap):
        def score(y):
            model = jaxspec.fit(y, order=4, kernel=kernels.DI(lam), fixed=True)
            return model.log_likelihood(y)

        return jnp.sum(wrap(score)(y))

    gradient = jax.jit(jax.grad(loss, (0, 1)), static_argnums=2)
    y = sharded("auto" if way == "auto" else "explicit")
    program = gradient.lower(0.5, y, by_device if way == "shard_map" else as_it_is).compile()
    found, plain = program(0.5, y), gradient(0.5, Y, as_it_is)
    assert exchanges(program) == {"all-reduce"}
    assert is_split(found[1])
    assert_allclose(found[0], plain[0], equal_nan=False)
    assert_allclose(found[1], plain[1], atol=1e-9)


def as_it_is(function):
    return function


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.jax_version
def test_vmap_over_sharded_records_gathers_nothing(kind):
    fit = functools.partial(jaxspec.fit, order=4, kernel="di")
    program = jax.jit(jax.vmap(fit)).lower(y := sharded(kind)).compile()
    assert exchanges(program) <= {"all-reduce"}  # of the flags that end the loops
    assert is_split(program(y).b)
    assert_allclose(program(y).b, fit(Y).b, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_other_layouts(kind):
    fit = functools.partial(baselines.max_entropy, max_order=4)
    inner = fit(sharded(kind, Y.reshape(2, 2, -1), jax.P(None, "d")))
    assert inner.b.addressable_shards[0].data.shape == (2, 1, 5)
    assert_allclose(np.reshape(np.asarray(inner.b), (4, 5)), fit(Y).b)
    assert_allclose(fit(sharded(kind, spec=jax.P(None, "d"))).b, fit(Y).b)


@pytest.mark.parametrize("name", FITS)
def test_the_sharded_fit_and_its_gradient_lower_for_cuda(name):
    function = jax.jit(jax.value_and_grad(lambda y: jnp.sum(FITS[name](y).b ** 2)))
    exported = jax.export.export(function, platforms=["cuda"])(sharded("explicit"))
    text = exported.mlir_module()
    assert exported.nr_devices == 2
    assert "manual_computation" in text
    assert "tensor<2x1x60xf64>" in text  # a device's own records
    assert not re.search("lapack|callback|all_gather", text)


@pytest.mark.jax_version
def test_all_else_keeps_its_types_under_shard_map():
    key = jax.random.key(0)

    def steps(y):
        lags, process = blocks.burg_lags(y, 4), study.ARMA(y[:2], [1.0, -0.5])
        k = blocks.shrink_reflection(blocks.burg_reflection(y, 4), 60)
        b = blocks.solve_yule_walker(lags, kernels.TC(), 60, blocks.pilot_gain(lags, 60))
        return blocks.step_up(k), b, process.simulate(key, 9), process.spectrum(FREQS)

    def everything(y):
        model = jaxspec.fit(y, order=4, missing="gaps", outliers="gaps")
        members = model.sample_spectra(key, FREQS, 2), model.band_power(0, 0.1), model.poles
        in_time = model.forecast(y, 2), model.simulate(key, 9), model.autocovariance(9)
        others = baselines.max_entropy(y, max_order=4), baselines.kernel_pem(y, order=4)
        return members, in_time, others, jaxspec.fit(y, kernel="auto"), jax.vmap(steps)(y)

    shapes = jax.eval_shape(by_device(everything), sharded("explicit"))
    assert {x.shape[0] for x in jax.tree.leaves(shapes)} == {4}


def test_channels_are_fitted_where_they_lie():
    def work(y):
        model = jaxspec.fit_channels(y, order=2)
        in_time = (
            model.log_likelihood(y),
            model.forecast(y, 2),
            model.simulate(jax.random.key(0), 9),
        )
        return model, model.granger(FREQS), model.coherence_band(FREQS), in_time

    def b_of(y):
        return jaxspec.fit_channels(y, order=2).b

    y = study_records(12, 60).reshape(4, 3, 60)
    program = jax.jit(b_of).lower(placed := sharded("explicit", y)).compile()
    assert not exchanges(program)
    assert_allclose(program(placed), b_of(y), atol=1e-9)
    assert {len(x) for x in jax.tree.leaves(jax.eval_shape(by_device(work), placed))} == {4}


def test_the_manuals_monte_carlo():
    names = {}
    examples = manual.run(manual.ROOT / "docs/guides/monte-carlo.md", names)
    while "same" not in names:
        next(examples)
    assert is_split(names["same"])
    assert_allclose(names["same"], names["errors"], rtol=1e-6)


def test_two_devices_share_a_study(monkeypatch):
    used = devices_that_score(monkeypatch)
    estimator = functools.partial(baselines.max_entropy, max_order=4)
    run = functools.partial(study.run, "ar4", {"ME": estimator}, samples=60, grid=33, runs=16)
    assert_allclose(run(chunk=4, progress=False)["ME"], run(chunk=16, progress=False)["ME"])
    assert len(used) == 2


def test_uneven_times_on_each_device():
    def density(y):
        return jaxspec.fit(y, times=np.arange(60) ** 1.3, order=4).spectrum(0.1)

    assert_allclose(jax.jit(by_device(density))(sharded("explicit")), density(Y), rtol=1e-6)
