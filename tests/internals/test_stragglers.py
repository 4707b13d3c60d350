"""The loop that gathers unfinished records, against Python's own and against the CPU's fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspec
from jaxspec.runtime import batching, compiler, stragglers
from jaxspec.runtime.strip_mining import strip_mined
from tests.support import PAPER, study_records

pytestmark = pytest.mark.jax_version


def collatz(start, factor, seen=lambda _: None):
    def step(state):
        jax.debug.callback(seen, state[0])
        return jnp.where(state[0] % 2, factor * state[0] + 1, state[0] // 2), state[1] + 1

    return stragglers.gathering_loop(lambda state: state[0] > 1, step, (start, jnp.int32(0)))[1]


def steps(x):
    return 0 if x == 1 else 1 + steps(3 * x + 1 if x % 2 else x // 2)


@pytest.mark.parametrize("size", [3, 20, 101])
def test_each_record_takes_its_own_steps_and_few_more(size, monkeypatch):
    monkeypatch.setattr(stragglers, "_NARROW", 2)
    starts, seen = np.arange(1, size + 1), []
    found = jax.vmap(lambda x: collatz(x, 3 + 0 * x, seen.append))(starts)
    assert_array_equal(found, expected := list(map(steps, starts)))
    assert len(seen) <= sum(expected) + 3 * max(expected)


def test_under_two_vmaps(monkeypatch):
    monkeypatch.setattr(stragglers, "_NARROW", 2)
    starts = np.arange(1, 43).reshape(6, 7)
    found = jax.vmap(jax.vmap(collatz, (0, None)), (0, None))(starts, 3)
    assert_array_equal(found, np.vectorize(steps)(starts))


def wide(function, widths, *args):
    return strip_mined(function, widths._replace(cpu=6 if widths.ranked else widths.other), *args)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, PAPER | {"kernel": "di"}], ids=["default", "ME-DI"])
def test_the_program_of_a_gpu_gives_the_fits_of_the_cpu(options, monkeypatch):
    y = study_records(12, 120) + np.sin(np.arange(120)) * np.arange(12)[:, None]
    expected = jaxspec.fit(y, **options).b
    monkeypatch.setattr(stragglers, "_NARROW", 2)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    monkeypatch.setattr(batching, "strip_mined", wide)
    fit = jax.jit(lambda y: jaxspec.fit(y, **options).b, compiler_options=dict(compiler.GPU))
    assert_allclose(fit(y), expected, atol=1e-8)
