"""The derivative of the tuned hyperparameters, from the optimality condition.

At a minimum ∇f(θ, r) = 0, so a change dr in the record moves θ by −(∇²f)⁻¹ ∂ᵣ∇f dr. Two kinds of
direction are left out of that inverse, because the condition says nothing along them:
coordinates that a bound holds, and directions in which the objective is flat, such as β once
white noise has sent it to zero. The estimate does not depend on those, so its gradient stays
finite and right.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxspec.core.linalg import matmul
from jaxspec.yule_walker.chart import Theta
from jaxspec.yule_walker.descent import principal_axes
from jaxspec.yule_walker.surface import Index, Surface


@jax.custom_jvp
def minimizer(surface: Surface, index: Index, theta: Theta) -> Theta:
    """Return θ, a minimum of the surface, as a differentiable function of the surface."""
    return theta


@minimizer.defjvp
def _minimizer_jvp(primals: tuple, tangents: tuple) -> tuple[Theta, Theta]:
    surface, index, _ = primals
    theta = minimizer(*primals)  # calling it again makes the higher derivatives right too
    local, change = jax.jvp(lambda s: s.expand(index, theta), (surface,), tangents[:1])

    frozen = lax.stop_gradient((theta, local))
    curvature, axes = principal_axes(*frozen, surface.box)
    least = 1e-6 + 64 * jnp.finfo(theta.dtype).eps * jnp.max(jnp.abs(curvature))
    firm = curvature > least
    axes = jnp.where(firm[None], axes, 0)
    hessian = matmul(axes.T, matmul(local.hessian, axes)) + jnp.diag(~firm).astype(theta.dtype)
    inverse = matmul(axes, matmul(jnp.linalg.inv(hessian), axes.T))
    return theta, -matmul(inverse, change.gradient)
