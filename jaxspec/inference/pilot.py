"""The prediction errors of a low-order model, in which glitches and changes of loudness show.

A high order would not do: it has no errors for its first samples, and spreads each glitch over as
many more. The code runs in NumPy or in JAX.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Inexact

from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.levinson import lattice_stage
from jaxspec.runtime.sharding import alike

POWER = np.float32  # the type of squared errors, which need few digits and much memory
_ORDER = 8
_LOADING_ULPS = 1000.0  # white noise of this power, in units of eps, hides the rounding errors


class Errors(NamedTuple):
    """Squared errors, in units of `variance`. Beside a gap or an end they are of a lower order."""

    forward: Float[Any, "segments N"]  # of predicting each sample from those before it
    backward: Float[Any, "segments N"]  # and from those after it
    variance: Float[Any, ""]  # as a share of the record's


def _stage(_: Any, state: tuple) -> tuple:
    """The backward errors move one sample on at each stage, and wrap round."""
    f, b, whole, ahead, behind, variance = state
    xp = f.__array_namespace__()
    b, behind = (xp.concat([x[:, -1:], x[:, :-1]], axis=1) for x in (b, behind))
    whole = xp.concat([xp.zeros_like(whole[:, :1]), whole[:, 1:] & whole[:, :-1]], axis=1)
    f, b = xp.where(whole, f, 0), xp.where(whole, b, 0)
    # One more window that is uncorrelated keeps k small where gaps leave hardly any.
    extra = 2 * variance + _LOADING_ULPS * xp.finfo(f.dtype).eps * f.size
    k = -2 * (f * b.conj()).sum() / ((abs2(f) + abs2(b)).sum() + extra).astype(f.dtype)
    (f, b), variance = lattice_stage(f, b, k), variance * (1 - abs2(k))
    unit = 1 / variance
    ahead = xp.where(whole, (abs2(f) * unit).astype(POWER), ahead)
    behind = xp.where(whole, (abs2(b) * unit).astype(POWER), behind)
    return f, b, whole, ahead, behind, variance


def errors(y: Inexact[Any, "segments N"], seen: Bool[Any, "segments N"]) -> Errors:
    """Burg's lattice, on a record of unit variance with zeros in its gaps."""
    xp, power, order = y.__array_namespace__(), abs2(y).astype(POWER), min(_ORDER, y.shape[1] // 8)
    state = y, y, seen, power, power, xp.ones((), y.real.dtype)
    if xp is np:
        for m in range(order):
            state = _stage(m, state)
    else:
        state = lax.fori_loop(0, order, _stage, alike(state))
    *_, ahead, behind, variance = state
    return Errors(ahead, xp.roll(behind, -order, axis=1), variance)
