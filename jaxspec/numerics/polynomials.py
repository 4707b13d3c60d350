"""Evaluating b(z) = Σ bₖ z⁻ᵏ on the unit circle, at frequencies in cycles per sample.

A long polynomial goes through a table of Taylor series, made by FFTs. That is the nonuniform FFT of
C. Anderson and M. D. Dahleh, SIAM J. Scientific Computing 17 (1996).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxspec.numerics.elementwise import abs2, as_complex, phasor
from jaxspec.runtime.sharding import match_varying

# Within a cell the phase of any term turns by at most π/8, and (π/8)¹⁴ / 14! is below rounding.
_CELLS_PER_LAG, _TERMS = 4, 14
_FEW = 256  # coefficients; with more, Horner's rule is slow to run and to compile


class TaylorTable(NamedTuple):
    """Taylor series of b about the points of an FFT's grid, which give b anywhere in O(1).

    Each is of z^(n/2) b(z), which turns half as fast as b, so only the modulus is that of b. The
    methods take the arrays of NumPy as well as those of JAX.
    """

    terms: Complex[Any, "terms *batch cells"]
    rows: tuple = ()  # in a batch, the polynomial that each frequency belongs to

    @property
    def cells(self) -> int:
        return self.terms.shape[-1]

    def select(self, index: np.ndarray) -> "TaylorTable":
        """The table for these of the frequencies that `rows` refers to."""
        return self._replace(rows=tuple(x[index] for x in self.rows))

    def locate(self, freqs: Any) -> tuple[Any, Any]:
        """The cell of each frequency, and the place within it, from −½ to ½."""
        nearest = (freqs * self.cells).round()
        return (nearest % self.cells).astype(np.int32), freqs * self.cells - nearest

    def derivatives(self, freqs: Any, count: int) -> list[Any]:
        """The first `count` Taylor coefficients about each frequency, in steps of one cell."""
        cell, x = self.locate(freqs)
        x, found = x.astype(self.terms.dtype), [0] * count
        for term in self.terms[::-1]:
            found = [
                a * x + b for a, b in zip(found, [term[*self.rows, cell], *found], strict=False)
            ]
        return found

    def density(self, freqs: Any) -> Any:
        return 1 / abs2(self.derivatives(freqs, 1)[0])


def expand(b: Inexact[Any, "*batch n+1"]) -> TaylorTable:
    xp, b, order = b.__array_namespace__(), as_complex(b), b.shape[-1] - 1
    cells = 1 << (_CELLS_PER_LAG * order - 1).bit_length()
    turn = (xp.arange(order + 1).astype(b.dtype) - order / 2) * (-2j * np.pi / cells)
    terms = [b]
    for power in range(1, _TERMS):
        terms.append(terms[-1] * turn / power)
    return TaylorTable(xp.fft.fft(xp.stack(terms), cells))


def transfer(b: Inexact[Array, " n+1"], freqs: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """b(z) = Σ bₖ z⁻ᵏ."""
    if len(b) <= _FEW:
        return jnp.polyval(as_complex(b)[::-1], match_varying(phasor(freqs), b), unroll=4)
    table = expand(b)
    shift = table.locate(freqs)[1] * ((len(b) - 1) / 2 / table.cells)
    return table.derivatives(freqs, 1)[0] * phasor(shift)
