"""What is traced again, and the routes that only large inputs or other devices take."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import blocks, kernels
from jaxspec.inputs import preparation
from jaxspec.lattice import fit
from jaxspec.runtime import batching, compiler, loops
from jaxspec.yule_walker import tuning
from tests.support import (
    arma,
    example,
    on_cpu,
    slope,
)
from tests.test_transforms import Y, paper_fit


@pytest.mark.slow
@pytest.mark.jax_version
def test_every_layout_gives_the_same_result(monkeypatch):
    expected = paper_fit(Y[:5]).b
    monkeypatch.setattr(batching, "_DEVICE_ENTRIES", 300)  # chunks of two, the last padded
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    assert_allclose(jax.jit(paper_fit)(Y[:5]).b, expected, atol=1e-10)


@pytest.mark.slow
def test_gradient_through_the_correlations_and_the_scans_that_save_memory(monkeypatch):
    monkeypatch.setattr(loops, "_MAX_STORED", 1000)
    y, direction = example(900), arma([1], [1], 900, 1)

    @jax.jit
    def loss(y):
        b = blocks.step_up(blocks.burg_reflection(y, 139), jnp.mean(y**2))
        return jaxspec.ARModel.from_coefficients(b).log_likelihood(direction[:200])

    assert_allclose(jax.grad(loss)(y) @ direction, slope(loss, y, direction), rtol=1e-5)


@on_cpu
@pytest.mark.jax_version
def test_a_repeated_shape_traces_nothing_and_a_new_length_only_the_lags(monkeypatch):
    traces = []

    def count(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: traces.append(name) or original(*a))

    count(preparation, "normalize")
    count(tuning, "tune")
    for seed, (shape, expected) in enumerate(
        [
            (77, ["normalize", "tune"]),
            (77, []),
            (78, ["normalize"]),
            ((4, 77), []),
            ((40, 77), ["normalize", "tune"]),
            ((99, 77), []),
            ((40, 78), ["normalize"]),
        ]
    ):
        traces.clear()
        jaxspec.fit(example(shape, seed), order=3, kernel=kernels.DI(1.0 + seed, 0.8), fixed=True)
        assert traces == expected


def test_a_new_length_of_one_record_seldom_traces_the_default(monkeypatch):
    jaxspec.psd(example(400))
    monkeypatch.setattr(preparation, "normalize", None)
    monkeypatch.setattr(fit, "shrink", None)
    for samples in (385, 450, 512):
        f, density = jaxspec.psd(y := example(samples))
        assert_allclose(density.sum() * f[1], y.var(), rtol=1e-4)


@pytest.mark.jax_version
@pytest.mark.parametrize("limit", ["programs", "maps"])
def test_any_number_of_shapes_keeps_few_programs(limit, monkeypatch, tmp_path):
    (tmp_path / "most").write_text("1" if limit == "maps" else "1000000")
    monkeypatch.setattr(compiler, "_MAX_MAPS", tmp_path / "most")
    monkeypatch.setattr(compiler, "_MOST_KEPT", 16 if limit == "programs" else 999)
    if not compiler._MAPS.exists():
        pytest.skip("only Linux limits memory maps")
    programs, live = compiler.Programs(jnp.sin), jax.devices()[0].client.live_executables
    before = len(live())
    gc.freeze()  # or each collection would go through all that earlier tests have left
    for size in range(50):
        assert_allclose(programs(())(np.ones(size)), np.sin(np.ones(size)))
        assert len(live()) <= before + 17
    gc.unfreeze()


def test_programs_in_use_outlive_the_others(monkeypatch, lowered):
    monkeypatch.setattr(compiler, "_MOST_KEPT", 16)
    programs, x = compiler.Programs(lambda power, x: x**power), np.arange(3.0)
    gc.freeze()
    for power in range(1, 41):
        assert_allclose([programs((), n)(x) for n in (power, 1, 2)], [x**power, x, x**2])
    gc.unfreeze()
    assert len(lowered) == 40
    programs((), 3)(x)
    assert len(lowered) == 41
