"""Fitting sinusoids to a record, by weighted least squares.

A few neighbouring lines at a time take a step of Newton's method, while the others stay as they
are. That is the relaxation of J. Li and P. Stoica, "Efficient mixed-spectrum estimation with
applications to target feature extraction", IEEE Trans. Signal Processing 44 (1996). So the time
grows with the lines that a record has, and not with the room for them. Segments share the
frequencies, but each has its own amplitudes and phases.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxspec.lines.window import Segments, Window
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.linalg import cholesky, matmul, solve_lower
from jaxspec.numerics.waves import UNIT, Waves, turned
from jaxspec.runtime.loops import repeat

GROUP = 4  # the lines that take a step together
LEAST_CYCLES = 2.0  # in the record; a slower wave cannot be told from a curved trend
# Closer lines would describe one whose amplitude changes, and their powers would not add up.
LEAST_BINS = 1.0
_MAX_STEP = 0.2  # bins
_PIECE = 2**12  # samples at a time, so that their derivatives stay in the cache


class Slots(NamedTuple):
    """Room for K lines. Those in use come first, by rising frequency."""

    units: Int[Array, " K"]  # where each was found, in `waves.UNIT`
    shift: Float[Array, " K"]  # from there, in bins
    amplitudes: Complex[Array, "K segments"]  # with the shift's phase zero at the record's centre
    used: Bool[Array, " K"]

    @property
    def groups(self) -> Int[Array, ""]:
        return (jnp.sum(self.used, dtype=jnp.int32) + GROUP - 1) // GROUP

    def group(self, index: Array) -> "Slots":
        return jax.tree.map(lambda x: take_group(x, index), self)

    def freqs(self, window: Window) -> Float[Array, " K"]:
        return UNIT * self.units.astype(self.shift.dtype) + self.shift / window.span

    def from_start(self, window: Window) -> Complex[Array, "K segments"]:
        """The amplitudes, with their phases at the time zero."""
        return self.amplitudes * self._turns(window)[:, None]

    def _turns(self, window: Window) -> Complex[Array, " K"]:
        return turned(-self.shift * window.centre / window.span)

    def waves(self, window: Window) -> Waves:
        coarse, fine = window.times.waves(self.units, self.shift / window.span)
        return Waves(coarse * jnp.where(self.used, self._turns(window), 0)[None], fine)

    def waveform(self, window: Window, real: bool) -> Segments:
        return self.waves(window).synthesize(self.amplitudes.T, window.weights.shape[1], real)

    def at_nyquist(self, real: bool) -> Bool[Array, " K"]:
        """A real line there has no sine and no mirror image, and its frequency is held."""
        return (self.units < 0) & real

    def ordinates(self, window: Window, real: bool) -> Float[Array, " K"]:
        """Each line's own height in the periodogram, as that of an exponential variable."""
        sums = matmul(abs2(self.amplitudes), jnp.sum(window.weights, 1) ** 2) / window.energy
        return jnp.where(self.at_nyquist(real), 2 * sums, sums) / (4 if real else 1)


def take_group(x: Array, index: Array) -> Array:
    return lax.dynamic_slice_in_dim(x, GROUP * index, GROUP)


