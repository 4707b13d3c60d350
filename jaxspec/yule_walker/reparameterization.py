"""One kernel's tuned hyperparameters as unconstrained coordinates θ.

θ₀ is the log of the first weight, which unlike λ stays finite as β → 0 or 1; a kernel
with no `log_decay` has log λ there. Each further
coordinate is the logit of a hyperparameter within its range. Entries after those are ignored.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.runtime.partition import Partitioned
from jaxspec.yule_walker.evidence import MAX_LOG_WEIGHT, Prior, prior_of
from jaxspec.yule_walker.prior import Kernel, in_precision, is_dense, ranges, shape_of, with_values

_MAX_LOGIT = 12.0  # float32 can still tell the value from the end of its range
_LOG_WEIGHT_RANGE = (-30.0, MAX_LOG_WEIGHT - 10)

Theta = Float[Array, " p"]
Box = tuple[np.ndarray, np.ndarray]


def box(dimension: int, dtype: np.dtype) -> Box:
    """The bounds that θ stays within."""
    sides = [_LOG_WEIGHT_RANGE] + [(-_MAX_LOGIT, _MAX_LOGIT)] * (dimension - 1)
    low, high = np.array(sides, dtype).T
    return low, high


class Reparameterization(eqx.Module):
    """The map from θ to a prior.

    Attributes:
        partitioned: The kernel. Its fields hold the values of the fixed hyperparameters.
        log_variance: The log of r₀ in the record's own units, which λ refers to.
        fixed: The names of the hyperparameters that are not tuned.
    """

    partitioned: Partitioned
    log_variance: Float[Array, ""]
    fixed: frozenset[str] = eqx.field(static=True, default=frozenset())

    @property
    def kernel(self) -> Kernel:
        return self.partitioned.combined()

    @property
    def diagonal(self) -> bool:
        return shape_of(self.kernel).diagonal

    @property
    def dense(self) -> bool:
        return is_dense(self.kernel)

    @property
    def moving(self) -> list[str]:
        """The tuned hyperparameters that move H."""
        return [name for name in shape_of(self.kernel).fields if name not in self.fixed]

    @property
    def free(self) -> list[str]:
        """The hyperparameters at θ₁, θ₂, …. Those that move H come first."""
        taken = self.fixed.union(self.moving)
        return self.moving + [name for name in ranges(self.kernel) if name not in taken]

    @property
    def tunes_scale(self) -> bool:
        return "lam" not in self.fixed

    def _place(self, theta: Theta) -> tuple[Kernel, Float[Array, ""]]:
        """The kernel with its tuned fields set from θ, and its log λ in normalized units."""
        spans, dtype = ranges(self.kernel), theta.dtype
        values = {name: spans[name].at(theta[1 + i]) for i, name in enumerate(self.free)}
        kernel = with_values(in_precision(self.kernel, dtype), values)
        if not self.tunes_scale:
            return kernel, jnp.log(self.kernel.lam).astype(dtype) + self.log_variance
        return kernel, theta[0] - kernel.log_decay(jnp.zeros(1, dtype))[0].astype(dtype)

    def prior(self, theta: Theta, size: int, order: Int[Array, ""] | int) -> Prior:
        return prior_of(*self._place(theta), self.log_variance, size, order)

    def hyperparameters(self, theta: Theta) -> dict[str, Float[Array, ""]]:
        """In the record's own units."""
        kernel, log_lam = self._place(theta)
        lam = jnp.exp(log_lam - self.log_variance) if self.tunes_scale else kernel.lam
        values = {"lam": lam} | {name: getattr(kernel, name) for name in ranges(kernel)}
        return {name: jnp.asarray(x, theta.dtype) for name, x in values.items()}
