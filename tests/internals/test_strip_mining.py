"""A strip-mined function against the same one in plain JAX, under each transformation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxspec
from jaxspec.runtime.strip_mining import Widths, strip_mined
from tests.support import arma, on_cpu, optimized

pytestmark = pytest.mark.jax_version

X, W = arma([1], [1], (7, 5)), arma([1], [1], 5, seed=1)


def plain(x, w):
    """It has a loop, a complex result, an integer, and a result that only `w` moves."""
    total = lax.scan(lambda a, b: (jnp.sin(a * b) + a, None), 1.0, x * w)[0]
    return {"z": total * jnp.exp(1j * x), "top": jnp.argmax(x), "shared": jnp.sum(w**3)}


def loss(f):
    def total(x, w):
        found = f(x, w)
        return jnp.sum(found["z"].imag ** 2) * jnp.sum(found["shared"]) + jnp.sum(found["top"])

    return total


def rows(f, **options):
    return jax.vmap(f, (0, None), **options)


def second(f):
    return jax.grad(lambda x, w: jnp.sum(jax.grad(loss(f))(x, w) ** 2), (0, 1))


CALLS = {
    "vmap": lambda f: rows(f, out_axes={"z": 1, "top": 0, "shared": None})(X, W),
    "vmap along the last axis": lambda f: jax.vmap(f, 1)(X.T, X.T**2),
    "vmap of nothing": lambda f: rows(f)(X[:0], W),
    "vmap of vmap": lambda f: jax.vmap(rows(f), (None, 0))(X[:2], X),
    "vmap of grad": lambda f: rows(jax.grad(loss(f), (0, 1)))(X, W),
    "grad of vmap": lambda f: jax.grad(loss(rows(f)), (0, 1))(X, W),
    "vmap of grad of grad": lambda f: rows(second(f))(X, W),
    "hessian": lambda f: jax.hessian(loss(f))(X[0], W),
    "jacfwd of vmap": lambda f: jax.jacfwd(lambda w: rows(f)(X, w)["z"])(W),
    "checkpoint": lambda f: rows(jax.grad(jax.checkpoint(loss(f))))(X, W),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_transformation_gives_what_it_gives_in_plain_jax(name):
    mined = functools.partial(strip_mined, plain, Widths(4))
    found, expected = optimized(lambda: CALLS[name](mined))(), jax.jit(lambda: CALLS[name](plain))()
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-9, strict=True), found, expected)


def test_what_has_no_derivative_stays_so():
    def counted(x):
        steps = strip_mined(lambda x: (x, lax.stop_gradient(x) + 3), Widths(4), x)[1]
        return x * lax.while_loop(lambda a: a < 9, lambda a: 2 * a, steps)  # it has no transpose

    assert jax.grad(counted)(1.0) == 16


def test_the_function_may_close_over_traced_values():
    def total(w):
        return jnp.sum(jax.vmap(lambda x: strip_mined(lambda x: x * w**2, Widths(4), x))(X))

    assert_allclose(jax.jit(jax.grad(total))(W), 2 * W * X.sum(0))


def test_only_the_cpu_loops():
    function = jax.jit(jax.vmap(functools.partial(strip_mined, jnp.sin, Widths(4))))
    for platform, shape in ("cpu", "4x5"), ("cuda", "7x5"):
        text = jax.export.export(function, platforms=[platform])(X).mlir_module()
        sines = [line for line in text.splitlines() if "stablehlo.sine" in line]
        assert [f"tensor<{shape}x" in line for line in sines] == [True]
    any_size = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 5"), X.dtype)
    assert_allclose(jax.export.export(function)(any_size).call(X), np.sin(X))


@on_cpu
@pytest.mark.slow
def test_the_gradients_of_a_batch_of_fits_take_little_more_memory_than_its_samples():
    y = jax.ShapeDtypeStruct((4096, 120), float)
    gradients = jax.jit(jax.vmap(jax.grad(lambda y: jaxspec.fit(y).spectrum(0.1))))
    assert gradients.lower(y).compile().memory_analysis().temp_size_in_bytes < 20 * 8 * y.size


def test_ranked_groups_give_each_record_its_own_result():
    ranks = np.array([3, 0, 2, 0, 5, 1, 2])

    def gradients(call):
        def total(x, w):
            return jnp.sum(jax.vmap(call, (0, 0, None))(ranks, x, w) ** 2 * X)

        return jax.grad(total, (0, 1))(X, W)

    def scaled(rank, x, w):
        return rank * jnp.sin(x * w)

    found = gradients(functools.partial(strip_mined, scaled, Widths(3, 3, ranked=True)))
    jax.tree.map(assert_allclose, found, gradients(scaled))
