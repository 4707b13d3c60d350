"""The default as a continuum plus lines: take the lines out, fit the rest, and put them back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jaxspec.inputs import checks
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.layout import Records
from jaxspec.lines.removal import Taken
from jaxspec.lines.rounds import taken_out
from jaxspec.model.fit import Fit
from jaxspec.model.lines import FittedLines
from jaxspec.numerics.added_lines import with_lines
from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.failures import guard_gradient, nan_if_failed
from jaxspec.runtime.status import Code, Status, first_of, lacks_estimate

_MAX_LINES, _MAX_BY_DEFAULT = 4096, 512
_MAX_SPAN = 2**22  # steps, of a record off a grid; its periodogram has eight cells for each
_MAX_NOISE = 0.01  # from rounding in float32, as a share of the continuum


def slots(lines: Any, order: int) -> int:
    """The most lines of a fit, from its option."""
    if lines is None:
        return min(order // 2, _MAX_BY_DEFAULT)
    return checks.integer("lines", lines, 0, _MAX_LINES)


def _is_lost_in_rounding(b: Inexact[Array, " n+1"], lines: FittedLines, offset: Array) -> Array:
    """Whether the lines leave the range of the type, or in float32 hide the continuum."""
    info, peak = jnp.finfo(b.dtype), jnp.sum(lines.amplitude)
    lost = ~(jnp.sum(lines.power) < info.max * 1e-4)
    if info.bits == 64:
        return lost
    noise = jnp.sum(abs2(b * (2 * info.eps * (peak + jnp.abs(offset))).astype(b.dtype)))
    return lost | ((peak > 0) & (noise > _MAX_NOISE))


def _put_back(_: None, record: tuple[dict[str, Any], Taken]) -> dict[str, Any]:
    """From some fields of the continuum to those that the lines change."""
    own, (lines, gain, penalty) = record
    failed = lacks_estimate(code := own["status"].code)
    lines = jax.tree.map(lambda x: guard_gradient(code, jnp.where(failed, 0, x)), lines)
    b: Array = own["b"]
    continuum = jnp.where(failed, 1, b) * lax.rsqrt(gain).astype(b.dtype)
    b, unheld = with_lines(continuum, lines.frequency, lines.power)
    lost = _is_lost_in_rounding(*lax.stop_gradient((continuum, lines, own["offset"])))
    code = first_of((code > Code.ORDER_LOWERED.value, code), (lost, Code.IMPRECISE), (True, code))
    return {
        "b": nan_if_failed(code, b),
        "status": Status(code),
        "objective": own["objective"] + penalty,
        "order_used": jnp.where(jnp.any(lines.power > 0), len(b) - 1, own["order_used"]),
        "_lines": lines._replace(unheld=unheld, continuum=nan_if_failed(code, continuum)),
    }


def around(
    continuum: Callable[[Records], Fit],
    records: Records,
    count: int,
    order: int,
    detrend: Detrend,
    uneven: bool = False,
) -> Fit:
    """The `continuum` of the records without up to `count` lines, with those put back."""
    if not count or (uneven and records.timing.instants[-1] > _MAX_SPAN):
        return continuum(records)
    whole = functools.cache(lambda: continuum(records))

    def fitted(rest: Any) -> Fit:
        return whole() if rest is None else continuum(records._replace(samples=rest))

    rest, taken, model = taken_out(records, count, order, detrend, uneven, fitted)
    assert model is not None
    if rest is None:
        return dataclasses.replace(model, _lines=taken.lines._replace(continuum=model.b))
    own = {x: getattr(model, x) for x in ("b", "status", "offset", "objective", "order_used")}
    changed = map_records(_put_back, None, (own, taken), batch=model.shape, entries=16 * order)
    return dataclasses.replace(model, **changed)
