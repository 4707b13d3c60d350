"""Conversions between autocovariances, reflection coefficients and prediction-error polynomials.

A polynomial is a = (1, a₁, …, aₙ). Its reflection coefficient kₘ is the last coefficient of the
polynomial of order m, which is minus the partial autocorrelation (PARCOR). The recursions are those
of Levinson and Durbin, and of Schur; see J. Makhoul, "Linear prediction: a tutorial review",
Proc. IEEE 63 (1975).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int
from scipy.fft import next_fast_len

from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import transforms
from jaxspec.runtime.loops import scan
from jaxspec.runtime.stragglers import gathering_loop

_FEW_STAGES, _BLOCK = 2048, 256  # up to so many are stepped up in turn; and so many in each block
_VARIANCE_TOLERANCE = 0.05  # the most that rounding b may change the log of its variance
_RECHECK_DRIFT = 1e-3  # a larger change is checked again, with the opposite perturbation


def _shifted(x: Inexact[Any, "*batch n"], places: int) -> Inexact[Any, "*batch n"]:
    if isinstance(x, np.ndarray):
        zero = np.zeros_like(x[..., :1])
        return np.concat([zero, x[..., :-1]] if places > 0 else [x[..., 1:], zero], -1)
    return lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(places, -places, 0)])


def delay(x: Inexact[Any, "*batch n"]) -> Inexact[Any, "*batch n"]:
    """Shift one place to the right, with a zero coming in."""
    return _shifted(x, 1)


def advance(x: Inexact[Any, "*batch n"]) -> Inexact[Any, "*batch n"]:
    """Shift one place to the left, with a zero coming in."""
    return _shifted(x, -1)


def truncated(x: Inexact[Array, " n"], order: Int[Array, ""]) -> Inexact[Array, " n"]:
    """Values at the lags 1 … n, with zeros past this order."""
    return jnp.where(jnp.arange(len(x), dtype=jnp.int32) < order, x, 0)


def impulse(size: int, dtype: jnp.dtype) -> Inexact[Array, " size"]:
    """The vector (1, 0, …, 0)."""
    return (jnp.arange(size) == 0).astype(dtype)


def lattice_stage(forward: Array, backward: Array, k: Array) -> tuple[Array, Array]:
    """One stage of the lattice filter: (f + k b, b + k* f). The caller has delayed b already."""
    return forward + k * backward, backward + k.conj() * forward


def prediction_errors(
    reflection: Inexact[Any, " n"], y: Inexact[Any, "*shape"], runs: Int[Any, "*shape"] | int
) -> Inexact[Any, "*shape"]:
    """The forward errors of the lattice filter, in NumPy or JAX.

    `runs` counts the consecutive samples that end at each one. Where those are too few for the
    whole filter, the error is that of a lower order.
    """
    xp = y.__array_namespace__()

    def step(state: tuple[Any, Any], given: tuple[Any, Any]) -> tuple[tuple, None]:
        forward, backward = lattice_stage(state[0], delay(state[1]), given[1])
        return (xp.where(runs > given[0], forward, state[0]), backward), None

    orders = xp.arange(1, len(reflection) + 1, dtype=np.int32)
    return scan(step, (y, y), (orders, reflection))[0][0]


def reflection_from_autocovariances(r: Inexact[Array, " n+1"]) -> Inexact[Array, " n"]:
    """Schur's recursion. The autocovariances r are positive definite exactly when all |k| < 1."""

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        forward, backward = state
        k = -forward[0] / backward[0]
        forward, backward = lattice_stage(forward, backward, k)
        return (advance(forward), backward), k

    if r.shape[0] == 1:
        return r[1:]
    return lax.scan(step, (r[1:], r[:-1]), length=r.shape[0] - 1)[1]


