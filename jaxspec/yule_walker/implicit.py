"""The derivative of the tuned hyperparameters, by the implicit function theorem.

At a minimum ∇f(θ, r) = 0, so a change dr in the record moves θ by −(∇²f)⁻¹ ∂ᵣ∇f dr. Two kinds of
direction are left out of that inverse, because the condition says nothing along them:
coordinates that a bound holds, and directions in which the objective is flat, such as β once
white noise has sent it to zero. The estimate does not depend on those, so its gradient stays
finite and right.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxspec.numerics.linalg import matmul
from jaxspec.yule_walker.descent import principal_axes
from jaxspec.yule_walker.reparameterization import Theta
from jaxspec.yule_walker.surface import Index, Surface

_FLAT = 1e-6  # nats; a search that heads for an optimum at infinity stops below this curvature


@jax.custom_jvp
def minimizer(surface: Surface, index: Index, theta: Theta) -> Theta:
    """Return θ, a minimum of the surface, as a differentiable function of the surface."""
    return theta


@minimizer.defjvp
def _minimizer_jvp(primals: tuple, tangents: tuple) -> tuple[Theta, Theta]:
    surface, index, _ = primals
    theta = minimizer(*primals)  # calling it again makes the higher derivatives right too
    local, change = jax.jvp(lambda s: s.expand(index, theta), (surface,), tangents[:1])

    _, axes = principal_axes(*lax.stop_gradient((theta, local)), surface.box)
    # The eigenvalues are rounded relative to the largest, so the curvatures are measured anew.
    hessian = matmul(axes.T, matmul(local.hessian, axes))
    firm = hessian.diagonal() > _FLAT
    hessian = jnp.where(firm[:, None] & firm[None], hessian, jnp.eye(len(firm), dtype=theta.dtype))
    axes = jnp.where(firm[None], axes, 0)
    inverse = matmul(axes, matmul(jnp.linalg.inv(hessian), axes.T))
    return theta, -matmul(inverse, change.gradient)
