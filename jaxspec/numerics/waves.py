"""Complex waves eₖ[t] = exp(2πi fₖ t), and sums over them.

With t = coarse + fine, a wave is the outer product of two short ones. So N samples of K waves take
one matrix product and about 2 K √N exponentials. A frequency is a multiple of 2⁻³² plus a small
rest. The phase of that multiple is reduced in whole numbers, so it is exact at any time.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxspec.numerics.linalg import matmul

UNIT = 2.0**-32


def turned(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2πi turns). XLA would redo a sine in each of its users, but it stores a quotient."""
    one, angles = jnp.maximum(1, turns * 0), 2 * np.pi * turns
    return lax.complex(jnp.cos(angles) / one, jnp.sin(angles) / one)


def response_at(b: Inexact[Array, " n+1"], freqs: Float[Array, " k"]) -> Complex[Array, " k"]:
    """Σ bₘ exp(−2πi f m), for a short filter."""
    waves = turned(-jnp.outer(freqs, jnp.arange(len(b), dtype=freqs.dtype)))
    return matmul(waves, b.astype(waves.dtype))


def in_units(freqs: Float[Array, " k"]) -> Int[Array, " k"]:
    """The nearest multiples of `UNIT`, with ½ wrapped round to −½."""
    return jnp.round(lax.stop_gradient(freqs - jnp.floor(freqs + 0.5)) / UNIT).astype(jnp.int32)


class Times(NamedTuple):
    """The times whole + fraction + 0, 1, 2, …, in rows of equal length."""

    whole: Int[Any, " rows"]
    fraction: Float[Any, " rows"]
    fine: Int[Any, " columns"]

    @staticmethod
    def even(length: int, dtype: np.dtype) -> "Times":
        columns = max(1 << math.isqrt(length - 1).bit_length() >> 1, 2)
        whole = np.arange(0, length, columns, dtype=np.int32)
        return Times(whole, np.zeros(len(whole), dtype), np.arange(columns, dtype=np.int32))

    @staticmethod
    def uneven(instants: Float[np.ndarray, " N"], dtype: np.dtype) -> "Times":
        whole = np.floor(instants)
        return Times(
            whole.astype(np.int32), (instants - whole).astype(dtype), np.zeros(1, np.int32)
        )

    @property
    def is_even(self) -> bool:
        return len(self.fine) > 1

    def instants(self, length: int) -> Float[Array, " length"]:
        whole, dtype = self.whole[:, None] + self.fine[None], self.fraction.dtype
        return jnp.ravel(whole.astype(dtype) + self.fraction[:, None])[:length]

    def waves(self, units: Int[Array, " k"], rest: Float[Array, " k"]) -> "Waves":
        """Those at the frequencies units · `UNIT` + rest."""
        whole = jnp.concatenate([self.whole, self.fine])[:, None]
        fraction = jnp.pad(self.fraction, (0, len(self.fine)))[:, None]
        turns = UNIT * (whole * units[None]).astype(rest.dtype)
        turns += whole.astype(rest.dtype) * rest[None]
        turns += fraction * (UNIT * units.astype(rest.dtype) + rest)[None]
        return Waves(*jnp.split(turned(turns), [len(self.whole)]))

    def waves_at(self, freqs: Float[Array, " k"]) -> "Waves":
        """For a grid, on which frequencies that differ by one are the same."""
        rest = freqs - UNIT * (units := in_units(freqs)).astype(freqs.dtype)
        return self.waves(units, rest - jnp.round(rest))


class Waves(NamedTuple):
    coarse: Complex[Array, "rows k"]
    fine: Complex[Array, "columns k"]

    def synthesize(
        self, amplitudes: Complex[Array, "segments k"], length: int, real: bool
    ) -> Inexact[Array, "segments length"]:
        """Σₖ aₖ eₖ[t], or its real part."""
        left, right = amplitudes[:, None] * self.coarse[None], self.fine
        if real:
            left = jnp.concatenate([left.real, -left.imag], 2)
            right = jnp.hstack([right.real, right.imag])
        return matmul(left, right.T).reshape(len(amplitudes), -1)[:, :length]
