"""Local minimization in a box: safeguarded Newton, or any Optax optimizer."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxspec.yule_walker.curvature import Local

if TYPE_CHECKING:
    import optax

T = TypeVar("T")
Theta = Float[Array, " p"]
Box = tuple[np.ndarray, np.ndarray]

# A search stops when Newton's step promises less than this, in nats. It then takes that step,
# which squares the error.
_TOLERANCE = 1e-7
# At the step limit, a search counts as converged if less than this is left to gain.
_ENOUGH = 1e-3
_NEWTON_STEPS = 200
_OPTAX_STEPS = 5000
_RADIUS = 1.0
_MAX_RADIUS = 4.0
_SAFE_STEP = 0.02  # a closing step this short is taken unchecked
_TAIL_STEP = 0.3  # steps stay longer than this on the way to an optimum at infinity
# What a descent may yet gain, as a multiple of what its next step promises.
_HOPE = 5.0


class Minimum(NamedTuple):
    theta: Theta
    local: Local
    converged: Bool[Array, ""]


def principal_axes(theta: Theta, local: Local, box: Box) -> tuple[Array, Array]:
    """The Hessian's eigenvalues and eigenvectors, without the coordinates that a bound holds."""
    low, high = box
    held = ((theta <= low) & (local.gradient > 0)) | ((theta >= high) & (local.gradient < 0))
    hessian = jnp.where(held[:, None] | held, 0, local.hessian)
    values, vectors = jnp.linalg.eigh(hessian, symmetrize_input=False)
    return values, vectors * (~held[:, None]).astype(vectors.dtype)


def _newton_step(theta: Theta, local: Local, box: Box, radius: Array) -> tuple[Theta, Array]:
    """Minimize the quadratic model within `radius` along each principal axis; and the gain."""
    curvature, axes = principal_axes(theta, local, box)
    slope = jnp.sum(axes * local.gradient[:, None], axis=0)
    # Where the curvature is too small or negative, the divisor makes the step equal the radius.
    least = jnp.abs(slope) / radius + jnp.finfo(theta.dtype).eps
    step = -slope / jnp.maximum(curvature, least)
    return jnp.sum(axes * step, axis=1), -jnp.sum(step * (slope + curvature * step / 2))


def _nothing(theta: Theta) -> Local:
    zero = jnp.zeros((), theta.dtype)
    return Local(zero + jnp.inf, theta * 0, jnp.zeros(theta.shape * 2, theta.dtype), zero)


def select(condition: Array, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _finite(local: Local) -> Array:
    return jnp.isfinite(local.value + jnp.sum(local.gradient) + jnp.sum(local.hessian))


def newton(expand: Callable[[Theta], Local], start: Theta, box: Box, bar: Array) -> Minimum:
    """Trust-region Newton. A step that raises the objective by more than rounding is undone.

    It gives up once it has no hope of ending below `bar`, the value of a rival.
    """

    def advance(state: tuple) -> tuple:
        theta, local, step, radius, _, count = state
        trial = jnp.clip(theta + step, *box)
        found = expand(trial)
        better = _finite(found) & (found.value <= local.value + local.noise)
        theta, local = select(better, (trial, found), (theta, local))
        length = jnp.max(jnp.abs(step))
        radius = jnp.where(better, jnp.clip(2 * length, radius, _MAX_RADIUS), length / 4)
        step, gain = _newton_step(theta, local, box, radius)
        return theta, local, step, radius, gain, count + 1

    def unfinished(state: tuple) -> Array:
        _, local, step, _, gain, count = state
        # In a shallow bowl little is left to gain while θ is still loose, which shows in gradients.
        length = jnp.max(jnp.abs(step))
        loose = (length > _SAFE_STEP / 10) & (length < _TAIL_STEP)
        going = gain > jnp.where(loose, _TOLERANCE / 1e4, _TOLERANCE) + local.noise / 16
        hopeful = (local.value - _HOPE * gain < bar + 0.5) | (count == 0)
        return going & hopeful & (count < _NEWTON_STEPS)

    one = jnp.ones((), start.dtype)
    state = (start, _nothing(start), start * 0, _RADIUS * one, one, 0)
    theta, local, step, _, gain, _ = lax.while_loop(unfinished, advance, state)
    theta = jnp.where(jnp.max(jnp.abs(step)) < _SAFE_STEP, jnp.clip(theta + step, *box), theta)
    return Minimum(theta, local, jnp.isfinite(local.value) & (gain < _ENOUGH + local.noise))


def with_optax(
    optimizer: "optax.GradientTransformation",
    value: Callable[[Theta], Array],
    expand: Callable[[Theta], Local],
    start: Theta,
    box: Box,
) -> Minimum:
    """Run an Optax optimizer and keep its best point. Newton's model only judges convergence."""
    import optax  # Not needed by the default search, and slow to import.

    solver = optax.with_extra_args_support(optimizer)
    one = jnp.ones((), start.dtype)

    def bounded(theta: Theta) -> Array:
        return value(jnp.where((theta < box[0]) | (theta > box[1]), jnp.clip(theta, *box), theta))

    def advance(state: tuple) -> tuple:
        theta, inner, best, count = state
        local = expand(theta)
        _, gain = _newton_step(theta, local, box, _RADIUS * one)
        better = _finite(local) & (local.value <= best[1].value + local.noise)
        updates, moved = solver.update(
            local.gradient, inner, theta, value=local.value, grad=local.gradient, value_fn=bounded
        )
        moved = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, inner)
        ahead = jnp.clip(theta + jnp.asarray(updates, theta.dtype), *box)
        return ahead, moved, select(better, (theta, local, gain), best), count + 1

    def unfinished(state: tuple) -> Array:
        theta, _, (_, local, gain), count = state
        # No closing Newton step squares the error here, so the tolerance is tighter.
        going = gain > _TOLERANCE / 1000 + local.noise / 16
        return going & (count < _OPTAX_STEPS) & jnp.all(jnp.isfinite(theta))

    inner = jax.tree.map(jnp.asarray, solver.init(start))
    state = (start, inner, (start, _nothing(start), one), 0)
    theta, local, gain = lax.while_loop(unfinished, advance, state)[2]
    return Minimum(theta, local, gain < _ENOUGH + local.noise)
