"""jit, vmap, derivatives, lowering for a GPU, and how often code is traced."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import blocks, kernels
from tests.support import (
    PAPER,
    arma,
    complex_noise,
    example,
    optimized,
    pair,
    slope,
    slow,
    study_records,
)

Y = study_records(6, 120)
DIRECTION = arma([1], [1], Y.shape, seed=5)
paper_fit = functools.partial(jaxspec.fit, order=10, kernel="di", **PAPER)
auto_fit = functools.partial(jaxspec.fit, kernel="auto")


def loss_of(fit):
    def loss(y):
        model = fit(y)
        low, _ = model.band(jnp.array([0.05, 0.3]))
        return jnp.sum(jnp.log(low)) + jnp.sum(model.df) / 10

    return loss


@pytest.mark.slow
@pytest.mark.jax_version
def test_batch_vmap_and_single_fits_agree():
    batch = paper_fit(Y.reshape(2, 3, -1))
    nested = optimized(jax.vmap(jax.vmap(paper_fit)))(Y.reshape(2, 3, -1))
    assert batch.shape == nested.shape == (2, 3)
    assert_allclose(nested.b, batch.b, atol=1e-10)
    assert_allclose(nested.df, batch.df, atol=1e-9)
    assert_allclose(paper_fit(Y[4]).b, batch[1, 1].b, atol=1e-10)
    assert paper_fit(Y[:0]).b.shape == (0, 11)


@pytest.mark.slow
@pytest.mark.jax_version
def test_a_constant_record_inside_a_transformation():
    expected = paper_fit(Y[0]).b[0]
    for transform in (jax.jit, jax.grad, lambda f: jax.jit(jax.grad(f))):
        assert_allclose(transform(lambda a: a * paper_fit(Y[0]).b[0])(1.0), expected)
    assert_allclose(jax.vmap(lambda a: a * paper_fit(Y).b[0, 0])(np.ones(2)), expected)


@pytest.mark.slow
def test_derivatives_of_the_paper_fit_compose():
    loss, direction = loss_of(paper_fit), DIRECTION[0]

    @jax.jit
    @jax.vmap
    def derivatives(y):
        return jax.jvp(jax.value_and_grad(loss), (y,), (direction,))

    (_, gradient), (forward, second) = derivatives(Y)
    assert_allclose(gradient[0] @ direction, slope(loss, Y[0], direction), rtol=1e-5)
    assert_allclose(forward, gradient @ direction, rtol=1e-9)
    assert_allclose(second[0], slope(lambda y: derivatives(y)[0][1][0], Y, direction), atol=1e-5)
    assert_allclose(jax.grad(loss)(Y[0]), gradient[0], atol=1e-9)


@pytest.mark.slow
def test_gradient_of_auto_whatever_it_chooses():
    y = np.stack([Y[0], arma(pair(0.95, 1.0), [1], 120), arma([1], [1, -0.9], 120), DIRECTION[3]])
    fit = functools.partial(jaxspec.fit, order=16, kernel="auto")
    model = fit(y)
    assert set(model.kernel) == {"di", "boosted"}
    assert {0, 1, 16} <= set(model.order_used.tolist())
    gradient = jax.jit(jax.grad(loss_of(fit)))(y)
    for row in range(4):
        direction = DIRECTION[:4] * (np.arange(4) == row)[:, None]
        expected = slope(loss_of(fit), y, direction)
        assert_allclose(np.sum(gradient * direction), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.jax_version
def test_gradients_on_the_boundary_and_beside_bad_records():
    y = arma([1], [1], (16, 120))
    y[0], y[1, 7] = 0, np.nan

    def loss(y):
        model = paper_fit(y)
        return jnp.sum(jnp.where(model.ok[:, None], model.b, 0) ** 2)

    assert np.nanmin(paper_fit(y).beta) < 1e-3
    gradient, direction = jax.jit(jax.grad(loss))(y), arma([1], [1], y.shape, 1)
    direction[:2] = 0
    assert not gradient[:2].any()
    assert_allclose(np.sum(gradient * direction), slope(loss, y, direction), rtol=1e-4)


@pytest.mark.slow
def test_gradient_in_a_fixed_hyperparameter_with_gaps_and_complex_data():
    y = example(120) + complex_noise(120)
    y[40:43] = np.nan

    def loss(x):
        options = {"order": 6, "fixed": "beta", "missing": "gaps", "detrend": "linear"}
        model = jaxspec.fit(y + x[0] * DIRECTION[0], kernel=kernels.TC(beta=x[1]), **options)
        return jnp.log(model.spectrum(0.1)) + jnp.log(model.lam)

    x = np.array([0.1, 0.7])
    assert_allclose(jax.grad(loss)(x), [slope(loss, x, e) for e in np.eye(2)], rtol=1e-5)


@pytest.mark.parametrize("fit", [paper_fit, slow(auto_fit)], ids=["paper", "auto"])
def test_the_batched_fit_and_its_gradient_lower_for_cuda(fit):
    function = jax.jit(jax.value_and_grad(lambda y: jnp.sum(fit(y).b ** 2)))
    text = jax.export.export(function, platforms=["cuda"])(Y).mlir_module()
    assert "lapack" not in text
    assert "callback" not in text
    factorizations = [x for x in text.splitlines() if "cholesky %" in x or "potrf_ffi(" in x]
    assert factorizations
    assert all("tensor<6x" in line for line in factorizations)  # vectorized, not looped


@pytest.mark.slow
@pytest.mark.jax_version
def test_derivatives_of_the_continuum_compose():
    """Those of the lines are in `test_lines.py`."""
    loss, direction = loss_of(functools.partial(jaxspec.fit, lines=0)), DIRECTION[0]
    gradient = optimized(jax.vmap(jax.grad(loss)))
    y = np.stack(
        [Y[0], DIRECTION[3], *(np.sin(np.arange(120)) + x * DIRECTION[2] for x in (0.1, 0.01))]
    )
    for row, found in zip(y, gradient(y), strict=True):
        assert_allclose(found @ direction, slope(loss, row, direction, 1e-6), rtol=1e-5)
    forward = jax.jit(lambda y: jax.jvp(loss, (y,), (direction,))[1])
    assert_allclose(forward(y[0]), gradient(y)[0] @ direction, rtol=1e-8)


@pytest.mark.slow
def test_gradient_of_the_lattice_with_gaps_complex_data_and_a_bad_record():
    y = np.stack([example(120) + complex_noise(120), np.ones(120)])
    y[0, 40:43] = np.nan
    direction = complex_noise((2, 120), 1) * [[1], [0]]

    @jax.jit
    @jax.value_and_grad
    def both(y):
        model = jaxspec.fit(y, order=10, missing="gaps", detrend="linear")
        parts = jnp.abs(model.b[:, 1]) + model.df + model.objective
        return jnp.sum(jnp.where(model.ok, parts, 0))

    gradient, expected = both(y)[1], slope(lambda y: both(y)[0], y, direction)
    assert not gradient[1].any()
    assert_allclose(np.sum(gradient * direction).real, expected, rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_of_a_long_fit_needs_no_square_of_the_order():
    y = jax.ShapeDtypeStruct((50_000,), float)
    gradient = jax.jit(jax.grad(lambda y: blocks.step_up(blocks.burg_reflection(y, 8192))[1]))
    assert gradient.lower(y).compile().memory_analysis().temp_size_in_bytes < 8192**2 * 8 / 2


@pytest.mark.parametrize("shape", [(6, 120), (50_000,)])
@pytest.mark.slow
def test_the_lattice_and_its_gradient_lower_for_cuda(shape):
    function = jax.jit(jax.value_and_grad(lambda y: jnp.sum(jaxspec.fit(y).b ** 2)))
    y = jax.ShapeDtypeStruct(shape, jnp.float32)
    text = jax.export.export(function, platforms=["cuda"])(y).mlir_module()
    assert "stablehlo.dot_general" in text
    assert "lapack" not in text
    assert "callback" not in text


@pytest.mark.slow
@pytest.mark.jax_version
def test_gaps_and_outliers_lower_for_cuda():
    def loss(y):
        return jnp.sum(jaxspec.fit(y, missing="gaps", outliers="gaps").b ** 2)

    text = jax.export.export(jax.jit(loss), platforms=["cuda"])(Y).mlir_module()
    assert "cholesky" in text or "potrf" in text
    assert "lapack" not in text
    assert "callback" not in text


@pytest.mark.slow
def test_strict_promotion_in_float32():
    y = jnp.asarray(Y, jnp.float32)
    with jax.numpy_dtype_promotion("strict"):
        b, df = jax.eval_shape(lambda y: ((x := jaxspec.fit(y, missing="gaps")).b, x.df), y)
        auto = jax.eval_shape(functools.partial(auto_fit, missing="gaps"), y)
        gradient = jax.eval_shape(jax.grad(lambda y: jnp.sum(paper_fit(y).b)), y)
        band = jax.eval_shape(lambda y: jaxspec.fit(y).band(0.1)[0], y.astype(jnp.complex64))
    assert auto.b.dtype == auto.lam.dtype == band.dtype == jnp.float32
    assert b.dtype == df.dtype == gradient.dtype == jnp.float32
