"""Matrix reflection coefficients from one record, and the polynomial that they stand for.

This is the normalized lattice of Morf, Vieira and Kailath (1978). It starts from f = b = R₀^-½ y.
With P the correlation of the forward errors f and the delayed backward errors b, each stage is

    f ← (I − PPᵀ)^-½ (f − P b)        b ← (I − PᵀP)^-½ (b − Pᵀ f)

P solves (Σ f fᵀ) P + P (Σ b bᵀ) = 2 Σ f bᵀ, which is Nuttall and Strand's form of Burg's rule. Its
singular values are below one, and any sequence of such P is a stable model with the covariance R₀.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.burg import taper
from jaxspec.burg.recursion import DIAGONAL_LOADING
from jaxspec.channels import matrices
from jaxspec.channels.matrices import Square
from jaxspec.channels.record import Record
from jaxspec.inputs import gaps
from jaxspec.numerics.levinson import delay, impulse
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import scan

Polynomial = Float[Array, "n+1 c c"]
Stages = Float[Array, "n c c"]
Errors = Float[Array, "2c ..."]  # the forward errors, and then the backward ones

_LOADING_ULPS = 4.0
_MIN_DAMPING = 1e-11  # of every pole, so that rounding cannot carry one across the unit circle


class Lattice(NamedTuple):
    """A model whose channels have unit variance."""

    whitener: Square  # R₀^-½
    theta: Stages  # each P, with the atanh of its singular values


class Burg(NamedTuple):
    lattice: Lattice
    windows: Float[Array, " n"]  # behind each stage, in effect
    errors: Float[Array, "c N"]  # the last forward ones


def rounding_loading(channels: int, dtype: jnp.dtype) -> float:
    """The share of their mean that keeps the eigenvalues of a rounded sum of squares positive."""
    return _LOADING_ULPS * channels**0.5 * float(jnp.finfo(dtype).eps)


def delayed(errors: Errors) -> Errors:
    """The errors, with the backward ones delayed by one sample along the last axis."""
    forward, backward = jnp.split(errors, 2)
    return jnp.concatenate([forward, delay(backward)])


def raised(errors: Errors, rotation: Float[Array, "2c 2c"]) -> Errors:
    """The errors, or the polynomials, of the next order."""
    return matmul(rotation, delayed(errors).reshape(len(errors), -1)).reshape(errors.shape)


def first_errors(whitener: Square, order: int) -> Float[Array, "2c c n+1"]:
    """The forward and backward polynomials of order zero."""
    return jnp.tile(whitener, (2, 1))[..., None] * impulse(order + 1, whitener.dtype)[None, None]


def _sums(x: Float[Array, "c N"], weight: Float[Array, " N"]) -> Square:
    sums, unit = matrices.gram(x, weight), jnp.eye(len(x), dtype=x.dtype)
    return sums + rounding_loading(len(x), x.dtype) * jnp.mean(sums.diagonal()) * unit


def burg(record: Record, order: int, diagonal_loading: Array | float = DIAGONAL_LOADING) -> Burg:
    """Burg's recursion for several channels.

    `diagonal_loading` is the power of the white noise that is added to each channel. The stages
    past the record's order are zero.
    """
    size, dtype = len(record.y), record.y.dtype
    y = record.y.reshape(size, -1)
    count = jnp.maximum(jnp.sum(record.runs > 0), 1).astype(dtype)
    # A pulse in each channel, with room for its response, adds to the sums what white noise would.
    pulses = first_errors(jnp.eye(size, dtype=dtype), order)[:size].reshape(size, -1)
    y, front = (
        jnp.concatenate([pulses * diagonal_loading**0.5, y / jnp.sqrt(count)], 1),
        pulses.shape[1],
    )
    runs = jnp.pad(record.runs.ravel(), (front, 0), constant_values=order + 1)
    # Every stage is tapered: sharp ends leak one channel into the deep valleys of another.
    ends = taper.for_burg(gaps.stretches(record.runs > 0), dtype).after_flat(front)
    # The correlations are the tapered ones, but each channel keeps its own variance.
    covariance = _sums(y, ends.weights(0))
    scale = jnp.sqrt(jnp.sum(y**2, 1) / covariance.diagonal())
    y, covariance = y * scale[:, None], covariance * scale[:, None] * scale[None]
    whitener = matrices.inverse_root(covariance)

    def step(errors: Errors, m: Array) -> tuple[Errors, tuple[Square, Array]]:
        errors, weight = jnp.where((runs > m)[None], delayed(errors), 0), ends.weights(m)
        sums = _sums(errors, weight)
        cross = jnp.where(m <= record.order, 2 * sums[:size, size:], 0)
        p = matrices.sylvester(sums[:size, :size], sums[size:, size:], cross)
        windows = jnp.sum(weight[front:]) ** 2 / jnp.maximum(jnp.sum(weight[front:] ** 2), 1)
        errors = matrices.product(matrices.rotation_by(p), errors)
        return errors, (matrices.angles(p), windows)

    start = jnp.tile(matmul(whitener, y), (2, 1))
    errors, (theta, windows) = scan(step, start, jnp.arange(1, order + 1, dtype=jnp.int32))
    return Burg(Lattice(whitener, theta), windows, errors[:size, front:])


def polynomial(model: Lattice) -> Polynomial:
    """The step-up recursion: b(z) y is white, with unit covariance."""

    def step(errors: Errors, theta: Square) -> tuple[Errors, None]:
        return raised(errors, matrices.rotation(theta)), None

    errors = scan(step, first_errors(model.whitener, len(model.theta)), model.theta)[0]
    damping = jnp.exp(-_MIN_DAMPING * jnp.arange(errors.shape[-1]).astype(errors.dtype))
    return jnp.moveaxis(errors[: len(model.whitener)] * damping[None, None], -1, 0)
