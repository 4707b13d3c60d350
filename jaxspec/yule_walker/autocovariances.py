"""The autocovariances of one record, which are all that the paper's estimator needs of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxspec.burg.recursion import burg_reflection
from jaxspec.inputs.detrending import Scaling
from jaxspec.inputs.gaps import Support
from jaxspec.inputs.preparation import WINDOWS_FOR_LAGS, RecordOptions, prepare, unbroken
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import autocovariance_sums
from jaxspec.runtime.status import Code, first_of


class Autocovariances(NamedTuple):
    """All that the paper's estimator needs of a record. No shape here depends on N."""

    values: Inexact[Array, " n+1"]  # r₀ = 1
    reflection: Inexact[Array, " n"]
    support: Support
    scaling: Scaling


def safe_reflection(r: Inexact[Array, " n+1"]) -> Inexact[Array, " n"]:
    """Reflection coefficients, set to zero from the order at which rounding takes over."""
    k = levinson.reflection_from_autocovariances(r.at[0].mul(1 + 4 * float(jnp.finfo(r.dtype).eps)))
    return jnp.where(jnp.cumsum(~(abs2(k) < 1)) == 0, k, 0)


def from_samples(options: RecordOptions, y: Inexact[Array, "segments N"]) -> Autocovariances:
    """The autocovariances of one record, pooled over its segments."""
    y, runs, _, _, support, scaling = prepare(options, y, WINDOWS_FOR_LAGS)
    if options.lags == "biased":
        sums = autocovariance_sums(y, options.order)
        r = sums / sums[0]
        return Autocovariances(r, safe_reflection(r), support, scaling)
    k = levinson.truncated(burg_reflection(y, options.order, runs), support.order)
    return Autocovariances(levinson.autocovariances_from_reflection(k), k, support, scaling)


def from_lags(_: None, given: tuple[Inexact[Array, " n+1"], Float[Array, ""]]) -> Autocovariances:
    """From the user's own autocovariances, and the length of the record behind them."""
    r, length = given
    order, variance, eps = r.shape[0] - 1, r[0].real, float(jnp.finfo(r.dtype).eps)
    relative = lax.stop_gradient(r / variance.astype(r.dtype))
    # The slack admits autocovariances that are singular, as those of a sum of sines are.
    slack = levinson.reflection_from_autocovariances(relative.at[0].set(1 + 64 * order * eps))
    definite = (variance > 0) & jnp.all(abs2(slack) < 1) & (jnp.abs(relative[0].imag) < 100 * eps)
    code = first_of(
        (~jnp.all(jnp.isfinite(r)) | ~jnp.isfinite(length), Code.NON_FINITE),
        (jnp.all(r == 0), Code.CONSTANT),
        (~definite, Code.INDEFINITE_LAGS),
        (length <= order, Code.TOO_FEW_SAMPLES),
    )
    r = jnp.where(code == 0, r, levinson.impulse(order + 1, r.dtype))
    variance, zero = r[0].real, jnp.zeros((), r.dtype)
    r = (r / variance.astype(r.dtype)).at[0].set(1)
    support = unbroken(1, jnp.where(code == 0, length, order + 1), order, variance.dtype)
    scaling = Scaling(zero, zero, jnp.sqrt(variance), zero.real, code)
    return Autocovariances(r, safe_reflection(r), support, scaling)
