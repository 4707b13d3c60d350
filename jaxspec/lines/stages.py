"""The programs that take the lines out of a batch: a screen, the search, and the removal."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxspec.inputs import layout
from jaxspec.lines import evidence, search
from jaxspec.lines.evidence import Verdict
from jaxspec.lines.removal import (
    UNDECIDED,
    Options,
    Record,
    Taken,
    as_lines,
    no_lines,
    removed,
    scaled,
)
from jaxspec.lines.search import Search
from jaxspec.lines.sinusoids import Slots
from jaxspec.lines.window import Segments, Window
from jaxspec.model.lines import FittedLines
from jaxspec.numerics.waves import Times
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.loops import when
from jaxspec.runtime.sharding import match_varying
from jaxspec.runtime.threads import is_concrete, runs_on_host


def _screened(options: Options, record: Record, times: Times | None) -> tuple[Array, Taken]:
    """Whether the search would find any candidate; and the lines of a record that has none."""
    y, _, window, peak = scaled(options, lax.stop_gradient(record), times)
    found = search.has_candidates(options.search, y, window)
    found = found if record.wanted is None else found & record.wanted
    return found, match_varying(no_lines(options.slots, peak.dtype), found)


class _Searched(NamedTuple):
    cost: Int[Array, ""]  # a rank by the work that is left, and zero if there is none
    slots: Slots
    residual: Segments
    verdict: Verdict


def _searched(options: Options, given: tuple[Array, Record], times: Times | None) -> _Searched:
    """It has no derivative, so that a gradient need not search again."""
    needed, record = lax.stop_gradient(given)

    def work() -> _Searched:
        y, _, window, _ = scaled(options, record, times)
        found = search.search(options.search, y, window, needed)
        verdict = evidence.judge(found, window, options.search.size)
        has_lines = jnp.any(verdict.probability > UNDECIDED[0]).astype(jnp.int32)
        cost = 1 + found.slots.groups + options.search.slots * has_lines
        return _Searched(cost, found.slots, found.residual, verdict)

    samples = record[0]
    slots = Slots.empty(options.search.slots, len(samples), samples.real.dtype)
    nothing = _Searched(jnp.int32(0), slots, jnp.zeros_like(samples), Verdict(*[slots.shift] * 2))
    return when(needed, work, nothing)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_function(
    plan: Search, found: _Searched, y: Segments, window: Window
) -> tuple[Slots, Verdict]:
    """The candidates and their verdict, with derivatives in the record and the window."""
    return found.slots, found.verdict


@_as_function.defjvp
def _as_function_jvp(plan: Search, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    _, slots, residual, _ = lax.stop_gradient(primals[0])

    def judged(y: Segments, window: Window) -> tuple[Slots, Verdict]:
        found = search.as_function(plan, slots, residual, y, window)
        return found.slots, evidence.judge(found, window, plan.size)

    return jax.jvp(judged, primals[1:], tangents[1:])


def _take_out(
    options: Options, given: tuple[_Searched, Record], times: Times | None
) -> tuple[Segments, Taken]:
    """The waveform to take out of a record; and its lines, the strongest first."""
    found, (samples, *_) = given

    def work() -> tuple[Segments, Taken]:
        record = y, _, window, peak = scaled(options, given[1], times)
        slots, verdict = _as_function(options.search, found, y, window)
        real = not jnp.iscomplexobj(y)
        if options.most < options.search.slots:
            heights = verdict.probability * slots.ordinates(window, real)
            weakest = jnp.argsort(-lax.stop_gradient(heights))[options.most :]
            verdict = verdict._replace(probability=verdict.probability.at[weakest].set(0))
        none = no_lines(0, peak.dtype)._replace(lines=as_lines(slots, verdict, window, real))
        wave, (lines, *rest) = when(
            jnp.any(verdict.probability > UNDECIDED[0]),
            lambda: removed(options, record, slots, found.residual, verdict),
            (jnp.zeros_like(y), none),
        )
        keys = jnp.where(lines.power > 0, -lines.amplitude, 1 / (1 + lines.strength))
        rank = jnp.argsort(lax.stop_gradient(keys))[: options.most]
        lines = lines._replace(amplitude=peak * lines.amplitude, power=peak * (peak * lines.power))
        columns = jnp.pad(jnp.stack(lines[:7])[:, rank], ((0, 1), (0, options.slots - len(rank))))
        return peak.astype(y.dtype) * wave, Taken(FittedLines(*columns), *rest)

    nothing = jnp.zeros_like(samples), no_lines(options.slots, samples.real.dtype)
    return when(found.cost > 0, work, nothing)


def _in_one_program(options: Options, given: tuple, times: Times | None) -> tuple[Segments, Taken]:
    return _take_out(options, (_searched(options, given, times), given[1]), times)


def without_lines(
    options: Options, record: Record, times: Times | None, size: dict[str, Any]
) -> tuple[Any, Taken]:
    """The samples without their lines, or None if plainly none has any; and the lines."""
    needed, nothing = map_records(_screened, options, record, (times,), **size)
    if is_concrete(needed) and not np.any(jax.device_get(needed)):  # then no search is compiled
        return None, nothing
    # Taken singly on the CPU, a record pays only for its own lines, in time and in memory.
    each = functools.partial(map_records, static=options, shared=(times,), **size, cpu_width=1)
    if runs_on_host(record):
        wave, taken = each(_in_one_program, records=(needed, record))
    else:  # in groups by cost, of which those with no lines skip their removal
        found = each(_searched, records=(needed, record))
        wave, taken = each(_take_out, records=(found, record), ranked=True, weight=8)
    if is_concrete(needed) and not np.any(jax.device_get(taken.lines.power)):
        return None, taken
    return layout.less(record.samples, wave), taken
