"""The gradient and Hessian of the objective in the hyperparameters, in closed form.

Let a step in hyperparameter a turn S into S (I + Xₐ). In the coordinates that whiten the prior,
its covariance then moves by Yₐ = Xₐ + Xₐᵀ, with second derivative Yₐᵦ. With Q = I − A⁻¹ and
u = A⁻¹Sᵀv:

    ∂ₐ log det A = tr Q Yₐ       ∂ₐᵦ log det A = tr Q Yₐᵦ − tr Q Yₐ Q Yᵦ
    ∂ₐ g = uᴴ Yₐ u               ∂ₐᵦ g = uᴴ Yₐᵦ u − 2 Re uᴴ Yₐ Q Yᵦ u

Where only the weights move, Y is diagonal and all of this costs O(n²) once A⁻¹ is known.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxspec.numerics import linalg
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import when
from jaxspec.yule_walker.evidence import Posterior, Prior


class Local(NamedTuple):
    """The objective to second order about a point, and the size of its rounding error."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    hessian: Float[Array, "p p"]
    noise: Float[Array, ""]


class Terms(NamedTuple):
    """Derivatives of F = ½ log det A + slope · g at a fixed slope, and of g."""

    gradient: Float[Array, " p"]
    hessian: Float[Array, "p p"]
    g_gradient: Float[Array, " p"]


def _pairs(a: Inexact[Array, "p n"], b: Inexact[Array, "q n"]) -> Float[Array, "p q"]:
    """The real inner product of every aᵢ with every bⱼ."""
    return matmul(a.conj(), b.T).real


def _traces(a: Inexact[Array, "m n n"], b: Inexact[Array, "m n n"]) -> Float[Array, "m m"]:
    """Re Σ aᵢ ∘ bⱼ. One matrix-vector product for each j is several times faster than one dot."""
    return jnp.stack([matmul(a.reshape(len(a), -1), row.ravel()).real for row in b])


def _weight_terms(q: Array, u: Array, slope: Array, first: Prior, second: Prior) -> Terms:
    """The derivatives if H stayed as it is."""
    ds = first.log_weights
    pull = q.diagonal().real / 2 + slope * abs2(u)
    coupling = abs2(q) / 2 + 2 * slope * (u.conj()[:, None] * q * u[None]).real
    hessian = matmul(second.log_weights + ds[:, None] * ds[None], pull)
    hessian -= _pairs(matmul(ds, coupling), ds)
    return Terms(matmul(ds, pull), hessian, matmul(ds, abs2(u)))


def _response_terms(
    moving: int, q: Array, u: Array, slope: Array, prior: Prior, first: Prior, second: Prior
) -> Terms:
    """What the motion of H adds. It depends on θ₁ … θ_moving alone.

    Triangular Toeplitz matrices commute, so with D = diag(√w) and s = log w,
    Xₐ = Eₐ + diag(∂ₐs) / 2, where Eₐ = D⁻¹ H⁻¹ ∂ₐH D and H⁻¹ ∂ₐH is Toeplitz again.
    """
    assert prior.response is not None and first.response is not None
    assert second.response is not None
    s, ds, rows = prior.log_weights, first.log_weights, slice(1, 1 + moving)
    shape = linalg.upper_toeplitz(prior.response).T
    ratio = jnp.exp(jnp.where(linalg.offsets(len(s)) > 0, (s[None] - s[:, None]) / 2, -jnp.inf))
    e = ratio[None] * linalg.upper_toeplitz(linalg.solve_lower(shape, first.response[rows].T).T)
    y = (e + e.mT).astype(q.dtype)
    pull = q.real / 2 + slope * jnp.outer(u, u.conj()).real  # ∂F/∂Y
    pull_e = jnp.stack([matmul(pull, one) for one in e])
    yq, yu = jnp.stack([matmul(one, q) for one in y]), matmul(y, u)
    qyu = matmul(yu, q.T)

    # The terms with one derivative on H and the other on the weights, then those with both on H.
    columns = jnp.diagonal(pull_e, axis1=1, axis2=2)
    mixed = 2 * columns - jnp.sum(q.conj()[None] * yq, axis=1).real / 2
    mixed -= 2 * slope * (qyu.conj() * u[None]).real
    along = linalg.solve_lower(shape, linalg.diagonal_sums(pull * ratio), adjoint=True)
    both = 2 * matmul(second.response[rows, rows], along) + 2 * _traces(pull_e, e)
    both -= _traces(yq, yq.mT) / 2 + 2 * slope * _pairs(yu, qyu)

    place = (1, len(ds) - 1 - moving)
    cross = jnp.pad(_pairs(mixed, ds), (place, (0, 0)))
    return Terms(
        jnp.pad(2 * jnp.sum(columns, axis=1), place),
        jnp.pad(both, place) + cross + cross.T,
        jnp.pad(matmul(yu, u.conj()).real, place),
    )


def expand(
    posterior: Posterior, first: Prior, second: Prior, moving: int, moves: Array | bool
) -> Local:
    """The objective to second order, given the derivatives of the prior (leading axes p, p p).

    H depends on at most `moving` hyperparameters, and on none unless `moves`.
    """
    data = posterior.data
    inverse = posterior.inverse()
    u, g = posterior.solve()
    slope, bend = jax.jvp(jax.grad(data.misfit), (g,), (jnp.ones_like(g),))
    q = jnp.eye(data.size, dtype=u.dtype) - inverse
    terms = _weight_terms(q, u, slope, first, second)

    def with_response() -> Terms:
        more = _response_terms(moving, q, u, slope, posterior.prior, first, second)
        return jax.tree.map(jnp.add, terms, more)

    terms = when(moves, with_response, terms)
    hessian = terms.hessian + bend * terms.g_gradient[:, None] * terms.g_gradient[None]
    value, noise = _rounded_value(posterior, u, g)
    return Local(value, posterior.parts * terms.gradient, posterior.parts * hessian, noise)


def _rounded_value(posterior: Posterior, u: Array, g: Array) -> tuple[Array, Array]:
    """The objective and its error. Rounding each entry of A moves g by about eps Σ Aₖₖ |uₖ|²."""
    spread, value = jnp.sum(posterior.matrix.diagonal().real * abs2(u)), posterior.objective(g)
    slope = jax.grad(posterior.data.misfit)(g)
    return value, jnp.finfo(g.dtype).eps * (4 * jnp.abs(slope) * spread + 4 * jnp.abs(value))


def by_autodiff(posterior_at: Callable[[Array], Posterior], theta: Float[Array, " p"]) -> Local:
    """The same for a kernel of no special form, at the cost of p² factorizations."""

    def value(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        posterior = posterior_at(theta)
        both = _rounded_value(posterior, *posterior.solve())
        return both[0], both

    def slopes(theta: Array) -> tuple[Array, tuple]:
        gradient, both = jax.jacfwd(value, has_aux=True)(theta)
        return gradient, (gradient, *both)

    hessian, (gradient, found, noise) = jax.jacfwd(slopes, has_aux=True)(theta)
    return Local(found, gradient, hessian, noise)
