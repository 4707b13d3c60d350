"""Fitting sinusoids to a record, by weighted least squares.

A few neighbouring lines at a time take a step of Newton's method, while the others stay as they
are. That is the relaxation of J. Li and P. Stoica, "Efficient mixed-spectrum estimation with
applications to target feature extraction", IEEE Trans. Signal Processing 44 (1996). So the time
grows with the lines that a record has, and not with the room for them. Segments share the
frequencies, but each has its own amplitudes and phases.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxspec.lines.window import Segments, Window
from jaxspec.numerics.elementwise import abs2, as_complex
from jaxspec.numerics.linalg import cholesky, matmul, solve_lower
from jaxspec.numerics.waves import UNIT, Waves, turned
from jaxspec.runtime.loops import repeat, when_on_cpu
from jaxspec.runtime.stragglers import gathering_loop

GROUP = 4  # the lines that take a step together
LEAST_CYCLES = 2.0  # in the record; a slower wave cannot be told from a curved trend
# Closer lines would describe one whose amplitude changes, and their powers would not add up.
LEAST_BINS = 1.0
_MAX_STEP = 0.2  # bins


class Slots(NamedTuple):
    """Room for K lines. Those in use come first, by rising frequency."""

    units: Int[Array, " K"]  # where each was found, in `waves.UNIT`
    shift: Float[Array, " K"]  # from there, in bins
    amplitudes: Complex[Array, "K segments"]  # with the shift's phase zero at the record's centre
    used: Bool[Array, " K"]

    @staticmethod
    def empty(count: int, segments: int, dtype: jnp.dtype) -> "Slots":
        zeros, amplitudes = jnp.zeros(count, dtype), jnp.zeros((count, segments), dtype)
        return Slots(zeros.astype(jnp.int32), zeros, as_complex(amplitudes), zeros.astype(bool))

    @property
    def groups(self) -> Int[Array, ""]:
        return (jnp.sum(self.used, dtype=jnp.int32) + GROUP - 1) // GROUP

    def group(self, index: Array) -> "Slots":
        return jax.tree.map(lambda x: take_group(x, index), self)

    def picked(self, flags: Bool[Array, " K"]) -> "Slots":
        """The one line that is flagged, if any. By a mask, for the reason of `put_group`."""

        def pick(x: Array) -> Array:
            mask = flags.reshape(-1, *[1] * (x.ndim - 1))
            return jnp.sum(x, 0, x.dtype, keepdims=True, where=mask)

        return Slots(pick(self.units), pick(self.shift), pick(self.amplitudes), flags.any()[None])

    def scaled(self, factors: Float[Array, " K"]) -> "Slots":
        amplitudes = self.amplitudes * factors[:, None].astype(self.amplitudes.dtype)
        return self._replace(amplitudes=amplitudes)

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
    """By a mask: under `vmap` an update is a scatter, which is very slow for complex128."""
    groups = x.reshape(-1, *part.shape)
    own = lax.broadcasted_iota(jnp.int32, groups.shape, 0) == index
    return jnp.where(own, part[None], groups).reshape(x.shape)


def _solve(matrix: Array, columns: Array) -> Array:
    factor = cholesky(matrix)
    return solve_lower(factor, solve_lower(factor, columns), adjoint=True)


def _in_rows(x: Array, waves: Waves) -> Array:
    rows, columns = len(waves.coarse), len(waves.fine)
    return jnp.pad(x, ((0, 0), (0, rows * columns - x.shape[1]))).reshape(len(x), rows, columns)


def _at_each_sample(waves: Waves) -> Complex[Array, "rows*columns k"]:
    return (waves.coarse[:, None] * waves.fine[None]).reshape(-1, waves.fine.shape[1])


def _ramps(waves: Waves, window: Window) -> tuple[Array, Array]:
    """2πτ at the middle of each row, and what each column adds to that."""
    times, middle, dtype = window.times, (len(waves.fine) - 1) / 2, window.span.dtype
    rows = times.whole.astype(dtype) + times.fraction + (middle - window.centre)
    return tuple(2 * np.pi / window.span * x for x in (rows, times.fine.astype(dtype) - middle))


def _moments(
    residual: Segments, waves: Waves, window: Window
) -> list[Complex[Array, "segments k"]]:
    """Σ w r (2πτ)ᵖ e* for p = 0, 1 and 2."""
    rows, columns = (x[:, None].astype(waves.fine.dtype) for x in _ramps(waves, window))
    fine = jnp.hstack([waves.fine, columns * waves.fine, columns * columns * waves.fine]).conj()
    weighted = _in_rows(window.weighted(residual), waves)
    if jnp.iscomplexobj(residual):
        sums = matmul(weighted, fine)
    else:
        sums = lax.complex(*jnp.split(matmul(weighted, jnp.hstack([fine.real, fine.imag])), 2, 2))
    (plain, linear, square), rows = jnp.split(sums, 3, 2), rows[None]
    sums = plain, linear + rows * plain, square + rows * (2 * linear + rows * plain)
    return [jnp.sum(x * waves.coarse.conj()[None], 1) for x in sums]


def _products(x: Complex[Array, "segments k m"], weights: Array | int) -> list[Array]:
    """Those of the rows' real and imaginary parts. XLA's small complex products are far slower."""
    parts = jnp.concatenate([x.real, x.imag], 1)
    halves = jnp.split(matmul(parts * weights, parts.mT), 2, 1)
    return [block for half in halves for block in jnp.split(half, 2, 2)]


def _gram(
    lines: Slots, waves: Waves, window: Window, real: bool
) -> Float[Array, "segments 3*k 3*k"]:
    """Of the derivatives by both parts of the amplitudes, and by the shifts.

    Smooth weights, and τ, are taken to be constant along each row. That costs only √N
    operations, and changes the steps but not where they end.
    """
    (ramp, columns), rows = _ramps(waves, window), _in_rows(window.weights, waves)
    if window.smooth is None:  # then each sample is a row
        ramp, rows = (ramp[:, None] + columns[None]).ravel(), rows.reshape(len(rows), -1, 1)
        each = _at_each_sample(waves)
        waves = Waves(each, jnp.ones_like(each[:1]))
    own, ramp = lines.amplitudes.T[..., None], ramp.astype(waves.fine.dtype)
    coarse = jnp.broadcast_to(waves.coarse.T[None], (len(own), *waves.coarse.T.shape))
    terms = jnp.concatenate([coarse, 1j * coarse, 1j * own * ramp[None, None] * coarse], 1)
    if window.whitener is None:
        rr, ri, ir, ii = _products(terms, rows.mean(2)[:, None])
    else:
        rr, ri, ir, ii = _products(window.whitener.whiten(terms), 1)
    fine_rr, fine_ri, fine_ir, fine_ii = _products(jnp.tile(waves.fine, 3).T[None], 1)
    if real:
        return rr * fine_rr + ii * fine_ii - ri * fine_ri - ir * fine_ir
    return (rr + ii) * (fine_rr + fine_ii) - (ri - ir) * (fine_ri - fine_ir)


def _normal_equations(
    lines: Slots, residual: Segments, window: Window
) -> tuple[Float[Array, "segments 3*k 3*k"], Float[Array, "segments 3*k"], Float[Array, " k"]]:
    """Gauss and Newton's matrix and right side, and what Newton adds to each shift's curvature."""
    waves, own = lines.waves(window), lines.amplitudes.T.conj()
    # Without the barrier, a GPU would redo these sums within each small kernel that uses them.
    plain, linear, square = lax.optimization_barrier(_moments(residual, waves, window))
    pull = jnp.hstack([plain.real, plain.imag, jnp.imag(own * linear)])
    return (
        _gram(lines, waves, window, not jnp.iscomplexobj(residual)),
        pull,
        jnp.real(own * square).sum(0),
    )


def _stepped(lines: Slots, residual: Segments, window: Window, free: Array) -> Slots:
    """`free` tells whether each line may move down, and whether up."""
    matrix, pull, curvature = _normal_equations(lines, residual, window)
    linear, info = 2 * GROUP, jnp.finfo(pull.dtype)
    ridge = info.eps**0.5 * jnp.mean(jnp.sum(window.weights, 1)) + info.eps
    both = jnp.concatenate([matrix[:, :, linear:], pull[:, :, None]], 2)
    damped = matrix[:, :linear, :linear] + ridge * jnp.eye(linear, dtype=pull.dtype)[None]
    solved = jax.vmap(_solve)(damped, both[:, :linear])

    # With the amplitudes eliminated, what is left is shared by all segments.
    reduced = jnp.sum(both[:, linear:] - matmul(matrix[:, linear:, :linear], solved), 0)
    own, pull = reduced.diagonal(), reduced[:, -1]
    down, up = jnp.where(free, _MAX_STEP, 0).astype(pull.dtype).T
    free = jnp.where(pull < 0, free[:, 0], free[:, 1]) & (own > info.eps**2 * ridge)
    own = jnp.where(free, own, 1)
    scale = jnp.where(free, lax.rsqrt(own), 0)
    unit = jnp.eye(GROUP, dtype=bool)
    correlations = jnp.where(unit, 1 + info.eps**0.5, reduced[:, :-1] * jnp.outer(scale, scale))
    correlations += jnp.diag(jnp.maximum(curvature / own, 0))
    # A curvature that is below Gauss and Newton's lengthens the step, and cannot turn it round.
    step = scale * _solve(correlations, scale * pull) / jnp.clip(1 + curvature / own, 0.5, 1)
    step = jnp.clip(jnp.nan_to_num(step), -down, up)  # its neighbours may drag it against its pull
    change = solved[:, :, -1] - matmul(solved[:, :, :-1], step)
    change = lax.complex(*jnp.split(jnp.nan_to_num(change).T, 2))
    return lines._replace(shift=lines.shift + step, amplitudes=lines.amplitudes + change)


def room(slots: Slots, window: Window, real: bool) -> Bool[Array, "K 2"]:
    """A line moves no nearer to a neighbour, to zero frequency, or to its own mirror image."""
    freqs = jnp.where(slots.at_nyquist(real), 0.5, slots.freqs(window))
    bins = jnp.where(slots.used, freqs * window.span, 2 * window.span)
    apart = jnp.pad(jnp.diff(bins) > LEAST_BINS, 1, constant_values=True)
    slow = jnp.abs(bins) < LEAST_CYCLES
    down, up = apart[:-1] & ~(slow & (bins > 0)), apart[1:] & ~(slow & (bins < 0))
    if real:
        up &= window.span - 2 * bins > LEAST_BINS
    return jnp.stack([down, up], 1) & (slots.used & ~slots.at_nyquist(real))[:, None]


class Relaxed(NamedTuple):
    """The state within a sweep, in which each group that still moves takes one step."""

    slots: Slots
    residual: Segments
    change: Float[Array, " K"]  # the ordinate of what this sweep changed in each line
    free: Bool[Array, "K 2"]  # as `room` gave it at the start of the sweep
    waiting: Bool[Array, " groups"]
    sweeps: Int[Array, ""]


def _after_step(last: Relaxed, window: Window) -> Relaxed:
    """The state after a step of the first group that is waiting."""
    slots, residual, real = last.slots, last.residual, not jnp.iscomplexobj(last.residual)
    index = jnp.argmax(last.waiting).astype(jnp.int32)
    old = slots.group(index)
    new = _stepped(old, residual, window, take_group(last.free, index))
    both = Waves(*map(jnp.hstack, zip(old.waves(window), new.waves(window), strict=True)))
    residual += both.synthesize(
        jnp.vstack([old.amplitudes, -new.amplitudes]).T, residual.shape[1], real
    )
    moved = new._replace(amplitudes=new.amplitudes - old.amplitudes)
    turned = (new.shift - old.shift) ** 2 - (4 * jnp.finfo(residual.dtype).eps) ** 2
    change = moved.ordinates(window, real) + turned * new.ordinates(window, real)
    shift = put_group(slots.shift, new.shift, index)
    amplitudes = put_group(slots.amplitudes, new.amplitudes, index)
    return last._replace(
        slots=slots._replace(shift=shift, amplitudes=amplitudes),
        residual=residual,
        change=put_group(last.change, change, index),
        waiting=last.waiting & (jnp.arange(len(last.waiting), dtype=jnp.int32) != index),
    )


def relaxed(
    slots: Slots,
    residual: Segments,
    window: Window,
    tolerance: Float[Array, " K"] | float,
    most: Int[Array, ""] | int,
) -> Relaxed:
    """After the `most` sweeps, or one that changes no line by more than the `tolerance`.

    `residual` is what the lines leave, without a straight line. That is fitted after each sweep.
    """

    def begun(slots: Slots, residual: Segments, change: Array, sweeps: Array) -> Relaxed:
        rough = slots.used & ((change > tolerance) | (sweeps == 0))
        going = jnp.any(rough) & (sweeps < most)
        moving = going & jnp.where(sweeps < 2, slots.used, rough)
        free = room(slots, window, not jnp.iscomplexobj(residual))
        waiting = jnp.any(moving.reshape(-1, GROUP), 1)
        return Relaxed(slots, residual, jnp.where(going, 0, change), free, waiting, sweeps)

    def step(last: Relaxed) -> Relaxed:
        found = slots, residual, change, *_ = _after_step(last, window)
        return when_on_cpu(
            ~jnp.any(found.waiting),
            lambda: begun(slots, window.detrended(residual), change, last.sweeps + 1),
            found,
        )

    start = begun(slots, residual, jnp.zeros_like(slots.shift), jnp.int32(0))
    return gathering_loop(lambda last: jnp.any(last.waiting), step, start, window)


def _group_information(index: Array, found: Array, given: tuple[Slots, Window]) -> Array:
    lines, window = given[0].group(index), given[1]
    waves = _at_each_sample(lines.waves(window)).T[:, None, : window.weights.shape[1]]
    misfits = jax.vmap(window.misfit)(jnp.broadcast_to(waves, (GROUP, *window.weights.shape)))
    own = jnp.where(lines.used, misfits / jnp.maximum(jnp.sum(window.weights), 1), 1)
    return put_group(found, own, index)


def information(slots: Slots, window: Window) -> Float[Array, " K"]:
    """The misfit of each line's wave, over what it would be with no whitener."""
    ones = jnp.ones_like(slots.shift)
    if window.whitener is None:
        return ones
    return repeat(_group_information, len(ones) // GROUP, slots.groups, ones, (slots, window))


def shown(slots: Slots, window: Window) -> Float[Array, " K"] | float:
    """Each line's height in the window's periodogram, which may be whitened, over its ordinate."""
    if window.whitener is None:
        return 1.0
    return information(slots, window) ** 2 * window.whitener.density(slots.freqs(window))


def _add_group(index: Array, total: Segments, given: tuple[Slots, Window]) -> Segments:
    return total + given[0].group(index).waveform(given[1], not jnp.iscomplexobj(total))


@jax.custom_jvp
def added(y: Segments, slots: Slots, window: Window) -> Segments:
    """y, plus all these lines."""
    return repeat(_add_group, len(slots.used) // GROUP, slots.groups, y, (slots, window))


@added.defjvp
def _added_jvp(primals: tuple, tangents: tuple) -> tuple[Segments, Segments]:
    """All the slots at once, which compiles far sooner than the derivative of a loop."""
    real = not jnp.iscomplexobj(primals[0])
    return jax.jvp(lambda y, slots, window: y + slots.waveform(window, real), primals, tangents)
