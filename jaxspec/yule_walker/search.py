"""The global search: probe a grid of seeds, then descend from those that promise most."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxspec.yule_walker import descent
from jaxspec.yule_walker.surface import Index, Surface, Theta

if TYPE_CHECKING:
    import optax

# A seed gets a descent of its own if it is within this many nats of the best minimum so far,
# unless it lies in the bowl of a minimum already found.
_MARGIN = 2.0
_MAX_RESTARTS = 3


class Found(NamedTuple):
    candidate: Index
    theta: Theta
    score: Float[Array, ""]  # the objective plus the candidate's penalty
    converged: Bool[Array, ""]


# The best so far, the scores of the seeds still waiting, the untried candidates' seeds, a count.
State = tuple[Found, Array, Array, Array]


def _refine(seeds: Float[Array, "s p"], scores: Float[Array, " s"], sides: Array) -> Array:
    """Move each seed that is lower than both its neighbours to the bottom of their parabola."""
    away, rise = seeds[sides] - seeds[:, None], scores[sides] - scores[:, None]
    (a, b), (rise_a, rise_b) = away[..., min(1, seeds.shape[1] - 1)].T, rise.T
    x = (rise_a * b * b - rise_b * a * a) / (2 * (rise_a * b - rise_b * a))
    shift = (x * (x - b) / (a * (a - b)))[:, None] * away[:, 0]
    shift += (x * (x - a) / (b * (b - a)))[:, None] * away[:, 1]
    lowest = jnp.all(rise > 0, axis=1) & jnp.isfinite(x)
    return descent.select(lowest[:, None], seeds + shift, seeds)


def search(
    surface: Surface,
    power: Float[Array, ""],
    penalties: Float[Array, " c"],
    optimizer: "optax.GradientTransformation | None",
    *,
    thorough: bool = False,
) -> Found:
    """The best candidate and its best θ. `power` is a rough ‖b‖², which seeds λ.

    With `thorough`, every seed near the best gets a descent, even from within a known bowl.
    """
    indices, grid, sides = surface.seeds()
    seeds, scores = lax.map(lambda seed: surface.probe(seed[0], seed[1], power), (indices, grid))
    scores = jnp.nan_to_num(scores + penalties[indices], nan=float(jnp.finfo(grid.dtype).max))
    starts = _refine(seeds, scores, sides)
    box = surface.bounds()
    candidates = len(surface.picks)

    def descend(state: State) -> State:
        best, waiting, untried, run = state
        # Each candidate first gets one descent, however poor its seeds look.
        pick = jnp.argmin(jnp.where(untried | (run >= candidates), waiting, jnp.inf))
        index = indices[pick]
        expand = functools.partial(surface.expand, index)
        if optimizer is None:
            theta, local, converged = descent.newton(
                expand, starts[pick], box, best.score - penalties[index]
            )
        else:
            value = functools.partial(surface.value, index)
            theta, local, converged = descent.with_optax(
                optimizer, value, expand, starts[pick], box
            )
        score = local.value + penalties[index]

        # A seed lies in this bowl if it is about as high as the quadratic model says, or higher.
        away = seeds - theta
        bowl = jnp.sum(away[:, :, None] * local.hessian * away[:, None, :], axis=(1, 2)) / 2
        rise = scores - score
        explained = (indices == index) & (bowl < 1.5 * rise + 0.3) & (rise > -0.3) & (not thorough)
        waiting = jnp.where(explained | (jnp.arange(len(scores)) == pick), jnp.inf, waiting)
        # A second descent to the same minimum must not win on rounding.
        better = score < best.score - 1e-6 - local.noise
        best = descent.select(better, Found(index, theta, score, converged), best)
        return best, waiting, untried & (indices != index), run + 1

    def unfinished(state: State) -> Array:
        best, waiting, _, run = state
        promising = jnp.min(waiting) < best.score + _MARGIN
        return (run < candidates) | (promising & (run < candidates + _MAX_RESTARTS))

    start = Found(indices[0], grid[0], jnp.full((), jnp.inf, scores.dtype), jnp.array(False))
    return lax.while_loop(unfinished, descend, (start, scores, indices >= 0, jnp.int32(0)))[0]
