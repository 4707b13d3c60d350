"""The lines of a short record against a few poles, by the evidence of the whole record.

A line is first judged by the ordinates around it. In a short record those are too few to show that
it is the top of a narrow resonance, or of the ripple of an echo. An AR model of low order shows
that, since it predicts as well with the lines left in as with them taken out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspec.burg.recursion import burg_reflection
from jaxspec.inputs import gaps
from jaxspec.inputs.detrending import remove_trend
from jaxspec.inputs.padding import standard_length
from jaxspec.lines.window import Segments
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2, smooth_step
from jaxspec.numerics.waves import response_at

LONGEST = 2048  # samples of a segment; in a longer one the pilot changes too little for its time
_ORDER = 32
_LAGS_IN_USE = 2.0  # lag m is not zero with the prior odds of this over m
# The weight of the lines rises over these log odds. They favour lines, which have passed a test.
LOG_ODDS = -4.0, -1.0
# A low order cannot reach the floor of a deep valley, so a line there gains nothing, and must pay
# nothing. That holds over these log ratios: of the variance to the model's density, and of that
# density to the floor.
_VALLEY, _BLIND = (5.0, 7.0), (2.5, 3.5)


class _Model(NamedTuple):
    log_evidence: Float[Array, ""]
    log_variance: Float[Array, ""]
    log_density: Float[Array, " K"]
    coverage: Float[Array, ""]  # the share of its windows that gaps leave whole


def _fitted(y: Segments, weights: Float[Array, "segments N"], freqs: Float[Array, " K"]) -> _Model:
    """Each reflection coefficient is zero or else free.

    The mean is taken under the weights, since the plain one would put a line in a deep valley.
    """
    seen = weights > 0
    order, runs = min(_ORDER, standard_length(*y.shape) // 4), gaps.run_lengths(seen)
    y = jnp.where(seen, remove_trend(y, weights.astype(y.dtype), "constant")[0], 0)
    energy, parts = jnp.sum(abs2(y)), 2 if jnp.iscomplexobj(y) else 1
    windows = gaps.whole_windows(runs, order).astype(energy.dtype)
    log_errors = levinson.log_errors(k := burg_reflection(y, order, runs))
    gains = -windows[1:] * jnp.diff(log_errors)
    odds = np.log(_LAGS_IN_USE / np.arange(1, order + 1)).astype(energy.dtype)
    odds += parts / 2 * (gains - jnp.log1p(windows[1:] / 4))  # by Laplace's method
    log_power = jnp.log(energy / jnp.maximum(windows[0], 1) + jnp.finfo(energy.dtype).tiny)
    response = response_at(levinson.polynomial_from_reflection(k), freqs)
    log_gain = log_errors[-1] - jnp.log(abs2(response) + jnp.finfo(energy.dtype).eps ** 2)
    log_evidence = jnp.sum(jax.nn.softplus(odds)) - parts / 2 * windows[0] * log_power
    unbroken = jnp.sum(gaps.whole_windows(jnp.cumsum(seen, 1, jnp.int32) * seen, order)[1:])
    coverage = jnp.sum(windows[1:]) / jnp.maximum(unbroken, 1).astype(energy.dtype)
    return _Model(log_evidence, log_power, log_power + log_gain, coverage)


def weight(
    y: Segments,
    rest: Segments,
    weights: Float[Array, "segments N"],
    lines: tuple[Float[Array, " K"], ...],
) -> Float[Array, ""]:
    """That of the lines, which leave the `rest` of y.

    `lines` holds their frequencies, the density beneath each, and the penalty for its parameters.
    Gaps hide a part of what the lines gain, so only as much of that penalty is paid.
    """
    freqs, floor, penalties = lines
    both = jax.vmap(_fitted, (0, None, None))(jnp.stack([y, rest]), weights, freqs)
    whole, apart = (_Model(*x) for x in zip(*both, strict=True))
    blind = smooth_step(whole.log_variance - whole.log_density, *_VALLEY)
    blind *= smooth_step(apart.log_density - jnp.log(floor), *_BLIND)
    gain = apart.log_evidence - whole.log_evidence
    return smooth_step(gain - whole.coverage * jnp.sum((1 - blind) * penalties), *LOG_ODDS)
