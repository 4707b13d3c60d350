"""Faint lines that channels share.

A line adds little to any one lag, and its evidence is divided among four entries of Θ, so the
priors shrink it away. The periodogram of the whole record gathers all of it in one ordinate. Where
two channels both have such an ordinate, they are linked, and that frequency is not shrunk.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxspec.channels.record import Record
from jaxspec.inputs import gaps
from jaxspec.inputs.padding import next_rung
from jaxspec.lattice.octaves import octaves
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import convolve
from jaxspec.numerics.levinson import advance, delay, polynomial_from_reflection

Lines = Bool[Array, "c bins"]  # at equally spaced frequencies from 0 to ½

_PILOT_ORDER = 32  # it whitens resonances and strong lines, which the priors find, but no faint one
_FALSE_ALARM = 0.05  # of a line in one channel


def shared(record: Record, reflection: Float[Array, "c n"]) -> Lines:
    """The lines that each channel has in common with another, given its own Burg coefficients.

    Trials may each have a phase of their own, so there the direct estimate is the judge.
    """
    size, trials, length = record.y.shape
    if trials > 1:
        return jnp.zeros((size, 2), bool)
    pilot = jax.vmap(polynomial_from_reflection)(reflection[:, :_PILOT_ORDER])
    whole = record.runs > jnp.minimum(record.order, _PILOT_ORDER)
    errors = jnp.where(whole, jax.vmap(convolve)(record.y[:, 0], pilot), 0)
    power = abs2(jnp.fft.rfft(errors, 2 * next_rung(length)))
    looks = jnp.maximum(gaps.extent(record.runs > 0), 1).astype(power.dtype)
    found = power > jnp.log(looks / _FALSE_ALARM) * jnp.sum(errors**2, 1, keepdims=True)
    found &= jnp.sum(found, 0, keepdims=True) > 1
    height = jnp.pad(jnp.sum(power, 0, where=found), 1)
    return found & ((height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:]))[None]


def linked(lines: Lines) -> Bool[Array, "c c"]:
    each = lines.astype(jnp.float32)
    return jnp.matmul(each, each.T) > 0


def at_lines(x: Float[Array, "c c n"], lines: Lines) -> Float[Array, "c c n"]:
    """The part of each entry that oscillates, over the lags, at the lines of both its channels.

    In each octave of lags that is the nearest Fourier coefficient, at the gain of a whole sinusoid.
    Lines that the octave does not resolve share that gain.
    """
    (size, _, order), last = x.shape, lines.shape[1] - 1
    counts = jnp.pad(jnp.cumsum(lines, 1, jnp.int32), ((0, 0), (1, 0)))
    found = jnp.zeros_like(x)
    for octave in octaves(order):
        edges = np.ceil((np.arange(octave.size // 2 + 2) - 0.5) * 2 * last / octave.size)
        near = jnp.diff(counts[:, edges.clip(0, last + 1).astype(np.int32)]) > 0
        near = (near[:, None] & near[None]).reshape(size**2, -1).astype(x.dtype)
        whole = octave.size * octave.effective / octave.window.sum() ** 2
        crowd = near + delay(near) + jax.vmap(advance)(near)
        gain = near * jnp.maximum(float(whole) / jnp.maximum(crowd, 1), 1)
        c = jax.vmap(octave.transform)(x.reshape(size**2, order))
        parts = jax.vmap(octave.restore, (0, None, None))(c * gain.astype(c.dtype), order, True)
        found += parts.reshape(x.shape)
    return found
