"""Local minimization in a box: safeguarded Newton, or any Optax optimizer."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.numerics.linalg import eigh
from jaxspec.runtime.loops import select, while_loop
from jaxspec.runtime.stragglers import gathering_loop
from jaxspec.yule_walker.curvature import Local
from jaxspec.yule_walker.reparameterization import Box, Theta

if TYPE_CHECKING:
    import optax

# A search stops when Newton's step promises less than this, in nats. It then takes that step,
# which squares the error.
_TOLERANCE = 1e-7
# In a shallow basin little is left to gain while θ is still loose, which shows in gradients.
_LOOSE_TOLERANCE = 1e-11
_OPTAX_TOLERANCE = 1e-10  # tighter than Newton's, as no closing step squares the error
_NOISE_SHARE = 1 / 16  # the objective's usual rounding error, as a share of the bound on it
# At the step limit, a search counts as converged if less than this is left to gain.
_ENOUGH = 1e-3
_NEWTON_STEPS = 200
# The gradient keeps its digits long after a step's gain is lost in the rounding of the objective.
# The derivative of the fit needs θ that precisely, so a search takes up to this many such steps.
_BLIND_STEPS = 40
_OPTAX_STEPS = 5000
_RADIUS, _MAX_RADIUS = 1.0, 4.0
_GROWTH, _RETREAT = 2.0, 4.0  # of the radius against the last step, if that was kept or undone
_SAFE_STEP = 0.02  # a closing step this short is taken unchecked
_FIRM_STEP = 0.002  # with a longer one, θ is still loose
_TAIL_STEP = 0.3  # steps stay longer than this on the way to an optimum at infinity
# A bound on what a descent may yet gain: a multiple of its predicted gain, plus a margin in nats.
_PRUNING_FACTOR, _PRUNING_MARGIN = 5.0, 0.5
_HOPE = 1.5  # the same multiple, on the way back to a known minimum


class Problem(NamedTuple):
    value: Callable[[Theta], Float[Array, ""]]
    expand: Callable[[Theta], Local]
    box: Box
    bound: Float[Array, ""]  # the value of a rival; a minimum above it is of no use
    known: Float[Array, ""]  # the last coordinate of that rival, if it lies in the same valley
    wanted: Bool[Array, ""]  # false for a record whose batch goes on without it


class Minimum(NamedTuple):
    theta: Theta
    local: Local
    converged: Bool[Array, ""]


Descent = Callable[[Problem, Theta], Minimum]


class _Point(NamedTuple):
    theta: Theta
    local: Local
    step: Theta  # Newton's, from here
    gain: Float[Array, ""]  # what that step promises

    @property
    def length(self) -> Float[Array, ""]:
        return jnp.max(jnp.abs(self.step))

    @property
    def visible_gain(self) -> Float[Array, ""]:
        return self.gain - _NOISE_SHARE * self.local.noise

    def is_matched_by(self, other: Local) -> Bool[Array, ""]:
        """Whether another point is finite, and higher by no more than rounding."""
        finite = jnp.isfinite(other.value + jnp.sum(other.gradient) + jnp.sum(other.hessian))
        return finite & (other.value <= self.local.value + self.local.noise)

    def returns_to(self, known: Array, value: Array) -> Bool[Array, ""]:
        """Whether the step goes halfway to a known minimum, or towards it with no hope of less."""
        share = self.step[-1] / (known - self.theta[-1])
        no_lower = self.local.value - _HOPE * self.gain > value
        return (jnp.abs(share - 1) < 0.5) | ((share > 0) & no_lower)

    def as_minimum(self) -> Minimum:
        settled = jnp.isfinite(self.local.value) & (self.gain < _ENOUGH + self.local.noise)
        return Minimum(self.theta, self.local, settled)


def principal_axes(theta: Theta, local: Local, box: Box) -> tuple[Array, Array]:
    """The Hessian's eigenvalues and eigenvectors, without the coordinates that a bound holds."""
    low, high = box
    at_bound = ((theta <= low) & (local.gradient > 0)) | ((theta >= high) & (local.gradient < 0))
    hessian = jnp.where(at_bound[:, None] | at_bound[None], 0, local.hessian)
    values, vectors = eigh(hessian)
    return values, vectors * (~at_bound[:, None]).astype(vectors.dtype)


