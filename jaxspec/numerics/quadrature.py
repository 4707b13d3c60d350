"""Adaptive quadrature of the spectrum 1 / |b|², however narrow its peaks.

An interval that is wider than its distance from the nearest pole is cut in four, and so on, until
Gauss-Legendre's rule is accurate on every piece. `_refine` is one level of that. On the host the
list of pieces can grow, and under `jit` it has a fixed size. Frequencies are in cycles per sample.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.polynomials import TaylorTable, expand
from jaxspec.runtime.loops import scan, when

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PIECES = 4


class Intervals(NamedTuple):
    owner: Int[Any, " m"]  # the index of the interval that each was first cut from
    low: Float[Any, " m"]
    high: Float[Any, " m"]


def gauss(function: Callable, low: Any, high: Any) -> Any:
    """The integral over each interval, by Gauss's rule. The function may add leading axes."""
    half = (high - low)[None] / 2
    nodes, weights = (x.astype(half.dtype)[:, None] for x in (_NODES, _WEIGHTS))
    return (half * weights * function(low[None] + half * (1 + nodes))).sum(-2)


def _roughness(table: TaylorTable, low: Any, high: Any) -> Any:
    """About each interval's width over its distance from a pole.

    The derivatives of log b at an interval's middle grow as a pole comes near, so they find it even
    inside the interval. Two are used, since poles on both sides can cancel in the first.
    """
    value, first, second = table.derivatives((low + high) / 2, 3)
    slope, curvature = first / value, 2 * second / value
    nearness = abs2(slope).clip(abs(curvature - slope**2)) ** 0.5
    return (high - low) * table.cells * nearness.clip(0.5)


def _refine(
    table: TaylorTable, intervals: Intervals, max_roughness: float, room: int | None = None
) -> tuple[Bool[Any, " m"], Intervals]:
    """Which intervals are too rough, and the pieces that those are cut into.

    With `room`, that many are cut at most, and empty pieces fill the rest of the result.
    """
    xp, (owner, low, high) = intervals.low.__array_namespace__(), intervals
    rough = _roughness(table, low, high) > max_roughness
    rough &= high - low > xp.finfo(low.dtype).eps / 2
    if room is None:
        owner, low, high = (x[rough] for x in intervals)
    else:
        rough &= jnp.cumsum(rough) <= room
        (chosen,) = jnp.nonzero(rough, size=room)
        owner, low = owner[chosen], low[chosen]
        high = jnp.where(jnp.arange(room) < jnp.sum(rough), high[chosen], low)
    starts = xp.stack([low + (high - low) * (i / _PIECES) for i in range(_PIECES)], axis=1)
    ends = xp.concat([starts[:, 1:], high[:, None]], axis=1)
    return rough, Intervals(xp.repeat(owner, _PIECES), starts.ravel(), ends.ravel())


def smooth_pieces(
    table: TaylorTable, low: np.ndarray, high: np.ndarray, max_roughness: float = 1.0
) -> Iterator[Intervals]:
    """The finished pieces of these intervals, one level of refinement at a time, in NumPy."""
    pending = Intervals(np.arange(len(low)), low, high)
    while len(pending.owner):
        rough, finer = _refine(table.select(pending.owner), pending, max_roughness)
        yield Intervals(*(x[~rough] for x in pending))
        pending = finer


def band_power(b: Inexact[Array, " n+1"], edges: Float[Array, " 2"]) -> Float[Array, ""]:
    """The integral of 1 / |b|² between two frequencies. It can be traced and differentiated."""
    table, shape = expand(b), expand(lax.stop_gradient(b / b[0]))
    room = 3 * len(b)  # at any level, a pole makes at most about three intervals rough
    levels = math.ceil(-math.log(jnp.finfo(edges.dtype).eps, _PIECES))

    @jax.checkpoint
    def integrate(pending: Intervals) -> tuple[Intervals, Array]:
        rough, finer = _refine(shape, pending, 1.0, room)
        high = jnp.where(rough, pending.low, pending.high)
        return finer, jnp.sum(gauss(table.density, pending.low, high))

    def level(pending: Intervals, _: Array) -> tuple[Intervals, Array]:
        unfinished = jnp.any(lax.stop_gradient(pending.high != pending.low))
        return when(unfinished, lambda: integrate(pending), (pending, jnp.zeros_like(edges[0])))

    cuts = jnp.linspace(edges[0], edges[1], _PIECES * room + 1)
    start = Intervals(jnp.zeros(_PIECES * room, jnp.int32), cuts[:-1], cuts[1:])
    return jnp.sum(scan(level, start, jnp.arange(levels))[1])
