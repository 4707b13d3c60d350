"""The zeros of a polynomial b(z) = Σ bₖ z⁻ᵏ, which are the poles of an AR model.

At low orders they are the eigenvalues of the companion matrix, at a cost of n³. At high orders they
come from the Ehrlich-Aberth iteration, which costs n² a sweep. It is Newton's method on all zeros
at once, with each estimate repelled by the others:

    zᵢ ← zᵢ − 1 / (p′(zᵢ) / p(zᵢ) − Σⱼ 1 / (zᵢ − zⱼ))        p(z) = zⁿ b(z), and j ≠ i

The stopping rule is from D. A. Bini, "Numerical computation of polynomial
zeros by means of Aberth's method", Numerical Algorithms 13 (1996).
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Inexact, Int

from jaxspec.numerics.elementwise import abs2, as_complex, phasor
from jaxspec.numerics.levinson import impulse
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import in_groups, select, while_loop

_MAX_COMPANION_ORDER = 512
_GROUP = 128  # zeros that are updated together, so that the memory is linear in n
_MAX_SWEEPS = 500


def _power_series(coefficients: Complex[Array, "rows m"], x: Complex[Array, " g"]) -> Array:
    """Σ cₖ xᵏ for each row, in about √m blocks, so that most of the work is one matrix product."""
    rows, size = coefficients.shape
    width = math.isqrt(size - 1) + 1

    def powers(x: Array) -> Array:
        return lax.scan(lambda power, _: (power * x, power), jnp.ones_like(x), length=width)[1]

    low = powers(x)
    blocks = jnp.pad(coefficients, ((0, 0), (0, width**2 - size))).reshape(rows, width, width)
    return jnp.sum(matmul(blocks, low) * powers(low[-1] * x)[None], 1)


def _log_derivative(
    b: Complex[Array, " n+1"], degree: Int[Array, ""], z: Complex[Array, " g"]
) -> tuple[Complex[Array, " g"], Bool[Array, " g"]]:
    """p′ / p for p(z) = z^degree b(z), and whether p(z) is zero to within its rounding error.

    Powers of z could overflow, so outside the unit circle the series is in 1 / z.
    """
    outside, power = abs2(z) > 1, jnp.arange(len(b)).astype(b.dtype)
    x = jnp.where(outside, 1 / z, z)
    both = jnp.stack([b, jnp.roll(b[::-1], degree + 1)])

    def series(coefficients: Array, x: Array) -> Array:
        return jnp.where(outside, *_power_series(coefficients, x))

    value, slope = series(both, x), series(both * power[None], x)
    bound = series(jnp.abs(both) * (4 * power.real + 1)[None], jnp.abs(x))
    ratio = jnp.where(outside, degree.astype(z.dtype) - slope / value, slope / value) / z
    return ratio, jnp.abs(value) <= jnp.finfo(z.dtype).eps * bound


def _aberth(b: Complex[Array, " n+1"]) -> Complex[Array, " n"]:
    """Trailing zeros of b give zeros at the origin. A zero that does not converge is NaN."""
    index = jnp.arange(len(b) - 1, dtype=jnp.int32)
    degree = jnp.max(jnp.where(b[1:] != 0, index + 1, 0))

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Update the zeros that have not converged, a group at a time."""
        queue = jnp.pad(jnp.argsort(state[1]).astype(jnp.int32), (0, _GROUP), mode="edge")
        waiting = jnp.sum(~state[1], dtype=jnp.int32)

        def update(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            z, done, start = state
            group = lax.dynamic_slice_in_dim(queue, start, _GROUP)
            ratio, converged = _log_derivative(b, degree, z[group])
            apart = z[group][:, None] - z[None]
            others = (index[None] != group[:, None]) & (index[None] < degree)
            weights = jnp.asarray(jnp.where(others, 1 / abs2(apart), 0), z.dtype)
            step = 1 / (ratio - jnp.sum(apart.conj() * weights, 1))
            z = z.at[group].set(z[group] - jnp.where(done[group] | ~jnp.isfinite(step), 0, step))
            return z, done.at[group].max(converged), start + _GROUP

        z, done, _ = while_loop(lambda x: x[2] < waiting, update, (*state[:2], jnp.int32(0)))
        return z, done, state[2] + 1

    # Start on the circle of the zeros' geometric mean modulus, and off the real axis.
    spacing = 1 / degree.astype(b.real.dtype)
    turns = (index.astype(spacing.dtype) + 0.3) * spacing
    circle = (jnp.abs(b[degree] / b[0]) ** spacing).astype(b.dtype) * phasor(turns)
    start = jnp.where(index < degree, circle, 0), index >= degree, jnp.int32(0)
    z, done, _ = while_loop(lambda x: ~jnp.all(x[1]) & (x[2] < _MAX_SWEEPS), sweep, start)
    return jnp.where(done, z, jnp.nan)


def _in_conjugate_pairs(z: Complex[Array, " n"]) -> Complex[Array, " n"]:
    """Make the zeros of a real polynomial exactly real or exactly conjugate, as LAPACK's are."""
    mirror = in_groups(lambda x: z[jnp.argmin(abs2(z - x.conj()))].conj(), z, _GROUP)
    return (z + mirror) / 2


@jax.custom_jvp
def _high_order_zeros(b: Inexact[Array, " n+1"]) -> Complex[Array, " n"]:
    z = _aberth(as_complex(b))
    return z if jnp.iscomplexobj(b) else _in_conjugate_pairs(z)


@_high_order_zeros.defjvp
def _high_order_zeros_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """A simple zero moves by −δp(z) / p′(z)."""
    z, b, change = _high_order_zeros(*primals), as_complex(*primals), as_complex(*tangents)
    outside, power = abs2(z) > 1, jnp.arange(len(b)).astype(b.dtype)
    x = jnp.where(outside, 1 / z, z)

    def series(coefficients: Array) -> Array:
        return jnp.where(outside, *_power_series(jnp.stack([coefficients, coefficients[::-1]]), x))

    return z, z * series(change) / series(power * b)


def zeros(b: Inexact[Array, " n+1"]) -> Complex[Array, " n"]:
    """The zeros of b, largest in modulus first. All are NaN unless b is finite."""
    order, finite = len(b) - 1, jnp.all(jnp.isfinite(b / b[0]))
    a = select(finite, b / b[0], impulse(order + 1, b.dtype))
    if order <= _MAX_COMPANION_ORDER:
        z = jnp.linalg.eigvals(jnp.eye(order, k=-1, dtype=a.dtype).at[0].set(-a[1:]))
    else:
        z = _high_order_zeros(a)
    return jnp.where(finite, jnp.take(z, jnp.lexsort((-z.imag, -jnp.abs(z)))), jnp.nan)
