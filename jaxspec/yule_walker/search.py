"""Multistart search: descend from the best points of the initial grid, and keep the lowest."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.runtime.loops import select, while_loop
from jaxspec.yule_walker.descent import Descent, Minimum, Problem, newton
from jaxspec.yule_walker.reparameterization import Theta
from jaxspec.yule_walker.seeds import Seeds, initial_grid
from jaxspec.yule_walker.surface import Index, Surface

# A seed gets a descent of its own if it is within this many nats of the best minimum so far,
# unless it lies in the basin of a minimum already found.
_MARGIN = 2.0
_MAX_RESTARTS = 3
_BASIN_FACTOR = 1.5  # how far a minimum's quadratic model may overstate the rise to a seed
_SEED_ERROR = 0.3  # of a seed's forecast, in nats
# A flat valley can hold a second minimum nearer than the seeds lie to each other. So where one
# hyperparameter is tuned besides λ, descents also start at these distances from the best minimum.
_HOPS = (0.5, -0.5, 1.0, -1.0, 1.8, -1.8, -3.0)  # in its logit
_MOST_RISE = 1.0  # nats; a hop is tried if the minimum's quadratic model rises less on the way
_LOWEST_LOGIT = -2.5  # below this the objective has levelled off, so hops start from here
_TIE = 1e-6  # nats; a second descent to the same minimum must not win on rounding


class Found(NamedTuple):
    candidate: Index
    theta: Theta
    score: Float[Array, ""]  # the objective plus the candidate's penalty
    converged: Bool[Array, ""]


class _State(NamedTuple):
    best: Found
    waiting: Float[Array, " s"]  # the scores of the seeds, or infinity for those that are done with
    untried: Bool[Array, " s"]  # the seeds of candidates that have had no descent
    descents: Int[Array, ""]
    hops: Float[Array, "h p"]  # further starts, of the best candidate
    hops_left: Int[Array, ""]


def nothing_found(surface: Surface) -> Found:
    return Found(jnp.int32(0), surface.origin, jnp.array(jnp.inf, surface.dtype), jnp.array(False))


def _in_basin(seeds: Seeds, minimum: Minimum, score: Array) -> Bool[Array, " s"]:
    """Whether each seed lies in the minimum's basin: no lower than its quadratic model predicts."""
    away, rise = seeds.points - minimum.theta[None], seeds.scores - score
    predicted = (
        jnp.sum(away[:, :, None] * minimum.local.hessian[None] * away[:, None, :], (1, 2)) / 2
    )
    return (predicted < _BASIN_FACTOR * rise + _SEED_ERROR) & (rise > -_SEED_ERROR)


def _hops(minimum: Minimum) -> tuple[Float[Array, "h 2"], Int[Array, ""]]:
    """Points along the valley, where λ is at its best; and how many of them are worth a descent."""
    (scale, mixed), (_, own) = minimum.local.hessian
    tilt = jnp.clip(-mixed / jnp.maximum(scale, 1e-6), -1, 1)
    away = jnp.array(_HOPS, own.dtype) + jnp.maximum(_LOWEST_LOGIT - minimum.theta[1], 0)
    points = minimum.theta[None] + jnp.stack([tilt * away, away], 1)
    rises = (own + tilt * mixed) * jnp.array(_HOPS, own.dtype) ** 2 / 2
    levels_off = minimum.theta[1] < _LOWEST_LOGIT + 1  # then that model overstates the rise
    return points, jnp.sum((rises < _MOST_RISE) | levels_off, dtype=jnp.int32)


def _compare(surface: Surface) -> Found:
    """The best candidate, where there is nothing to tune."""
    index, theta = jnp.int32(0), surface.origin
    if len(surface.candidates) > 1:
        indices = jnp.arange(len(surface.candidates), dtype=jnp.int32)
        values = lax.map(lambda i: surface.value(i, theta), indices)
        index = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf)).astype(jnp.int32)
    return Found(index, theta, theta[0], jnp.array(True))


def search(
    surface: Surface,
    power: Float[Array, ""],
    descend: Descent = newton,
    *,
    thorough: bool = False,
    wanted: Array | bool = True,
) -> Found:
    """The best candidate and its best θ. `power` is a rough ‖b‖², which seeds λ.

    With `thorough`, every seed near the best gets a descent, even from within a known basin.
    """
    if not surface.has_freedom:
        return _compare(surface)
    seeds, count = initial_grid(surface, power), len(surface.candidates)

    def advance(state: _State) -> _State:
        # Each candidate first gets one descent, however poor its seeds look.
        allowed = state.untried | (state.descents >= count)
        pick = jnp.argmin(jnp.where(allowed, state.waiting, jnp.inf))
        hopping = ~seeds_left(state)
        index = jnp.where(hopping, state.best.candidate, seeds.candidates[pick])
        start = jnp.where(hopping, state.hops[state.hops_left - 1], seeds.starts[pick])
        penalty = surface.of(index, lambda x: x.penalty, surface.dtype)
        value = functools.partial(surface.value, index)
        expand = functools.partial(surface.expand, index)
        known = jnp.where(hopping, state.best.theta[-1], jnp.inf)
        problem = Problem(
            value, expand, surface.box, state.best.score - penalty, known, going(state)
        )
        minimum = descend(problem, start)
        found = Found(index, minimum.theta, minimum.local.value + penalty, minimum.converged)

        done, own = jnp.arange(len(allowed)) == pick, seeds.candidates == index
        if not thorough:
            done |= own & _in_basin(seeds, minimum, found.score)
        better = found.score < state.best.score - _TIE - minimum.local.noise
        hops = state.hops, state.hops_left - hopping.astype(jnp.int32)
        if surface.dimension == 2:
            hops = select(better & ~hopping, _hops(minimum), hops)
        return _State(
            select(better, found, state.best),
            jnp.where(done | hopping, jnp.inf, state.waiting),
            state.untried & ~own,
            state.descents + 1,
            *hops,
        )

    def seeds_left(state: _State) -> Array:
        promising = jnp.min(state.waiting) < state.best.score + _MARGIN
        return (state.descents < count) | (promising & (state.descents < count + _MAX_RESTARTS))

    def going(state: _State) -> Array:
        return wanted & (seeds_left(state) | (state.hops_left > 0))

    untried = jnp.ones(len(seeds.scores), bool)
    hops = jnp.zeros((len(_HOPS), surface.dimension), surface.dtype), jnp.int32(0)
    start = _State(nothing_found(surface), seeds.scores, untried, jnp.int32(0), *hops)
    return while_loop(going, advance, start).best
