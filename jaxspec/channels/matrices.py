"""Functions of symmetric matrices, with derivatives that hold where eigenvalues repeat.

For X = V diag(λ) Vᵀ, the derivative of f(X) is V (D ∘ VᵀẊV) Vᵀ, where Dᵢⱼ is the slope of f from λᵢ
to λⱼ (Daleckii and Krein). So a first derivative needs none of an eigenvector.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxspec.numerics.elementwise import inside
from jaxspec.numerics.linalg import matmul

Square = Float[Array, "c c"]

_FEW = 4  # rows: the forward and backward errors of a pair


@jax.custom_jvp
def _eigen(x: Square) -> tuple[Float[Array, " c"], Square]:
    vectors, values = lax.linalg.eigh(x, sort_eigenvalues=False)
    return values, vectors


@_eigen.defjvp
def _eigen_jvp(primals: tuple, tangents: tuple) -> tuple:
    """For second derivatives. Unlinked channels share eigenvalues, but no change mixes them."""
    values, vectors = _eigen(*primals)
    change, gap = _within(vectors, tangents[0], vectors), values[None] - values[:, None]
    apart = jnp.abs(gap) > 16 * jnp.finfo(gap.dtype).eps * jnp.max(jnp.abs(values))
    turn = jnp.where(apart, (change + change.T) / 2, 0) / jnp.where(apart, gap, 1)
    return (values, vectors), (change.diagonal(), matmul(vectors, turn))


def product(a: Array, b: Array) -> Array:
    """`a @ b`. XLA is slow at a product of few terms, but fuses them if they are written out."""
    if len(b) > _FEW:
        return matmul(a, b)
    return cast(Array, sum(a[:, i, None] * b[None, i] for i in range(len(b))))


def gram(x: Float[Array, "c N"], weight: Float[Array, " N"]) -> Square:
    """x diag(weight) xᵀ. With few rows, a product for each is quicker than one for all."""
    if len(x) > _FEW:
        return matmul(x * weight[None], x.T)
    return jnp.stack([matmul(x, row * weight) for row in x])


def _within(left: Square, x: Square, right: Square) -> Square:
    return matmul(left.T, matmul(x, right))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _apply(function: Callable, scale: Callable, x: Square) -> Square:
    """A function of a symmetric matrix. `scale` gives the range over which it is nearly linear."""
    values, vectors = _eigen(x)
    return matmul(vectors * function(values)[None], vectors.T)


@_apply.defjvp
def _apply_jvp(function: Callable, scale: Callable, primals: tuple, tangents: tuple) -> tuple:
    values, vectors = _eigen(*primals)
    a, b, found = values[:, None], values[None], function(values)
    middle = (a + b) / 2
    near = jnp.abs(a - b) <= float(jnp.finfo(a.dtype).eps) ** (1 / 3) * scale(middle)
    tangent = jax.jvp(function, (middle,), (jnp.ones_like(middle),))[1]
    slopes = jnp.where(near, tangent, (found[:, None] - found[None]) / jnp.where(near, 1, a - b))
    change = slopes * _within(vectors, tangents[0], vectors)
    return matmul(vectors * found[None], vectors.T), _within(vectors.T, change, vectors.T)


def _distance_from_one(x: Array) -> Array:
    return 1 - jnp.abs(x)


def _odds(x: Array) -> Array:
    return jnp.sqrt((1 - inside(x)) / (1 + inside(x)))


def _dilation(x: Square) -> Float[Array, "2c 2c"]:
    """The symmetric matrix whose eigenvalues are the singular values of x, with both signs."""
    return jnp.block([[jnp.zeros_like(x), x], [x.T, jnp.zeros_like(x)]])


def inverse_root(x: Square) -> Square:
    return _apply(lax.rsqrt, jnp.abs, x)


def angles(correlation: Square) -> Square:
    """Θ: the same matrix, with the atanh of its singular values."""
    size = len(correlation)
    whole = _apply(lambda x: jnp.arctanh(inside(x)), _distance_from_one, _dilation(correlation))
    return whole[:size, size:]


def rotation(theta: Square) -> Float[Array, "2c 2c"]:
    """The hyperbolic rotation that is one stage of the lattice."""
    return _apply(jnp.exp, jnp.ones_like, -_dilation(theta))


def rotation_by(correlation: Square) -> Float[Array, "2c 2c"]:
    """`rotation(angles(correlation))`."""
    return _apply(_odds, _distance_from_one, _dilation(correlation))


def sylvester(left: Square, right: Square, given: Square) -> Square:
    """The X with left X + X right = given, for positive-definite left and right."""
    (a, u), (b, v) = (_eigen(lax.stop_gradient(x)) for x in (left, right))

    def solve(_: Callable, x: Square) -> Square:
        return _within(u.T, _within(u, x, v) / (a[:, None] + b[None]), v.T)

    return lax.custom_linear_solve(
        lambda x: matmul(left, x) + matmul(x, right), given, solve, symmetric=True
    )
