"""The lattice's posterior, widened where errors or leakage leave less information on a wave."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from jaxspec.incomplete.uneven.likelihood import centres
from jaxspec.lattice.posterior import LatticePosterior
from jaxspec.numerics import polynomials
from jaxspec.numerics.elementwise import abs2

PROFILE = 64  # the cells on which the efficiency is kept; saved models depend on it
_LEAST_EFFICIENCY = 0.02  # the band has lost its meaning by then, and draws would overflow


class UnevenPosterior(LatticePosterior):
    """Jittered times that were fitted on their grid have no fast part, and an efficiency of one.

    Attributes:
        fast: The shares of the variance in the tail above the Nyquist frequency, and in the nugget.
        efficiency: The information on a wave, over that of an even record with no errors. Under
            white errors it is S / (S + errors²), and the standard error of log S goes as 1 / that.
    """

    kind: ClassVar[str] = "uneven"

    fast: Float[Array, "2"]
    efficiency: Float[Array, " profile"]

    @property
    def is_exact(self) -> bool:
        return bool(self.fast.any())

    def arrays(self) -> dict[str, Array]:
        return super().arrays() | {"fast": self.fast, "efficiency": self.efficiency}

    def _widening(self, freqs: Float[Array, " f"]) -> Float[Array, " f"]:
        cells = centres(PROFILE).astype(freqs.dtype)
        efficiency = jnp.interp((freqs + 0.5) % 1 - 0.5, cells, self.efficiency)
        return 1 / jnp.maximum(efficiency, _LEAST_EFFICIENCY)

    def log_spectrum_std(self, order: Array, freqs: Float[Array, " f"]) -> Float[Array, " f"]:
        return super().log_spectrum_std(order, freqs) * self._widening(freqs)

    def sample_spectra(
        self, order: Array, b: Inexact[Array, " n+1"], key: PRNGKeyArray, freqs: Array, draws: int
    ) -> Float[Array, "draws f"]:
        centre = 1 / abs2(polynomials.transfer(b, freqs))[None]
        ratios = super().sample_spectra(order, b, key, freqs, draws) / centre
        return centre * ratios ** self._widening(freqs)[None]
