"""Dense linear algebra on small Hermitian and triangular matrices."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxspec.numerics.gathers import of_copies

# OpenBLAS hands a triangular solve of 1,024 entries or more to its thread pool. On matrices
# this small that is slower than one thread, and it serializes the threads of the batch path.
_SERIAL_ROWS = 31
_THREADED_ROWS = 128


def matmul(a: Inexact[ArrayLike, "..."], b: Inexact[ArrayLike, "..."]) -> Inexact[Array, "..."]:
    """`a @ b` at full precision: accelerators round float32 products to fewer bits by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def offsets(size: int) -> Array:
    """The matrix of column index minus row index."""
    shape = (size, size)
    return lax.broadcasted_iota(jnp.int32, shape, 1) - lax.broadcasted_iota(jnp.int32, shape, 0)


def _take(values: Inexact[Array, "... m"], index: Array) -> Inexact[Array, "... n n"]:
    rows = lax.broadcasted_iota(jnp.int32, index.shape, 0)
    return of_copies(values, rows, len(index), index)


def hermitian_toeplitz(column: Inexact[Array, " n"]) -> Inexact[Array, "n n"]:
    """The Hermitian Toeplitz matrix with this first column."""
    size = column.shape[0]
    return _take(jnp.concatenate([column[::-1], column[1:].conj()]), offsets(size) + (size - 1))


def upper_toeplitz(row: Inexact[Array, "... n"]) -> Inexact[Array, "... n n"]:
    """The upper-triangular Toeplitz matrix with this first row."""
    size = row.shape[-1]
    return _take(jnp.concatenate([jnp.zeros_like(row), row], axis=-1), offsets(size) + size)


def diagonal_sums(matrix: Inexact[Array, "n n"]) -> Inexact[Array, " n"]:
    """The sums along the main diagonal and each one above it, of an upper-triangular matrix."""
    size = matrix.shape[0]
    return jnp.pad(matrix.ravel(), (0, size)).reshape(size, size + 1).sum(0)[:size]


def cholesky(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The lower Cholesky factor of a Hermitian matrix; NaN if it is not positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve_lower(
    factor: Inexact[Array, "n n"], rhs: Inexact[Array, "n ..."], *, adjoint: bool = False
) -> Inexact[Array, "n ..."]:
    """L⁻¹ rhs, or L⁻ᴴ rhs."""
    return lax.linalg.triangular_solve(
        factor, rhs, left_side=True, lower=True, transpose_a=adjoint, conjugate_a=adjoint
    )


def solve(
    matrix: Inexact[Array, "n n"], factor: Inexact[Array, "n n"], rhs: Inexact[Array, " n"]
) -> Inexact[Array, " n"]:
    """A⁻¹ rhs from A and its Cholesky factor, with derivatives that cost O(n²)."""
    factor = lax.stop_gradient(factor)

    def apply(_: object, x: Array) -> Array:
        return solve_lower(factor, solve_lower(factor, x), adjoint=True)

    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x), rhs, apply, lambda _, x: apply(_, x.conj()).conj()
    )


def _blocked(size: int) -> bool:
    return _SERIAL_ROWS < size < _THREADED_ROWS


def _inverse_blocks(factor: Inexact[Array, "n n"]) -> tuple[Array, Array, Array]:
    """The top, corner and bottom blocks of the inverse of a lower-triangular matrix."""
    half = factor.shape[0] // 2
    top, bottom = invert_lower(factor[:half, :half]), invert_lower(factor[half:, half:])
    return top, -matmul(bottom, matmul(factor[half:, :half], top)), bottom


def invert_lower(factor: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The inverse of a lower-triangular matrix."""
    if not _blocked(len(factor)):
        return solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype))
    top, corner, bottom = _inverse_blocks(factor)
    return jnp.block([[top, jnp.zeros_like(corner.T)], [corner, bottom]])


@jax.custom_jvp
def invert(matrix: Inexact[Array, "n n"], factor: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """A⁻¹ from A and its Cholesky factor. Derivatives flow through A alone."""

    def gram(x: Array, y: Array) -> Array:
        return matmul(x.conj().T, y)

    if not _blocked(len(factor)):
        root = invert_lower(factor)
        return gram(root, root)
    top, corner, bottom = _inverse_blocks(factor)
    left, side = jnp.concatenate([top, corner]), gram(bottom, corner)
    return jnp.block([[gram(left, left), side.conj().T], [side, gram(bottom, bottom)]])


@invert.defjvp
def _invert_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))


def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The eigenvalues and eigenvectors of a symmetric matrix. Two rows need only one rotation."""
    if len(matrix) != 2:
        return tuple(jnp.linalg.eigh(matrix, symmetrize_input=False))
    first, second, cross = matrix[0, 0], matrix[1, 1], matrix[1, 0]
    half = (second - first) / 2
    divisor = jnp.where(half < 0, -1, 1) * (jnp.abs(half) + jnp.hypot(half, cross))
    tangent = cross / jnp.where(divisor == 0, 1, divisor)
    vectors = jnp.array([[1, tangent], [-tangent, 1]]) * lax.rsqrt(1 + tangent**2)
    return jnp.stack([first - tangent * cross, second + tangent * cross]), vectors
