"""The lines of a short record against a few poles, by the evidence of the whole record.

A line is first judged by the ordinates around it. In a short record those are too few to show that
it is the top of a narrow resonance, or of the ripple of an echo. An AR model of low order shows
that, since it predicts as well with the lines left in as with them taken out.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxspec.burg.recursion import burg_reflection
from jaxspec.inputs import gaps
from jaxspec.inputs.detrending import remove_trend
from jaxspec.inputs.padding import standard_length
from jaxspec.lines.window import Segments
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2, smooth_step

LONGEST = 2048  # samples of a segment; in a longer one the pilot changes too little for its time
_ORDER = 32
_LAGS_IN_USE = 2.0  # lag m is not zero with the prior odds of this over m
# The weight of the lines rises over these log odds. They favour lines, which have passed a test.
LOG_ODDS = -4.0, -1.0


def _log_evidence(y: Segments, seen: Bool[Array, "segments N"]) -> Float[Array, ""]:
    """Each reflection coefficient is zero or else free, by Laplace's method."""
    order, runs = min(_ORDER, standard_length(*y.shape) // 4), gaps.run_lengths(seen)
    y = jnp.where(seen, remove_trend(y, seen.astype(y.dtype), "constant")[0], 0)
    energy, parts = jnp.sum(abs2(y)), 2 if jnp.iscomplexobj(y) else 1
    windows = gaps.whole_windows(runs, order).astype(energy.dtype)
    gains = -windows[1:] * jnp.diff(levinson.log_errors(burg_reflection(y, order, runs)))
    odds = np.log(_LAGS_IN_USE / np.arange(1, order + 1)).astype(energy.dtype)
    odds += parts / 2 * (gains - jnp.log1p(windows[1:] / 4))
    misfit = windows[0] * jnp.log(energy + jnp.finfo(energy.dtype).tiny)
    return jnp.sum(jax.nn.softplus(odds)) - parts / 2 * misfit


def weight(
    y: Segments, rest: Segments, seen: Bool[Array, "segments N"], penalty: Float[Array, ""]
) -> Float[Array, ""]:
    """That of the lines, which leave the `rest` of y at this `penalty` for their parameters."""
    whole, apart = jax.vmap(_log_evidence, (0, None))(jnp.stack([y, rest]), seen)
    return smooth_step(apart - penalty - whole, *LOG_ODDS)
