"""The initial grid of the search. Each seed, or starting point, costs one factorization."""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime.loops import select
from jaxspec.yule_walker.prior import ranges
from jaxspec.yule_walker.reparameterization import Theta
from jaxspec.yule_walker.surface import Index, Surface

# The forecast of a seed holds df fixed, so it overstates the gain. This share of it is believed.
_TRUST = 0.8
_MIN_DF = 1e-6  # it keeps 0 / 0 out of a prior that leaves nothing to the data


class Seeds(NamedTuple):
    candidates: Int[Array, " s"]
    points: Float[Array, "s p"]
    scores: Float[Array, " s"]  # the forecast of the objective there, plus the penalty
    starts: Float[Array, "s p"]  # the points, or better ones nearby


def _grid(surface: Surface) -> tuple[Int[Array, " s"], Float[Array, "s p"], Int[Array, "s 2"]]:
    """Each seed's candidate; its θ, with θ₀ = 0; and its neighbours on a line, or itself twice."""
    candidates, points, sides = [], [], []
    for index, candidate in enumerate(surface.candidates):
        reparam, order = surface.reparams[candidate.kernel], surface.data.size - 1
        spans = [ranges(reparam.kernel)[name] for name in reparam.free]
        axes = [[math.log(span.odds(x)) for x in span.seeds_at(order)] for span in spans]
        for point in itertools.product(*axes):
            inner = len(point) == 1 and min(axes[0]) < point[0] < max(axes[0])
            sides.append([len(points) - inner, len(points) + inner])
            candidates.append(index)
            points.append([0.0, *point] + [0.0] * (surface.dimension - 1 - len(point)))
    return jnp.array(candidates, jnp.int32), jnp.array(points, surface.dtype), jnp.array(sides)


def _probe(
    surface: Surface, index: Index, theta: Theta, power: Float[Array, ""]
) -> tuple[Theta, Float[Array, ""]]:
    """Find a good θ₀ for a seed, and forecast the objective there.

    The first guess spreads `power` over the weights. MacKay's update then rescales λ by the ratio
    of the estimate's squared prior norm to its degrees of freedom (D. J. C. MacKay, "Bayesian
    interpolation", Neural Computation 4, 1992).
    """
    if not surface.reparams[0].tunes_scale:
        return theta, surface.value(index, theta)
    prior, data = surface.prior(index, theta), surface.data
    tuned = jnp.arange(data.size, dtype=jnp.int32) <= surface.of(index, lambda x: x.order)
    guess = jnp.log(power / jnp.sum(jnp.exp(prior.log_weights)))
    log_weights = jnp.where(tuned, prior.log_weights + guess, prior.log_weights)
    posterior = surface.factorize(index, prior._replace(log_weights=log_weights))
    u, g = posterior.solve()
    df = jnp.sum(1 - posterior.factor.diagonal().real ** -2) + _MIN_DF
    ratio = (data.gain(g) ** 2 * jnp.sum(abs2(u)) + _MIN_DF) / df
    gain = posterior.parts * df / 2 * (ratio - 1 - jnp.log(ratio))
    theta = jnp.clip(theta.at[0].set(guess + jnp.log(ratio)), *surface.box)
    return theta, posterior.objective(g) - _TRUST * gain


def _refined(points: Float[Array, "s p"], scores: Float[Array, " s"], sides: Array) -> Array:
    """Move each seed that is lower than both its neighbours to the bottom of their parabola."""
    away, rise = points[sides] - points[:, None], scores[sides] - scores[:, None]
    lowest = jnp.all((rise > 0) & (scores[sides] < jnp.finfo(scores.dtype).max), 1, keepdims=True)
    step = away[..., min(1, points.shape[1] - 1)]
    a, b = jnp.where(lowest, step, jnp.array([[-1, 1]], step.dtype)).T
    rise_a, rise_b = jnp.where(lowest, rise, 1).T
    x = (rise_a * b * b - rise_b * a * a) / (2 * (rise_a * b - rise_b * a))
    shift = (x * (x - b) / (a * (a - b)))[:, None] * away[:, 0]
    shift += (x * (x - a) / (b * (b - a)))[:, None] * away[:, 1]
    return select(lowest, points + shift, points)


def initial_grid(surface: Surface, power: Float[Array, ""]) -> Seeds:
    """The seeds, with their scores. `power` is a rough ‖b‖², from which λ starts."""
    candidates, grid, sides = _grid(surface)
    points, values = lax.map(lambda x: _probe(surface, x[0], x[1], power), (candidates, grid))
    scores = values + surface.of(candidates, lambda x: x.penalty, surface.dtype)
    # A seed that cannot be factorized scores worst.
    scores = jnp.nan_to_num(scores, nan=float(jnp.finfo(surface.dtype).max))
    return Seeds(candidates, points, scores, _refined(points, scores, sides))
