"""From a matrix lattice to its autocovariances R(m) = E y[t] y[t − m]ᵀ, and back.

Sums and mixtures of processes are plain in the autocovariances. The way back is the block form of
Schur's recursion (P. Whittle, "On the fitting of multivariate autoregressions",
Biometrika 50, 1963).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.channels import burg, matrices
from jaxspec.channels.burg import Errors, Lattice
from jaxspec.channels.matrices import Square
from jaxspec.numerics.levinson import delay
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import scan

Covariances = Float[Array, "c c n+1"]


def of_lattice(model: Lattice) -> Covariances:
    """The forward error of order m is orthogonal to y[t − m], which gives R(m) from the past."""
    size, root = len(model.whitener), jnp.linalg.inv(model.whitener)
    first = burg.first_errors(model.whitener, len(model.theta))

    def step(state: tuple[Errors, Covariances], theta: Square) -> tuple[tuple, None]:
        errors, recent = burg.raised(state[0], matrices.rotation(theta)), delay(state[1])
        known = matmul(errors[:size].reshape(size, -1), recent.reshape(size, -1).T)
        newest = -jnp.linalg.solve(errors[:size, :, 0], known)
        return (errors, recent.at[..., 0].set(newest.T)), None

    recent = jnp.zeros_like(first[:size]).at[..., 0].set(matmul(root, root.T))  # each transposed
    return scan(step, (first, recent), model.theta)[0][1].swapaxes(0, 1)[..., ::-1]


def to_lattice(r: Covariances) -> Lattice:
    """The model with the most entropy. The state is each error's covariance with y at each lag."""
    size, lags = len(r), jnp.arange(1, r.shape[2], dtype=jnp.int32)
    r = r.at[..., 0].add(burg.rounding_loading(size, r.dtype) * jnp.diag(r[..., 0].diagonal()))
    whitener = matrices.inverse_root(r[..., 0])

    def step(errors: Errors, m: Array) -> tuple[Errors, Square]:
        p = jnp.linalg.solve(errors[size:, :, m - 1].T, errors[:size, :, m].T).T
        return burg.raised(errors, matrices.rotation_by(p)), matrices.angles(p)

    start = jnp.tile(matmul(whitener, r.reshape(size, -1)).reshape(r.shape), (2, 1, 1))
    return Lattice(whitener, scan(step, start, lags)[1])