def put_group(x: Array, part: Array, index: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(x, part, GROUP * index, 0)


def _solve(matrix: Array, columns: Array) -> Array:
    factor = cholesky(matrix)
    return solve_lower(factor, solve_lower(factor, columns), adjoint=True)


def _normal_equations(
    lines: Slots, residual: Segments, window: Window
) -> tuple[Float[Array, "segments 3*k 3*k"], Float[Array, "segments 3*k"], Float[Array, " k"]]:
    """Gauss and Newton's matrix and right side, and what Newton adds to each shift's curvature."""
    (coarse, fine), length = lines.waves(window), residual.shape[1]
    rows = min(len(coarse), max(_PIECE // len(fine), 1))
    pieces = -(-len(coarse) // rows)

    def products(piece: Sequence[Array]) -> Float[Array, "segments 4*k 3*k+1"]:
        coarse, ramp, weights, residual = piece
        waves = jnp.reshape(coarse.T[:, :, None] * fine.T[:, None], (1, GROUP, -1))
        own, ramp = (
            lines.amplitudes.T[..., None] * waves,
            2 * np.pi * ramp[None].astype(waves.dtype),
        )
        waves = jnp.broadcast_to(waves, own.shape)
        terms = jnp.concatenate([waves, 1j * waves, 1j * ramp * own, ramp * ramp * own], 1)
        terms = terms if jnp.iscomplexobj(residual) else terms.real
        right = jnp.concatenate([terms[:, : 3 * GROUP], residual[:, None]], 1)
        return matmul(terms.conj(), (weights[:, None].astype(right.dtype) * right).mT).real

    def in_pieces(x: Array) -> Array:
        x = jnp.pad(x, ((0, 0), (0, pieces * rows * len(fine) - length)))
        return x.reshape(len(x), pieces, -1).swapaxes(0, 1)

    coarse = jnp.pad(coarse, ((0, -len(coarse) % rows), (0, 0))).reshape(pieces, rows, GROUP)
    parts = coarse, *map(in_pieces, (window.ramp[None], window.weights, residual))
    sums = products([x[0] for x in parts]) if pieces == 1 else lax.map(products, parts).sum(0)
    return sums[:, : 3 * GROUP, :-1], sums[:, : 3 * GROUP, -1], sums[:, 3 * GROUP :, -1].sum(0)


def _stepped(lines: Slots, residual: Segments, window: Window, room: Array) -> Slots:
    """`room` tells whether each line may move down, and whether up."""
    matrix, pull, curvature = _normal_equations(lines, residual, window)
    linear, info = 2 * GROUP, jnp.finfo(pull.dtype)
    ridge = info.eps**0.5 * jnp.mean(jnp.sum(window.weights, 1)) + info.eps
    both = jnp.concatenate([matrix[:, :, linear:], pull[:, :, None]], 2)
    damped = matrix[:, :linear, :linear] + ridge * jnp.eye(linear, dtype=pull.dtype)[None]
    solved = jax.vmap(_solve)(damped, both[:, :linear])

    # With the amplitudes eliminated, what is left is shared by all segments.
    reduced = jnp.sum(both[:, linear:] - matmul(matrix[:, linear:, :linear], solved), 0)
    own, pull = reduced.diagonal(), reduced[:, -1]
    free = jnp.where(pull < 0, room[:, 0], room[:, 1]) & (own > info.eps**2 * ridge)
    own = jnp.where(free, own, 1)
    scale = jnp.where(free, lax.rsqrt(own), 0)
    unit = jnp.eye(GROUP, dtype=bool)
    correlations = jnp.where(unit, 1 + info.eps**0.5, reduced[:, :-1] * jnp.outer(scale, scale))
    correlations += jnp.diag(jnp.maximum(curvature / own, 0))
    # A curvature that is below Gauss and Newton's lengthens the step, and cannot turn it round.
    step = scale * _solve(correlations, scale * pull) / jnp.clip(1 + curvature / own, 0.5, 1)
    step = jnp.clip(jnp.nan_to_num(step), -_MAX_STEP, _MAX_STEP)
    change = solved[:, :, -1] - matmul(solved[:, :, :-1], step)
    change = lax.complex(*jnp.split(jnp.nan_to_num(change).T, 2))
    return lines._replace(shift=lines.shift + step, amplitudes=lines.amplitudes + change)


def _room(slots: Slots, window: Window, real: bool) -> Bool[Array, "K 2"]:
    """A line moves no nearer to a neighbour, to zero frequency, or to its own mirror image."""
    freqs = jnp.where(slots.at_nyquist(real), 0.5, slots.freqs(window))
    bins = jnp.where(slots.used, freqs * window.span, 2 * window.span)
    apart = jnp.pad(jnp.diff(bins) > LEAST_BINS, 1, constant_values=True)
    slow = jnp.abs(bins) < LEAST_CYCLES
    down, up = apart[:-1] & ~(slow & (bins > 0)), apart[1:] & ~(slow & (bins < 0))
    if real:
        up &= window.span - 2 * bins > LEAST_BINS
    return jnp.stack([down, up], 1) & (slots.used & ~slots.at_nyquist(real))[:, None]


def _relax_group(index: Array, state: tuple[Slots, Segments], given: tuple) -> tuple:
    (slots, residual), (window, room) = state, given
    old, real = slots.group(index), not jnp.iscomplexobj(residual)
    new = _stepped(old, residual, window, take_group(room, index))
    residual += old.waveform(window, real) - new.waveform(window, real)
    shift = put_group(slots.shift, new.shift, index)
    amplitudes = put_group(slots.amplitudes, new.amplitudes, index)
    return slots._replace(shift=shift, amplitudes=amplitudes), residual


def relaxed(slots: Slots, residual: Segments, window: Window) -> tuple[Slots, Segments]:
    """After one step of every line, and of the straight line. `residual` is what they leave."""
    given = window, _room(slots, window, not jnp.iscomplexobj(residual))
    most = len(slots.used) // GROUP
    slots, residual = repeat(_relax_group, most, slots.groups, (slots, residual), given)
    return slots, window.detrended(residual)


def _add_group(index: Array, total: Segments, given: tuple[Slots, Window]) -> Segments:
    return total + given[0].group(index).waveform(given[1], not jnp.iscomplexobj(total))


def added(y: Segments, slots: Slots, window: Window) -> Segments:
    """y, plus all these lines."""
    return repeat(_add_group, len(slots.used) // GROUP, slots.groups, y, (slots, window))
