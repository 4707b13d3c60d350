"""The prediction errors of a low-order model, in which glitches and changes of loudness show.

A high order would not do: it has no errors for its first samples, and spreads each glitch over as
many more. The code runs in NumPy or in JAX.
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Inexact

from jaxspec.numerics.elementwise import abs2

_ORDER = 8
_LOADING_ULPS = 1000.0  # white noise of this power, in units of eps, hides the rounding errors


class Errors(NamedTuple):
    """Squared errors, in units of `variance`. Beside a gap or an end they are of a lower order."""

    forward: Float[Any, "segments N"]  # of predicting each sample from those before it
    backward: Float[Any, "segments N"]  # and from those after it
    variance: Float[Any, ""]  # as a share of the record's


def errors(y: Inexact[Any, "segments N"], seen: Bool[Any, "segments N"]) -> Errors:
    """Burg's lattice, on a record of unit variance with zeros in its gaps."""
    xp = y.__array_namespace__()
    f, b, whole, ahead = y, y, seen, abs2(y)
    behind, variance = ahead, xp.ones((), ahead.dtype)
    loading = _LOADING_ULPS * xp.finfo(ahead.dtype).eps
    for m in range(1, min(_ORDER, y.shape[1] // 8) + 1):
        whole = whole[:, 1:] & whole[:, :-1]
        f, b = xp.where(whole, f[:, 1:], 0), xp.where(whole, b[:, :-1], 0)
        # A few more windows that are uncorrelated keep k small where gaps leave hardly any.
        power = (abs2(f) + abs2(b)).sum() + 2 * variance + loading * y.size
        k = -2 * (f * b.conj()).sum() / power.astype(y.dtype)
        f, b, variance = f + k * b, b + k.conj() * f, variance * (1 - abs2(k))
        ahead = xp.concat([ahead[:, :m], xp.where(whole, abs2(f) / variance, ahead[:, m:])], axis=1)
        behind = xp.concat(
            [xp.where(whole, abs2(b) / variance, behind[:, :-m]), behind[:, -m:]], axis=1
        )
    return Errors(ahead, behind, variance)