def _point(theta: Theta, local: Local, box: Box, radius: Array | float) -> _Point:
    """A point with its trust-region step, which is at most `radius` along each principal axis."""
    curvature, axes = principal_axes(theta, local, box)
    slope = jnp.sum(axes * local.gradient[:, None], axis=0)
    # Where the curvature is too small or negative, the divisor makes the step equal the radius.
    least = jnp.abs(slope) / radius + jnp.finfo(theta.dtype).eps
    step = -slope / jnp.maximum(curvature, least)
    gain = -jnp.sum(step * (slope + curvature * step / 2))
    return _Point(theta, local, jnp.sum(axes * step[None], axis=1), gain)


def _unvisited(theta: Theta) -> _Point:
    zero = jnp.zeros((), theta.dtype)
    local = Local(zero + jnp.inf, theta * 0, jnp.zeros(theta.shape * 2, theta.dtype), zero)
    return _Point(theta, local, theta * 0, zero + 1)


class _Newton(NamedTuple):
    point: _Point
    radius: Float[Array, ""]
    steps: Int[Array, ""]
    blind: Int[Array, ""]  # the steps whose gain was too small to show in the objective


def newton(problem: Problem, start: Theta) -> Minimum:
    """Trust-region Newton. A step that raises the objective by more than rounding is undone.

    The descent is pruned once it is unlikely to end below the problem's bound.
    """

    def advance(state: _Newton) -> _Newton:
        point = state.point
        trial = jnp.clip(point.theta + point.step, *problem.box)
        found = problem.expand(trial)
        accepted = point.is_matched_by(found)
        theta, local = select(accepted, (trial, found), (point.theta, point.local))
        wider = jnp.clip(_GROWTH * point.length, state.radius, _MAX_RADIUS)
        radius = jnp.where(accepted, wider, point.length / _RETREAT)
        blind = state.blind + (point.visible_gain <= 0).astype(jnp.int32)
        return _Newton(_point(theta, local, problem.box, radius), radius, state.steps + 1, blind)

    def unfinished(state: _Newton) -> Array:
        point = state.point
        loose = (point.length > _FIRM_STEP) & (point.length < _TAIL_STEP)
        going = point.gain > jnp.where(loose, _LOOSE_TOLERANCE, _TOLERANCE)
        going &= (point.visible_gain > 0) | (state.blind < _BLIND_STEPS)
        can_win = point.local.value - _PRUNING_FACTOR * point.gain < problem.bound + _PRUNING_MARGIN
        can_win &= ~point.returns_to(problem.known, problem.bound)
        return (
            problem.wanted & going & (can_win | (state.steps == 0)) & (state.steps < _NEWTON_STEPS)
        )

    first = _Newton(_unvisited(start), jnp.array(_RADIUS, start.dtype), jnp.int32(0), jnp.int32(0))
    end = gathering_loop(unfinished, advance, first, problem.bound).point
    closed = jnp.clip(end.theta + end.step, *problem.box)
    return end._replace(theta=jnp.where(end.length < _SAFE_STEP, closed, end.theta)).as_minimum()


class _Optax(NamedTuple):
    theta: Theta
    inner: Any  # the optimizer's own state
    best: _Point
    steps: Int[Array, ""]


def with_optax(
    optimizer: "optax.GradientTransformation", problem: Problem, start: Theta
) -> Minimum:
    """Run an Optax optimizer and keep its best point. Newton's model only judges convergence."""
    import optax  # Not needed by the default search, and slow to import.

    solver, (low, high) = optax.with_extra_args_support(optimizer), problem.box

    def bounded(theta: Theta) -> Array:
        outside = (theta < low) | (theta > high)
        return problem.value(jnp.where(outside, jnp.clip(theta, low, high), theta))

    def advance(state: _Optax) -> _Optax:
        theta = state.theta
        here = _point(theta, local := problem.expand(theta), problem.box, _RADIUS)
        extra = {"value": local.value, "grad": local.gradient, "value_fn": bounded}
        updates, inner = solver.update(local.gradient, state.inner, theta, **extra)
        return _Optax(
            jnp.clip(theta + jnp.asarray(updates, theta.dtype), low, high),
            jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), inner, state.inner),
            select(state.best.is_matched_by(local), here, state.best),
            state.steps + 1,
        )

    def unfinished(state: _Optax) -> Array:
        going = (state.best.visible_gain > _OPTAX_TOLERANCE) & jnp.all(jnp.isfinite(state.theta))
        return going & (state.steps < _OPTAX_STEPS)

    inner = jax.tree.map(jnp.asarray, solver.init(start))
    first = _Optax(start, inner, _unvisited(start), jnp.int32(0))
    return while_loop(unfinished, advance, first, problem.bound).best.as_minimum()
