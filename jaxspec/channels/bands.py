"""Bands for the coherence, the frequency response and the phase, in cycles per sample.

All come from one interval for atanh |γ|, where γ is the coherency. It is the model's own, widened
where the direct estimate has reason to object. The edges are in NumPy or JAX.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxspec.channels import direct, frequency, matrices
from jaxspec.channels.burg import Lattice, Polynomial, Stages
from jaxspec.channels.direct import Direct, Estimate
from jaxspec.channels.frequency import Frequency
from jaxspec.channels.lines import ChannelLines
from jaxspec.channels.matrices import product
from jaxspec.numerics.elementwise import abs2, phasor, quantile, safe_root
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import scan

# A spectrum is unresolved if it changes by these factors in one bin: not at all, and wholly.
_RESOLVED, _UNRESOLVED = 1.5, 2.5
# The direct coherency exceeds the model's by these multiples of its radius: insignificantly, and
# significantly. These and the next two were calibrated by simulation.
_INSIGNIFICANT, _SIGNIFICANT = 0.55, 0.85
_END_ERROR = 1.5
_FLANKS = np.array([-4, 4])  # bins from a peak; what is coherent there is no artefact of it
_LOCAL_SHARE = 0.3  # of the model's variance, which lies at the frequencies where its link does


class Uncertainty(NamedTuple):
    """What a band is made of, for each pair of channels."""

    half_width: Any  # the model's own, in atanh |γ|
    low: Any  # a coherence that the band reaches down to in any case
    high: Any  # and one that it reaches up to


def fisher_z_std(
    b: Polynomial, lattice: Lattice, variance: Stages, samples: Array
) -> Callable[[Frequency], Float[Array, "c c"]]:
    """The posterior standard deviation of atanh |γ|, where γ is the coherency, by the delta method.

    An error E in stage m adds E z⁻¹ Bₘ₋₁(z) to b(z), where B is the backward polynomial. Let G be
    z⁻¹ Bₘ₋₁ S with its columns divided by √Sₐₐ, and Q = GᴴG. If each entry of E has variance v,

        var atanh |γₐᵦ| = v (Qₐₐ + Qᵦᵦ − 2 Re γ*ₐᵦ Qₐᵦ) / (2 (1 − |γₐᵦ|²)).

    v is the mean over the entries that join the innovations of which a and b are made. The
    covariance at lag 0 adds 1 / N.
    """
    size, rotations = b.shape[1], jax.vmap(matrices.rotation)(lattice.theta)

    def at(f: Frequency) -> Float[Array, "c c"]:
        h = frequency.response(b, f)
        unit = h * lax.rsqrt(jnp.sum(abs2(h), 1, keepdims=True)).astype(h.dtype)
        gamma, shares = frequency.gram(unit), abs2(unit)

        def step(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple, None]:
            (errors, total), (rotation, v) = state, given
            errors = errors.at[size:].multiply(phasor(f))
            q = product(errors[size:].conj().T, errors[size:])
            own = q.diagonal().real
            v = product(shares, product(v + v.T, shares.T)) / 2
            total += v * (own[:, None] + own[None] - 2 * (gamma.conj() * q).real)
            return (product(rotation.astype(h.dtype), errors), total), None

        first = matmul(lattice.whitener.astype(h.dtype), matmul(h, unit.conj().T))
        total = scan(step, (jnp.tile(first, (2, 1)), 0 * shares), (rotations, variance))[0][1]
        rest = jnp.maximum(1 - abs2(gamma), jnp.finfo(f.dtype).eps ** 0.5)
        return jnp.sqrt(jnp.maximum(total, 0) / (2 * rest) + 1 / samples)

    return at


def _ramp(x: Array, start: float, end: float) -> Array:
    return jnp.clip((x - start) / (end - start), 0, 1)


def _between_bins(found: Any, f: Frequency) -> Any:
    last = len(jax.tree.leaves(found)[0]) - 1
    place = 2 * last * jnp.abs(f - jnp.round(f))
    index = jnp.minimum(place.astype(jnp.int32), last - 1)
    share = place - index.astype(f.dtype)
    return jax.tree.map(lambda x: x[index] + share * (x[index + 1] - x[index]), found)


def _unresolved(b: Polynomial, f: Frequency, step: Array) -> Float[Array, "c c"]:
    """From 0 to 1, how surely either spectrum has finer detail than this step."""
    near = f + step * jnp.arange(-1, 2).astype(f.dtype)
    logs = jnp.log(jnp.sum(abs2(jax.vmap(frequency.response, (None, 0))(b, near)), 2))
    change = jnp.max(jnp.abs(jnp.diff(logs, axis=0)), 0)
    each = _ramp(change, math.log(_RESOLVED), math.log(_UNRESOLVED))
    return jnp.maximum(each[:, None], each[None])


def widened_band(
    b: Polynomial, found: Direct, samples: Array, level: Array
) -> Callable[[Frequency, Array], Uncertainty]:
    """The uncertainty at a frequency, given the model's own half-width there.

    At a peak that the record does not resolve, the band holds the direct estimate's interval.
    Elsewhere that is biased low by delays and leakage, so it counts only where it lies above the
    model, as at a link that was shrunk away. The model keeps only the variance of each lag, which
    is spread evenly over frequency, though a narrow link takes more than its share.
    """
    wide = direct.smoothed(found)
    radii = Estimate(wide.z[:, 0], found.trials).radius(1 - level), wide.radius(1 - level)

    # The √N samples under the taper leave this error in a gain, however low the noise.
    ends = quantile(level) * _END_ERROR * samples**-0.75

    def own(f: Frequency) -> Float[Array, "c c"]:
        return direct.fisher_z(frequency.coherence(b, f))

    grid = jnp.linspace(0, 0.5, len(wide.z), dtype=b.dtype)
    pairs = 1 - jnp.eye(b.shape[1], dtype=b.dtype)
    usual = jnp.mean(frequency.at_each(own, grid, len(b) + 4 * b[0].size) ** 2, 0)

    def at(f: Frequency, half_width: Array) -> Uncertainty:
        (z, finest, radius), model = _between_bins((wide.z, *radii), f), own(f)
        local = half_width * jnp.sqrt(1 + _LOCAL_SHARE * (model**2 / usual - 1))
        half_width = jnp.maximum(half_width, jnp.minimum(local, radius[0]))
        # The delta method is linear in γ, which `radius` takes as the sinh of a width.
        half_width = jnp.arcsinh(jnp.hypot(half_width, ends * jnp.sinh(model)))
        sharp = _unresolved(b, f, grid[1])
        above = _ramp(
            (jnp.tanh(z) - jnp.tanh(model)[None]) / jnp.tanh(radius), _INSIGNIFICANT, _SIGNIFICANT
        )
        flanks = jax.vmap(own)(f + grid[1] * _FLANKS.astype(f.dtype)).min(0) - half_width
        low = jnp.tanh(jnp.maximum(jnp.maximum(z[0] - finest, flanks), 0)) ** 2
        high = jnp.tanh(z + radius) ** 2 * above.at[0].max(sharp)
        return Uncertainty(pairs * half_width, 1 - pairs * sharp * (1 - low), high.max(0))

    return at


def narrowed_by_trials(
    found: Uncertainty, f: Frequency, b: Polynomial, stored: Direct, level: Array
) -> Uncertainty:
    """The low edge rises to that of the coherence across whole trials, which needs no model.

    At a lightly damped mode the delta method fails, and a segment is shorter than the ringing.
    """
    across, trials = _between_bins((stored.across, stored.trials), f)
    z, own = direct.fisher_z(across), direct.fisher_z(frequency.coherence(b, f))
    radius = Estimate(z, trials).radius((1 - level) ** 2)  # it is the second chance of a false link
    least = jax.nn.relu(z - radius)
    return Uncertainty(
        jnp.minimum(
            found.half_width, jnp.where(least > 0, jnp.maximum(own - least, radius), jnp.inf)
        ),
        jnp.maximum(found.low, jnp.tanh(least) ** 2),
        jnp.maximum(found.high, jnp.tanh(own + found.half_width) ** 2),
    )


def with_lines(
    found: Uncertainty,
    f: Frequency,
    b: Polynomial,
    lines: ChannelLines,
    samples: Array,
    level: Array,
) -> Uncertainty:
    """Allow for the errors of the lines' amplitudes, and for a continuum that may have no link."""
    whole, beneath = frequency.coherence(b, f), frequency.coherence(lines.continuum, f)
    near: Array = jnp.abs(jnp.abs(f - jnp.round(f)) - lines.frequency) * samples < 1
    power = jnp.sum(jnp.diagonal(lines.covariance.real, 0, 1, 2), 0, where=near[:, None])
    density = frequency.spectrum(lines.continuum, f).diagonal().real
    each = density / (samples * jnp.where(power > 0, power, 1))  # an amplitude's relative variance
    shared = (power[:, None] * power[None] > 0) & ~jnp.eye(len(power), dtype=bool)
    error = safe_root(jnp.where(shared, (each[:, None] + each[None]) * (1 - beneath), 0))
    least = jnp.arcsinh(quantile(level) * error * jnp.sinh(direct.fisher_z(whole)))
    low = jnp.where(lines.probability < (1 + level) / 2, jax.nn.relu(whole - beneath), 1)
    return Uncertainty(
        jnp.maximum(found.half_width, least), jnp.minimum(found.low, low), found.high
    )


