"""Fading out an instrument's warm-up, whose drift would fill the valleys of the spectrum.

The record is cut into blocks. A matched filter for an exponential decay runs over their sums, and
its output at the start is compared with the largest further on. Three kinds of start are the
signal, and stay: one that rings; one that holds nearly all the energy, as an impulse response does;
and one with much energy that no decay explains, such as a step or a heartbeat. A convex decay that
starts at a and adds up to S has at most the energy of a ramp, a (a + 2 S) / 3. The end of the
record is treated alike.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.burg.taper import rise
from jaxspec.inputs.detrending import remove_trend
from jaxspec.inputs.gaps import extent
from jaxspec.numerics.elementwise import abs2, safe_max, smooth_step
from jaxspec.numerics.linalg import matmul

_BLOCKS, _SETTLED, _FADED = 64, 8, 16  # in all; that hold the drift; and that the fade spans
# A decay with a time constant of one block, less a slower one, so that it is blind to the mean.
_DECAYS = np.exp(-np.arange(_SETTLED)[:, None] / [1, 4])
_FRAMES = np.r_[0, _SETTLED : _BLOCKS - _SETTLED + 1]  # the first block of each
_MATCHED = sum(
    weight * np.eye(_BLOCKS)[:, _FRAMES + i]
    for i, weight in enumerate(_DECAYS / _DECAYS.sum(0) @ [1, -1])
)
_UNUSUAL = 2.5, 5.0  # the power of its output at the start, over the largest further on
_RINGING = 0.1, 0.25  # the share of its peak by which the running sum falls back, beyond its noise
_IS_SIGNAL = 0.9, 0.97  # the share of the energy that the fade would take
_UNEXPLAINED = 0.12, 0.2  # the share that it would take beyond a decay's and the steady power


def _drifts(
    sums: Inexact[Array, "segments N+1"], end: Array, width: Array, observed: Array
) -> Float[Array, ""]:
    """From zero to one, at this end of the running sums. A block has `width` samples.

    Gaps hide the noise, so it is raised as the `observed` share of the record falls.
    """
    dtype, inward = sums.real.dtype, jnp.where(end == 0, 1, -1).astype(jnp.int32)
    edges = sums[:, end + inward * width * np.arange(_BLOCKS + 1, dtype=np.int32)]
    blocks = jnp.diff(edges)
    power = jnp.mean(abs2(matmul(blocks, jnp.asarray(_MATCHED, sums.dtype))), 0)
    # The end of a random walk can be its steepest part, and yet lie within its wander.
    noise = jnp.maximum(safe_max(power[1:]), jnp.mean(jnp.var(blocks[:, _SETTLED:], 1)) / 2)
    noise = noise / observed**4 + jnp.finfo(dtype).eps * width.astype(dtype)

    # About the level that follows it, a drift has a running sum that only grows.
    time = jnp.arange(sums.shape[1] * _SETTLED // _BLOCKS + 1, dtype=jnp.int32)
    level = (edges[:, _FADED] - edges[:, _SETTLED]) / (_FADED - _SETTLED)
    drift = sums[:, end + inward * time] - edges[:, :1]
    drift -= jnp.outer(level, time.astype(sums.dtype) / width.astype(sums.dtype))
    size, within = jnp.sqrt(jnp.mean(abs2(drift), 0) + noise), time <= _SETTLED * width
    last = jnp.mean(size, where=within & (2 * time > _SETTLED * width)) + jnp.sqrt(noise)
    fall = 1 - last / safe_max(jnp.where(within, size, 0))
    return smooth_step(power[0] / noise, *_UNUSUAL) * (1 - smooth_step(fall, *_RINGING))


def fade(y: Inexact[Array, "segments N"], seen: Bool[Array, "segments N"]) -> Array | float:
    """Ones; but a window that fades an end at which the segments drift.

    y has unit power, and zeros where it is not `seen`.
    """
    if y.shape[1] < _BLOCKS:
        return 1.0
    dtype, length = y.real.dtype, jnp.maximum(extent(seen), 1)
    observed = jnp.maximum(jnp.sum(seen, dtype=dtype) / (len(y) * length.astype(dtype)), 0.01)
    width = jnp.maximum(length // _BLOCKS, 1)
    sums, energy = jnp.pad(jnp.cumsum(y, 1), ((0, 0), (1, 0))), jnp.maximum(jnp.sum(abs2(y)), 1)

    def at(sums: Array, end: Int[Array, ""]) -> tuple[Array, Array, Array, Array]:
        """Whether this end drifts; its window; and its whole and its unexplained energy."""
        away = jnp.abs(jnp.arange(y.shape[1], dtype=dtype) + 0.5 - end.astype(dtype))[None]
        near = 1 - rise(3 * away / (_FADED * width).astype(dtype) - 2, 6)
        lost, kept = (jnp.where(seen, x, 0) for x in (near, 1 - near))
        drift = remove_trend(y, kept.astype(y.dtype), "constant")[0]
        is_tip = seen & (away == jnp.min(jnp.where(seen, away, jnp.inf), 1, keepdims=True))
        start, total = (jnp.sum(x.astype(y.dtype) * drift, 1) for x in (is_tip, lost))
        decay = jnp.sum(jax.nn.relu(jnp.real(start.conj() * (start + 2 * total)))) / 3
        rest = jnp.sum(kept * abs2(drift))
        excess = jnp.sum(lost * abs2(drift)) - rest * jnp.sum(lost) / jnp.maximum(jnp.sum(kept), 1)
        return _drifts(sums, end, width, observed), near[0], energy - rest, excess - decay

    ends = jnp.broadcast_to(sums, (2, *sums.shape)), jnp.append(0 * length, length)  # see `gathers`
    drifts, near, whole, unexplained = jax.vmap(at)(*ends)
    drifts *= 1 - smooth_step((whole + (drifts * whole)[::-1]) / energy, *_IS_SIGNAL)
    drifts *= 1 - smooth_step(unexplained / energy, *_UNEXPLAINED)
    left = 1 - matmul(drifts, near)[None]
    return jnp.where(length < _BLOCKS, 1, jnp.maximum(left, jnp.finfo(dtype).eps))
