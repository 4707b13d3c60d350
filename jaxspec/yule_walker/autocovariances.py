"""The autocovariances of one record, which are all that the paper's estimator needs of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxspec.burg.recursion import burg_reflection
from jaxspec.inputs.detrending import Scaling
from jaxspec.inputs.gaps import Support
from jaxspec.inputs.preparation import (
    _WINDOWS_FOR_LAGS,
    RecordOptions,
    _unbroken,
    prepare,
    truncated,
)
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import autocovariance_sums
from jaxspec.runtime.status import Code, first_of


class Autocovariances(NamedTuple):
    """All that the paper's estimator needs of a record. No shape here depends on N."""

    lags: Inexact[Array, " n+1"]  # r₀ = 1
    reflection: Inexact[Array, " n"]
    support: Support
    scaling: Scaling


def safe_reflection(lags: Inexact[Array, " n+1"]) -> Inexact[Array, " n"]:
    """Reflection coefficients, set to zero from the order at which rounding takes over."""
    k = levinson.reflection_from_lags(lags.at[0].mul(1 + 4 * float(jnp.finfo(lags.dtype).eps)))
    return jnp.where(jnp.cumsum(~(abs2(k) < 1)) == 0, k, 0)


def from_samples(options: RecordOptions, y: Inexact[Array, "segments N"]) -> Autocovariances:
    """The statistics of one record, pooled over its segments."""
    y, runs, _, _, support, scaling = prepare(options, y, _WINDOWS_FOR_LAGS)
    if options.lags == "biased":
        sums = autocovariance_sums(y, options.order)
        lags = sums / sums[0]
        return Autocovariances(lags, safe_reflection(lags), support, scaling)
    k = truncated(burg_reflection(y, options.order, runs), support.order)
    return Autocovariances(levinson.lags_from_reflection(k), k, support, scaling)


def from_lags(_: None, given: tuple[Inexact[Array, " n+1"], Float[Array, ""]]) -> Autocovariances:
    """The statistics of a record of which the user supplies the lags and the length."""
    lags, length = given
    order, variance, eps = lags.shape[0] - 1, lags[0].real, float(jnp.finfo(lags.dtype).eps)
    relative = lax.stop_gradient(lags / variance.astype(lags.dtype))
    # The slack admits lags that are singular, as those of a sum of sines are.
    slack = levinson.reflection_from_lags(relative.at[0].set(1 + 64 * order * eps))
    definite = (variance > 0) & jnp.all(abs2(slack) < 1) & (jnp.abs(relative[0].imag) < 100 * eps)
    code = first_of(
        (~jnp.all(jnp.isfinite(lags)) | ~jnp.isfinite(length), Code.NON_FINITE),
        (jnp.all(lags == 0), Code.CONSTANT),
        (~definite, Code.INDEFINITE_LAGS),
        (length <= order, Code.TOO_FEW_SAMPLES),
    )
    lags = jnp.where(code == 0, lags, levinson.impulse(order + 1, lags.dtype))
    variance, zero = lags[0].real, jnp.zeros((), lags.dtype)
    lags = (lags / variance.astype(lags.dtype)).at[0].set(1)
    support = _unbroken(1, jnp.where(code == 0, length, order + 1), order, variance.dtype)
    scaling = Scaling(zero, zero, jnp.sqrt(variance), zero.real, code)
    return Autocovariances(lags, safe_reflection(lags), support, scaling)
