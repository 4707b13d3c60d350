"""The fit with lines against that without, by the evidence of the whole record.

A line is first judged by the ordinates around it. Those cannot show that a few poles explain a
narrow resonance, or that a record repeats itself exactly with more harmonics than can be told
apart. Where the continuum alone is clearly likelier, it takes the place of the fit with lines.
"""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxspec.lattice.posterior import LatticePosterior
from jaxspec.model.fit import Fit
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import smooth_step
from jaxspec.runtime.failures import is_ok
from jaxspec.runtime.loops import when

# The weight of the lines rises over these log odds. They favour lines, which have passed a test.
LOG_ODDS = -6.0, -2.0


def _reflection(model: Fit) -> Array:
    return cast(LatticePosterior, model._posterior).reflection


def _log_variance(model: Fit) -> Float[Array, ""]:
    return -levinson.log_errors(_reflection(model))[-1] - 2 * jnp.log(jnp.abs(model.b[0]))


def averaged(continuum: Fit, alone: Fit) -> tuple[Fit, Float[Array, ""]]:
    """A model between the `continuum` beside the lines and the fit without them; and its weight."""
    weight = smooth_step(jnp.nan_to_num(alone.objective - continuum.objective), *LOG_ODDS)
    weight = jnp.where(
        is_ok(alone.status.code), jnp.where(is_ok(continuum.status.code), weight, 0), 1
    )
    is_mixed = (weight > 0) & (weight < 1)

    def between(first: Array, second: Array) -> Array:
        nearer = jnp.where(weight > 0.5, first, second)
        if not eqx.is_inexact_array(first):
            return nearer
        first, second = (jnp.where(is_mixed, x, 0) for x in (first, second))
        return jnp.where(is_mixed, second + weight.astype(first.dtype) * (first - second), nearer)

    model = jax.tree.map(between, continuum, alone)

    def stepped_up() -> Array:
        logs = jnp.stack([_log_variance(continuum), _log_variance(alone)])
        top = lax.stop_gradient(logs.max())
        gain = jnp.exp(-top / 2) * lax.rsqrt(between(*jnp.exp(logs - top)))
        return levinson.unit_polynomial(_reflection(model)) * gain.astype(model.b.dtype)

    return dataclasses.replace(model, b=when(is_mixed, stepped_up, model.b)), weight
