"""The highest peaks of one spectrum, in fixed shapes and with gradients.

The peaks are the minima of q = |b|², a trigonometric polynomial, so a grid of a few points for each
lag finds them however sharp they are. Each root is found without gradients, and then takes one step
of Newton's method, which has the derivative of the implicit function.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.model import methods
from jaxspec.model.lines import FittedLines
from jaxspec.model.peaks import Peaks
from jaxspec.numerics import polynomials, quadrature
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.polynomials import TaylorTable
from jaxspec.runtime.loops import scan, select

_CELLS_PER_LAG, _LEAST_CELLS = 16, 256
_SPARE = 128  # candidates, since the highest may be mere ripples
_NEWTON_STEPS, _BISECTIONS = 5, 48


def _power(table: TaylorTable, freqs: Array) -> tuple[Array, Array, Array]:
    """q and its first two derivatives."""
    value, first, second = table.derivatives(freqs, 3)
    slope, bend = (value.conj() * first).real, abs2(first) + 2 * (value.conj() * second).real
    return abs2(value), 2 * table.cells * slope, 2 * table.cells**2 * bend


def _extrema(table: TaylorTable, freqs: Array, cell: float) -> Array:
    def step(freqs: Array, table: TaylorTable) -> Array:
        _, slope, bend = _power(table, freqs)
        return freqs - jnp.clip(slope / jnp.where(bend == 0, jnp.inf, bend), -cell, cell)

    fixed = table._replace(terms=lax.stop_gradient(table.terms))
    near = scan(lambda x, _: (step(x, fixed), None), freqs, jnp.arange(_NEWTON_STEPS))[0]
    return step(near, table)


def _half_height(table: TaylorTable, tops: Array, valleys: Array) -> Array:
    """Where q has doubled on the way to each valley; or else that valley."""
    wanted = 2 * _power(table, tops)[0]

    def step(ends: Array, _: Array) -> tuple[Array, None]:
        middle = ends.mean(0)
        below = _power(table, middle)[0] < wanted
        return jnp.where(below, ends.at[0].set(middle), ends.at[1].set(middle)), None

    ends = lax.stop_gradient(jnp.stack([tops, valleys]))
    near = lax.stop_gradient(scan(step, ends, jnp.arange(_BISECTIONS))[0].mean(0))
    value, slope, _ = _power(table, near)
    crosses: Array = _power(table, valleys)[0] > wanted
    return select(
        crosses, near - (value - wanted) / select(crosses, slope, jnp.ones_like(slope)), valleys
    )


def _lowest_before(
    q: Float[Array, " g"], start: Array, stops: Bool[Array, " g"]
) -> Int[Array, "2"]:
    """The steps to the spectrum's lowest point on each side, before the first cell that `stops`."""
    steps = jnp.array([[-1], [1]], jnp.int32) * jnp.arange(len(q), dtype=jnp.int32)[None]
    cells = (start + steps) % len(q)
    reached = ~lax.cummax((stops[cells] & (steps != 0)).astype(jnp.int8), 1).astype(bool)
    return jnp.array([-1, 1], jnp.int32) * jnp.argmax(jnp.where(reached, q[cells], 0), 1).astype(
        jnp.int32
    )


def _of_polynomial(b: Inexact[Array, " n+1"], least: Array, count: int) -> Peaks:
    real, (b, std) = not jnp.iscomplexobj(b), methods.near_one(b)
    size, table = (
        1 << (max(_CELLS_PER_LAG * len(b), _LEAST_CELLS) - 1).bit_length(),
        polynomials.expand(b),
    )
    cell, dtype = jnp.arange(size, dtype=jnp.int32), std.dtype
    mirror = jnp.minimum(cell, size - cell) if real else cell
    q = abs2(jnp.fft.fft(lax.stop_gradient(b), size))[mirror]
    is_top: Array = (q < jnp.roll(q, 1)) & (q <= jnp.roll(q, -1)) & (cell == mirror)
    scores, tops = lax.top_k(
        select(is_top, -q, jnp.full_like(q, -jnp.inf)), min(count + min(_SPARE, len(b)), size)
    )
    freqs = _extrema(table, tops.astype(dtype) / size, 1 / size)
    depths = lax.stop_gradient(_power(table, freqs)[0])
    q = q.at[tops].min(jnp.where(jnp.isfinite(scores), depths, jnp.inf))[mirror]

    def is_prominent(top: Array) -> Array:
        bases = top + _lowest_before(q, top, q < q[top])
        return jnp.min(q[bases % size]) >= q[top] * 10 ** (least / 10)

    listed = jax.vmap(is_prominent)(tops) & jnp.isfinite(scores)
    stops = jnp.zeros(size, bool).at[tops].set(listed)[mirror]
    rank = jnp.argsort(jnp.where(listed, depths, jnp.inf))[:count]
    tops, freqs, listed = tops[rank], freqs[rank], listed[rank]
    sides = tops[:, None] + jax.vmap(_lowest_before, (None, 0, None))(q, tops, stops)
    valleys = _extrema(table, sides.astype(dtype) / size, 1 / size)
    width = jnp.diff(_half_height(table, jnp.stack([freqs, freqs], 1), valleys))[:, 0]
    edges = jnp.where(listed[:, None], jnp.clip(valleys, 0, 0.5) if real else valleys, 0)
    power = (1 + real) * std**2 * lax.map(lambda x: quadrature.band_power(b, x), edges)
    found = jnp.stack(
        [jnp.abs(freqs - jnp.round(freqs)) if real else freqs - jnp.round(freqs), width, power]
    )
    return Peaks(*jnp.pad(jnp.where(listed[None], found, 0), ((0, 0), (0, count - len(rank)))))


def find(
    b: Inexact[Array, " n+1"],
    lines: FittedLines | None,
    samples: Array | None,
    fs: Array,
    least: Array,
    count: int,
) -> Peaks:
    """The first `count` peaks whose prominence is `least` dB. Unused slots are zero."""
    failed = jnp.isnan(b[0])
    if lines is None or samples is None:
        found = _of_polynomial(b, least, count)
    else:
        own = jnp.pad(jnp.stack(_of_polynomial(lines.continuum, least, count)), ((0, 1), (0, 0)))
        found = Peaks(*lines.among(own, least, 1 / samples)[:3])
    found = fs * found.frequency, fs * found.width, found.power
    return Peaks(*(jnp.where(failed, jnp.nan, x[:count]) for x in found))
