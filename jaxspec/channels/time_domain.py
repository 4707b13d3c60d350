"""A model of several channels in the time domain: b(z) y = e, with e of unit covariance."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.channels import burg, matrices
from jaxspec.channels.burg import Errors, Lattice, Polynomial, Stages
from jaxspec.channels.matrices import Square
from jaxspec.numerics.levinson import delay
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import scan

Series = Float[Array, "c N"]


def predictor(b: Polynomial) -> Stages:
    return -matmul(jnp.linalg.inv(b[0])[None], b[1:])


def innovation_covariance(b: Polynomial) -> Square:
    root = jnp.linalg.inv(b[0])
    return matmul(root, root.T)


def extend(b: Polynomial, past: Float[Array, "c n k"], drive: Float[Array, "N c k"]) -> Array:
    """Run b(z) y = drive onward from `past`, oldest first, for k series at once."""
    size, root = b.shape[1], jnp.linalg.inv(b[0])
    weights = predictor(b).swapaxes(0, 1).reshape(size, -1)

    def step(recent: Array, e: Array) -> tuple[Array, Array]:
        y = matmul(root, e) + matmul(weights, recent)
        return jnp.concatenate([y, recent[:-size]]), y

    return scan(step, past[:, ::-1].swapaxes(0, 1).reshape(weights.shape[1], -1), drive)[1]


def colour(b: Polynomial, lattice: Lattice, noise: Series) -> Series:
    """The series whose innovations are `noise`. It is stationary from its first sample.

    Sample t < n is drawn given the t before it, with the polynomial of order t.
    """
    size, count = len(noise), min(len(lattice.theta), noise.shape[1])

    def step(state: tuple[Array, Errors], given: tuple[Array, Square]) -> tuple[tuple, Array]:
        recent, errors, (e, theta) = delay(state[0]), state[1], given
        known = matmul(errors[:size].reshape(size, -1), recent.ravel())
        y = jnp.linalg.solve(errors[:size, :, 0], e - known)
        return (recent.at[:, 0].set(y), burg.raised(errors, matrices.rotation(theta))), y

    start = jnp.zeros((size, count + 1), b.dtype), burg.first_errors(lattice.whitener, count)
    head = scan(step, start, (noise.T[:count], lattice.theta[:count]))[1].T
    if count == noise.shape[1]:
        return head
    rest = extend(b, head[..., None], noise.T[count:, :, None])
    return jnp.concatenate([head, rest[..., 0].T], 1)


def innovations(lattice: Lattice, y: Series) -> tuple[Series, Float[Array, ""]]:
    """The inverse of `colour`; and the log of its determinant."""
    (size, length), time = y.shape, jnp.arange(y.shape[1])

    def step(errors: Errors, given: tuple[Array, Square]) -> tuple[Errors, Array]:
        m, rotation = given[0], matrices.rotation(given[1])
        gain = jnp.linalg.slogdet(rotation[:size, :size])[1] * (length - 1 - m).astype(y.dtype)
        return jnp.where((time > m)[None], burg.raised(errors, rotation), errors), gain

    theta = lattice.theta[:length]
    start = jnp.tile(matmul(lattice.whitener, y), (2, 1))
    errors, gains = scan(step, start, (time[: len(theta)], theta))
    return errors[:size], length * jnp.linalg.slogdet(lattice.whitener)[1] + jnp.sum(gains)


def forecast(b: Polynomial, past: Series, steps: int) -> tuple[Series, Series]:
    """The conditional mean and standard deviation of the next samples, given the last n."""
    size = len(past)
    # A gap must not spoil the forecast through the zeros that pad a lower-order model.
    unused = jnp.cumsum(jnp.any(b[:0:-1] != 0, (1, 2))) == 0
    past = jnp.where(unused[None] & jnp.isnan(past), 0, past)
    # The first series goes on from the past, and the others are the responses to pulses.
    pulses = (
        jnp.zeros((steps, size, size + 1), b.dtype).at[0].set(jnp.eye(size, size + 1, 1, b.dtype))
    )
    found = extend(b, jnp.pad(past[..., None], [(0, 0), (0, 0), (0, size)]), pulses)
    return found[..., 0].T, jnp.sqrt(jnp.cumsum(jnp.sum(found[..., 1:] ** 2, 2), 0)).T
