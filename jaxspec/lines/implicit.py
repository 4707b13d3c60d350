"""The derivative of fitted sinusoids, by the implicit function theorem.

At their least-squares values θ, the misfit F has ∇F(θ, y) = 0. So a change dy in the record moves
them by −(∇²F)⁻¹ ∂ᵧ∇F dy. Lines at different frequencies are nearly orthogonal, so conjugate
gradients solve that in a few steps, and no derivative passes through the search itself.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from jaxspec.lines.sinusoids import Slots, information, room
from jaxspec.lines.window import Segments, Window
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.linalg import matmul

_MAX_STEPS = 60

Steps = Float[Array, "K 1+2*segments"]  # of each line's shift, and of both parts of its amplitudes


def _units(slots: Slots, window: Window, real: bool) -> Steps:
    """Steps that each change the misfit by about one; and zero for what the fit does not move."""
    sums, eps = jnp.sum(window.weights, 1), jnp.finfo(window.weights.dtype).eps
    shift = lax.rsqrt(matmul(abs2(slots.amplitudes), sums) + eps**3)
    shift = jnp.where(jnp.all(room(slots, window, real), 1), shift, 0)
    amplitudes = jnp.where(slots.used[:, None], lax.rsqrt(jnp.tile(sums, 2) + eps)[None], 0)
    return jnp.hstack([shift[:, None], amplitudes]) * lax.rsqrt(information(slots, window))[:, None]


@jax.custom_jvp
def least_squares(
    slots: Slots, residual: Segments, y: Segments, window: Window
) -> tuple[Slots, Segments]:
    """Return the lines that were fitted to y, and their residual, as differentiable functions."""
    return slots, residual


@least_squares.defjvp
def _least_squares_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    slots, residual = least_squares(*primals)  # calling it again makes higher derivatives right too
    (y, window), real = primals[2:], not jnp.iscomplexobj(residual)
    units = _units(*lax.stop_gradient((slots, window)), real)
    waveform = slots.waveform(window, real)

    def under(metric: tuple) -> Window:
        return window._replace(weights=metric[0], whitener=metric[1])

    def moved(steps: Steps, new: Segments, metric: tuple) -> tuple[Slots, Segments]:
        """The residual is updated, since working it out anew would lose the digits of the noise."""
        shift, *parts = jnp.split(steps * units, [1, 1 + len(y)], 1)
        lines = slots._replace(
            shift=slots.shift + shift[:, 0], amplitudes=slots.amplitudes + lax.complex(*parts)
        )
        change = (new - y) - (lines.waveform(window, real) - waveform)
        return lines, under(metric).detrended(residual + change)

    def misfit(steps: Steps, new: Segments, metric: tuple) -> Float[Array, ""]:
        return under(metric).misfit(moved(steps, new, metric)[1])

    given, changes = ((x[2], (x[3].weights, x[3].whitener)) for x in (primals, tangents))
    zero = 0 * units
    pull = jax.jvp(lambda *x: jax.grad(misfit)(zero, *x), given, changes)[1]
    hessian = jax.linearize(lambda steps: jax.grad(misfit)(steps, *given), zero)[1]
    small = float(jnp.finfo(units.dtype).eps) ** 0.75

    def solve(product: Callable, pull: Steps) -> Steps:
        return cg(product, pull, tol=small, maxiter=_MAX_STEPS)[0]

    # By itself, `cg` cannot be transposed.
    steps = lax.custom_linear_solve(lambda x: hessian(x) + small * x, -pull, solve, symmetric=True)
    return (slots, residual), jax.jvp(moved, (zero, *given), (steps, *changes))[1]