def autocovariances_from_reflection(reflection: Inexact[Array, " n"]) -> Inexact[Array, " n+1"]:
    """The autocovariances, with r₀ = 1, that have these reflection coefficients.

    This is Schur's recursion run backwards, as the echo of a pulse in a lossless layered
    medium. Each step conserves energy, so the error stays at rounding however close |k| is to
    one, where the direct recursion on the polynomial loses digits.
    """
    size = reflection.shape[0]
    k = jnp.concatenate([-jnp.ones(1, reflection.dtype), reflection])  # layer 0 is a mirror
    through = (1 - abs2(k)).astype(k.dtype)
    back = k.conj().at[0].set(1)
    k = k.at[0].set(0)

    def half_step(up: Array, down: Array) -> tuple[Array, Array]:
        return advance(up - k * down), delay(through * down + back * up)

    def step(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        return half_step(*half_step(*state)), state[0][0]

    start = (impulse(size + 1, k.dtype), jnp.zeros_like(k))
    return scan(step, start, jnp.arange(size + 1))[1]


def _backward(a: Inexact[Array, " n+1"], order: Array) -> Inexact[Array, " n+1"]:
    """aₘ* … a₀*, for this order m, and then zeros."""
    size = len(a)
    return lax.dynamic_slice_in_dim(jnp.pad(a[::-1].conj(), (0, size)), size - 1 - order, size)


def _stepped_up(reflection: Inexact[Array, " n"]) -> Inexact[Array, " n+1"]:
    def step(a: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        k, m = given
        return a + k * _backward(a, m), None

    orders = np.arange(1, len(reflection) + 1, dtype=np.int32)
    return scan(step, impulse(len(orders) + 1, reflection.dtype), (reflection, orders), unroll=2)[0]


def _joined(a: Inexact[Array, "2 blocks m+1"]) -> Inexact[Array, "2 blocks/2 2*m+1"]:
    """From the polynomials of k and of −k in blocks of m stages, to those of twice as many.

    With u and v their half sum and half difference, a block takes the polynomial p of the stages
    before it to u p + v p̃, where p̃ is the reverse of p.
    """
    (fft, ifft), m = transforms(a), a.shape[-1] - 1
    early, (plus, minus) = a[:, ::2], a[:, 1::2]
    parts = jnp.concatenate(
        [early, early[..., ::-1].conj(), jnp.stack([plus + minus, plus - minus])]
    )
    p, reverse, (u, v) = jnp.split(fft(parts, size := next_fast_len(2 * m + 1, real=True)), 3)
    both = u[None] * p + jnp.stack([v, -v]) * reverse
    return ifft(both, size)[..., : 2 * m + 1] / 2


def polynomial_from_reflection(reflection: Inexact[Array, " n"]) -> Inexact[Array, " n+1"]:
    """The step-up recursion. At a high order, blocks of stages are joined in pairs, by FFT."""
    order = len(reflection)
    if order <= _FEW_STAGES:
        return _stepped_up(reflection)
    levels = math.ceil(math.log2(order / _BLOCK))
    k = jnp.pad(reflection, (0, -order % 2**levels)).reshape(2**levels, -1)
    a = jax.vmap(jax.vmap(_stepped_up))(jnp.stack([k, -k]))
    for _ in range(levels):
        a = _joined(a)
    a = a[0, 0, : order + 1].at[0].set(1)
    # Past the last k that is not zero, the FFT leaves rounding errors where zeros belong.
    used = lax.cummax((reflection != 0).astype(jnp.int32), reverse=True) > 0
    return a - lax.stop_gradient(jnp.where(jnp.append(True, used), 0, a))


def reflection_from_polynomial(polynomial: Inexact[Array, " n+1"]) -> Inexact[Array, " n"]:
    """The step-down recursion. The polynomial is minimum phase exactly when every |k| < 1."""

    def step(a: Array, m: Array) -> tuple[Array, Array]:
        k, lower = a[m], jnp.arange(len(a), dtype=jnp.int32) < m
        return jnp.where(lower, a - k * _backward(a, m), 0) / (1 - abs2(k)).astype(k.dtype), k

    orders = np.arange(1, len(polynomial), dtype=np.int32)
    return scan(step, polynomial, orders, reverse=True, unroll=2)[1]


def log_errors(reflection: Inexact[Array, " n"]) -> Float[Array, " n+1"]:
    """The log prediction-error variance at each order from zero up, relative to r₀."""
    error_ratios = jnp.maximum(1 - abs2(reflection), jnp.finfo(reflection.dtype).eps)
    return jnp.pad(jnp.cumsum(jnp.log(error_ratios)), (1, 0))


def unit_polynomial(reflection: Inexact[Array, " n"]) -> Inexact[Array, " n+1"]:
    """The b of the model with these reflection coefficients and a variance of one."""
    gain = jnp.exp(-log_errors(reflection)[-1] / 2)
    return polynomial_from_reflection(reflection) * gain.astype(reflection.dtype)


class _Perturbed(NamedTuple):
    trials: Int[Array, ""]
    drift: Float[Array, ""]


def survives_rounding(
    b: Inexact[Array, " n+1"], reflection: Inexact[Array, " n"]
) -> Bool[Array, ""]:
    """Whether b stays minimum phase, with the variance that k gave it, if perturbed by 4 ulps."""
    # Unperturbed, the step-down can retrace the rounding errors of the step-up, and so hide them.
    perturbation = (4 * jnp.finfo(b.dtype).eps * np.sin(np.arange(len(b)) ** 2.0)).astype(b.dtype)

    def perturbed(last: _Perturbed) -> _Perturbed:
        back = reflection_from_polynomial(
            b / b[0] * (1 + jnp.where(last.trials, -perturbation, perturbation))
        )
        drift = jnp.sum(jnp.abs(jnp.log1p(-abs2(back)) - jnp.log1p(-abs2(reflection))))
        return _Perturbed(last.trials + 1, jnp.maximum(last.drift, drift))  # NaN if any |k| > 1

    def unsure(last: _Perturbed) -> Array:
        """A perturbation can happen to undo the error, so a doubtful b gets the opposite too."""
        return last.trials <= (last.drift > _RECHECK_DRIFT).astype(jnp.int32)

    start = _Perturbed(jnp.int32(0), jnp.zeros((), b.real.dtype))
    return gathering_loop(unsure, perturbed, start, b).drift < _VARIANCE_TOLERANCE


def is_minimum_phase(b: Inexact[Array, " n+1"], margin: float = 0.0) -> Bool[Array, ""]:
    """Whether every zero of b lies within the circle of radius exp(−margin)."""
    widen = jnp.exp(margin * jnp.arange(len(b), dtype=b.real.dtype)).astype(b.dtype)
    return jnp.all(abs2(reflection_from_polynomial(b / b[0] * widen)) < 1)
