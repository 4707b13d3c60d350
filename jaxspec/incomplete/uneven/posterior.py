"""The lattice's posterior, widened where errors or leakage leave less information on a wave."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxspec.incomplete.uneven.likelihood import centres, loading
from jaxspec.lattice.posterior import LatticePosterior

OWN = "fast", "efficiency", "aliased"  # the fields that a lattice's posterior lacks
PROFILE = 64  # the cells on which the last two are kept; saved models depend on it
_LEAST_EFFICIENCY = 0.02  # the band has lost its meaning by then, and draws would overflow
# How the faster power lies over the spectrum is assumed, not measured. This is its relative error,
# which was calibrated by simulation.
_ALIASING_ERROR = 0.15


class UnevenPosterior(LatticePosterior):
    """Jittered times that were fitted on their grid have no fast part, and an efficiency of one.

    Attributes:
        fast: The shares of the variance in the tail above the Nyquist frequency, and in the nugget.
        efficiency: The information on a wave, over that of an even record with no errors. Under
            white errors it is S / (S + errors²), and the standard error of log S goes as 1 / that.
        aliased: The share of the spectrum that the fast parts make up.
    """

    kind: ClassVar[str] = "uneven"

    fast: Float[Array, "2"]
    efficiency: Float[Array, " profile"]
    aliased: Float[Array, " profile"]

    @property
    def is_exact(self) -> bool:
        return bool(self.fast.any())

    def diagonal_loading(self) -> float:
        return loading(self.fast.dtype) if self.is_exact else super().diagonal_loading()

    def arrays(self) -> dict[str, Array]:
        return super().arrays() | {name: getattr(self, name) for name in OWN}

    def _widening(self, freqs: Float[Array, " f"]) -> tuple[Float[Array, " f"], Float[Array, " f"]]:
        """The factor on the lattice's standard deviation of log S, and an independent one."""
        freqs, cells = (freqs + 0.5) % 1 - 0.5, centres(PROFILE).astype(freqs.dtype)
        efficiency, aliased = (jnp.interp(freqs, cells, x) for x in (self.efficiency, self.aliased))
        return 1 / jnp.maximum(efficiency, _LEAST_EFFICIENCY), _ALIASING_ERROR * aliased

    def log_spectrum_std(self, order: Array, freqs: Float[Array, " f"]) -> Float[Array, " f"]:
        factor, more = self._widening(freqs)
        return jnp.hypot(factor * super().log_spectrum_std(order, freqs), more)

    def _log_ratios(self, key: PRNGKeyArray, freqs: Array, draws: int) -> Float[Array, "draws f"]:
        factor, more = self._widening(freqs[None])
        more *= jax.random.normal(jax.random.fold_in(key, 2), (draws, 1), freqs.dtype)
        return factor * super()._log_ratios(key, freqs, draws) + more
