"""Burg's reflection coefficients, from one record that may have gaps or segments."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from jaxspec.core.levinson import delay
from jaxspec.core.linalg import abs2


def burg_reflection(
    y: Inexact[Array, "segments N"], order: int, runs: Int[Array, "segments N"] | None = None
) -> Inexact[Array, " order"]:
    """Burg's reflection coefficients, from the windows that hold no gap and span no two segments.

    `runs` comes from `run_lengths`; None means that every sample is observed.
    """
    if runs is None:
        runs = jnp.broadcast_to(jnp.arange(1, y.shape[-1] + 1, dtype=jnp.int32), y.shape)
    runs, samples = runs.ravel(), y.ravel()
    # Errors below this are rounding. It also keeps |k| < 1 and 0/0 out of a noise-free record.
    eps = jnp.finfo(y.dtype).eps
    floor = eps**2 * lax.stop_gradient(jnp.sum(abs2(samples))) + jnp.finfo(y.dtype).tiny

    def step(state: tuple[Array, Array], m: Array) -> tuple[tuple[Array, Array], Array]:
        whole = runs > m
        forward, backward = jnp.where(whole, state[0], 0), jnp.where(whole, delay(state[1]), 0)
        power = jnp.sum(abs2(forward) + abs2(backward)) * (1 + 4 * eps) + floor
        k = -2 * jnp.sum(forward * backward.conj()) / power.astype(y.dtype)
        return (forward + k * backward, backward + k.conj() * forward), k

    return lax.scan(step, (samples, samples), jnp.arange(1, order + 1, dtype=jnp.int32))[1]