def _limits(coherence: Any, uncertainty: Uncertainty) -> tuple[Any, Any, Any]:
    """atanh |γ|, and its low and high limits. The low one may be negative."""
    xp = coherence.__array_namespace__()
    z, low, high = map(direct.fisher_z, (coherence, uncertainty.low, uncertainty.high))
    return (
        z,
        xp.minimum(z - uncertainty.half_width, low),
        xp.maximum(z + uncertainty.half_width, high),
    )


def of_coherence(coherence: Any, uncertainty: Uncertainty) -> tuple[Any, Any]:
    xp, (_, low, high) = coherence.__array_namespace__(), _limits(coherence, uncertainty)
    low = xp.minimum(xp.tanh(xp.maximum(low, 0)) ** 2, uncertainty.low)
    return low, xp.maximum(xp.tanh(high) ** 2, coherence)


def radius(coherence: Any, uncertainty: Uncertainty) -> Any:
    """The distance from γ within which the truth lies, along any one direction.

    To first order it is the half-width times √(1 − |γ|²) (J. S. Bendat and A. G. Piersol, Random
    Data, section 9.2). With the sinh, it reaches zero just when the band of the coherence does.
    """
    xp, (z, low, high) = coherence.__array_namespace__(), _limits(coherence, uncertainty)
    return xp.sinh(xp.maximum(z - low, high - z)) / xp.cosh(z)
