"""What competes for a record: kernels, each at an order and with a penalty on its objective."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.yule_walker.kernels import DI, Boosted
from jaxspec.yule_walker.reparameterization import Reparameterization

AUTO_KERNELS = (DI, Boosted)
# The penalty of each tuned hyperparameter beyond λ, in nats. Akaike's penalty is 1, and it lets
# noise buy a richer kernel too often; Schwarz's is ½ log N, about 3, and it loses real gains.
_PENALTY = 2.0
_CUT_OFF_BONUS = 1.0  # of the cut-off, in nats
_NEAR_FULL_ORDER = 0.75  # a cut-off past this share of the order has had little room to choose


class Candidate(eqx.Module):
    """A kernel at one order. It holds the kernel's index, so that compiled code is shared."""

    kernel: int = eqx.field(static=True)
    order: Int[Array, ""]
    penalty: Float[Array, ""] | float
    order_limited: Bool[Array, ""] | bool = (
        False  # whether it wants a higher order, whatever its fit
    )


# From the kernels, the highest order that the gaps allow, and BIC's order.
Rule = Callable[
    [tuple[Reparameterization, ...], Int[Array, ""], Int[Array, ""]], tuple[Candidate, ...]
]


def as_given(
    reparams: tuple[Reparameterization, ...], order: Array, _: Array
) -> tuple[Candidate, ...]:
    """Each kernel at the full order."""
    return tuple(Candidate(i, order, _PENALTY * len(x.free)) for i, x in enumerate(reparams))


def automatic(
    reparams: tuple[Reparameterization, ...], order: Array, low: Array
) -> tuple[Candidate, ...]:
    """The candidates of kernel="auto": DI, the boosted resonant kernel, and DI at BIC's order."""
    di, boosted = map(AUTO_KERNELS.index, (DI, Boosted))
    # The cut-off pays for its order p as under a prior that falls like 1 / (1 + p).
    penalty = jnp.log1p(low.astype(reparams[di].log_variance.dtype)) - _CUT_OFF_BONUS
    order_limited = low.astype(penalty.dtype) > _NEAR_FULL_ORDER * order.astype(penalty.dtype)
    return (
        Candidate(di, order, _PENALTY * len(reparams[di].free)),
        # The boost is free, as it only unties b₀ from the rest.
        Candidate(boosted, order, _PENALTY * len(set(reparams[boosted].free) - {"boost"})),
        Candidate(di, low, penalty, order_limited),
    )
