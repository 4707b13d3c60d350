"""One polynomial b in the frequency domain. Frequencies here are in cycles per sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from jaxspec.core.entrywise import abs2, as_complex, phasor
from jaxspec.core.loops import while_loop
from jaxspec.core.placement import alike

# Within a cell the phase of any term turns by at most π/8, and (π/8)¹⁴ / 14! is below rounding.
_CELLS_PER_LAG, _TERMS = 4, 14
_FEW = 256  # coefficients; with more, Horner's rule is slow to run and to compile

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Enough knots for Gauss's rule even if every pole is 1e-12 from the unit circle.
_KNOTS_PER_LAG, _SPARE_KNOTS = 32, 256
_MOST_ROUGHNESS, _MOST_ROUNDS = 8.0, 64


def gauss(function: Callable, low: Any, high: Any) -> Any:
    """The integral over each interval, by Gauss's rule. The function may add leading axes."""
    half = (high - low)[None] / 2
    nodes, weights = (x.astype(half.dtype)[:, None] for x in (_NODES, _WEIGHTS))
    return (half * weights * function(low[None] + half * (1 + nodes))).sum(-2)


class Expansion(NamedTuple):
    """Taylor series of b about the points of an FFT's grid, which give b anywhere in O(1).

    Each is of z^(n/2) b(z), which turns half as fast as b, so only the modulus is that of b. The
    methods take the arrays of NumPy as well as those of JAX.
    """

    table: Complex[Any, "terms *batch cells"]
    rows: tuple = ()  # in a batch, the row that each frequency belongs to

    def of(self, rows: np.ndarray) -> "Expansion":
        return self._replace(rows=(rows,))

    def locate(self, freqs: Any) -> tuple[Any, Any]:
        """The cell of each frequency, and the place within it, from −½ to ½."""
        cells = self.table.shape[-1]
        nearest = (freqs * cells).round()
        return (nearest % cells).astype(np.int32), freqs * cells - nearest

    def derivatives(self, freqs: Any, count: int) -> list[Any]:
        """The first `count` Taylor coefficients about each frequency, in steps of one cell."""
        cell, x = self.locate(freqs)
        x, found = x.astype(self.table.dtype), [0] * count
        for term in self.table[::-1]:
            found = [
                a * x + b for a, b in zip(found, [term[*self.rows, cell], *found], strict=False)
            ]
        return found

    def density(self, freqs: Any) -> Any:
        return 1 / abs2(self.derivatives(freqs, 1)[0])

    def roughness(self, low: Any, high: Any) -> Any:
        """About each interval's width over its distance from a pole.

        The derivatives of log b at an interval's middle grow as a pole comes near, so they find it
        even inside the interval. Two are used, since poles on both sides can cancel in the first.
        """
        value, first, second = self.derivatives((low + high) / 2, 3)
        slope, bend = first / value, 2 * second / value
        nearness = abs2(slope).clip(abs(bend - slope**2)) ** 0.5
        return (high - low) * self.table.shape[-1] * nearness.clip(0.5)

    def areas(self, low: Any, high: Any) -> Any:
        """The integral of 1 / |b|² over each interval."""
        return gauss(self.density, low, high)


def expand(b: Inexact[Any, "*batch n+1"]) -> Expansion:
    xp, b, order = b.__array_namespace__(), as_complex(b), b.shape[-1] - 1
    cells = 1 << (_CELLS_PER_LAG * order - 1).bit_length()
    turn = (xp.arange(order + 1).astype(b.dtype) - order / 2) * (-2j * np.pi / cells)
    terms = [b]
    for power in range(1, _TERMS):
        terms.append(terms[-1] * turn / power)
    return Expansion(xp.fft.fft(xp.stack(terms), cells))


def transfer(b: Inexact[Array, " n+1"], freqs: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """b(z) = Σ bₖ z⁻ᵏ."""
    if len(b) <= _FEW:
        return jnp.polyval(as_complex(b)[::-1], alike(phasor(freqs), b), unroll=4)
    series = expand(b)
    shift = series.locate(freqs)[1] * ((len(b) - 1) / 2 / series.table.shape[1])
    return series.derivatives(freqs, 1)[0] * phasor(shift)


class Mesh(NamedTuple):
    """Rising frequencies between which the spectrum is smooth, however narrow its peaks."""

    knots: Float[Array, " m+1"]
    roughness: Float[Array, " m"]  # about each interval's width over its distance from a pole


@jax.jit
def mesh(b: Inexact[Array, " n+1"], low: Float[Array, ""], high: Float[Array, ""]) -> Mesh:
    """Move a fixed number of knots until the roughness is low, or is shared out evenly."""
    b, low, high = lax.stop_gradient((b, low, high))
    series, count = expand(b / b[0]), _KNOTS_PER_LAG * len(b) + _SPARE_KNOTS
    even = jnp.linspace(0, 1, count + 1, dtype=low.dtype)

    def measure(knots: Array) -> Mesh:
        return Mesh(knots, jnp.minimum(series.roughness(knots[:-1], knots[1:]), _MOST_ROUGHNESS))

    def uneven(state: tuple[Mesh, Array]) -> Array:
        roughness, rounds = state[0].roughness, state[1]
        return (jnp.max(roughness) > 0.2 + 1.5 * jnp.mean(roughness)) & (rounds < _MOST_ROUNDS)

    def move(state: tuple[Mesh, Array]) -> tuple[Mesh, Array]:
        (knots, roughness), rounds = state
        total = jnp.pad(jnp.cumsum(roughness), (1, 0))
        return measure(jnp.interp(even * total[-1], total, knots)), rounds + 1

    return while_loop(uneven, move, (measure(low + (high - low) * even), jnp.int32(0)))[0]


def band_power(b: Inexact[Array, " n+1"], edges: Float[Array, " 2"]) -> Float[Array, ""]:
    """The integral of 1 / |b|² between two frequencies."""
    knots = mesh(b, *edges).knots.at[0].set(edges[0]).at[-1].set(edges[1])
    return jnp.sum(expand(b).areas(knots[:-1], knots[1:]))


def outline(b: Inexact[np.ndarray, " n+1"]) -> Float[np.ndarray, " m"]:
    """Frequencies that trace every peak of the spectrum: in [0, ½], or [−½, ½] for a complex b."""
    low = -0.5 if np.iscomplexobj(b) else 0.0
    with jax.enable_x64(True):
        knots, roughness = jax.device_get(mesh(b.astype(np.result_type(b, float)), low, 0.5))
    steps = np.floor(np.cumsum(roughness) / 0.2)  # the level changes by under 2 dB in a step
    return np.unique(np.r_[low, knots[1:-1][np.diff(steps) > 0], 0.5])
