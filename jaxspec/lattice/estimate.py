"""From the reflection coefficients of one record to its model. Nothing here depends on N."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.core import levinson
from jaxspec.core.entrywise import abs2
from jaxspec.core.loops import when
from jaxspec.core.status import Code, first_of
from jaxspec.lattice.posterior import Posterior, shrink
from jaxspec.lattice.smooth import Table
from jaxspec.records.level import out_of_range
from jaxspec.records.statistics import Reflections

# With a variance of one, |b(z)| is at least about 1 / (n ‖b‖₁), and rounding moves it by up to
# eps √n ‖b‖₁. Below this ratio of the two, b needs no check.
_HARMLESS = 1e-4
_MOST_ROUNDING = 2e-3  # of the prediction error, from rounding the k in float32
_MOST_NOISE = 0.01  # from rounding in float32, as a fraction of what it is added to
# The order limits a fit if the last quarter of θ weighs this much; noise gives about one.
_WEIGHT_AT_THE_END = 10.0


class Estimate(NamedTuple):
    """The fit of one record, in units that make its variance one."""

    b: Inexact[Array, " n+1"]
    posterior: Posterior
    hyperparameters: dict[str, Float[Array, ""]]
    objective: Float[Array, ""]
    limited: Bool[Array, ""]
    code: Int[Array, ""]


def _spoiled_by_rounding(b: Array, k: Array, grain: Array) -> Bool[Array, ""]:
    """Whether b, as it is stored, has lost the minimum phase or the variance that k gave it.

    In float32, also whether a |k| is too near one or the prediction error too small to be held, or
    the rounding of the samples reaches the lowest part of the spectrum.
    """
    eps = jnp.finfo(b.dtype).eps
    if jnp.finfo(b.dtype).bits == 64:
        doubtful = ~(eps * len(b) ** 1.5 * jnp.sum(jnp.abs(b)) ** 2 < _HARMLESS)
        return when(doubtful, lambda: ~levinson.survives_rounding(b, k), jnp.bool_(False))
    spoiled = ~levinson.survives_rounding(b, k)
    spoiled |= eps * jnp.sum(abs2(k) / (1 - abs2(k))) > _MOST_ROUNDING
    spoiled |= eps * abs2(b[0]) > _MOST_NOISE
    return spoiled | (grain**2 * jnp.max(abs2(jnp.fft.fft(b, 2 * len(b) - 2))) > _MOST_NOISE)


def _geometric_profile(posterior: Posterior) -> dict[str, Float[Array, ""]]:
    """The λ βᵐ⁻¹ that has the sum and the mean lag of E |atanh kₘ|²."""
    spread = posterior.spread
    profile = (abs2(posterior.theta) + spread.lags) * spread.noise**2
    profile += jnp.finfo(profile.dtype).eps ** 2
    total = jnp.sum(profile)
    mean_lag = jnp.sum(profile * jnp.arange(1, len(profile) + 1, dtype=total.dtype)) / total
    return {"lam": total / mean_lag, "beta": 1 - 1 / mean_lag}


def estimate(record: Reflections, table: Table) -> Estimate:
    posterior = shrink(record.burg, record.windows, table)
    b, level = levinson.unit_polynomial(posterior.reflection), record.level
    held, k = lax.stop_gradient((b, posterior.reflection))
    imprecise = out_of_range(level, held) | _spoiled_by_rounding(held, k, level.grain)
    code = first_of(
        (level.code > Code.ORDER_LOWERED.value, level.code),
        (imprecise, Code.IMPRECISE),
        (True, level.code),
    )
    # The likelihood at Burg's model, where it is greatest, and what the priors take off that.
    best = jnp.sum(record.windows * jnp.diff(levinson.log_errors(record.burg))) / 2
    objective = (2 if jnp.iscomplexobj(b) else 1) * best - posterior.log_evidence
    end = 4 * jnp.arange(1, len(b), dtype=jnp.int32) > 3 * record.order
    limited = jnp.sum(abs2(posterior.theta), where=end) > _WEIGHT_AT_THE_END
    return Estimate(b, posterior, _geometric_profile(posterior), objective, limited, code)
