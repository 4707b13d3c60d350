"""Taking the lines out of a batch: in one round, or in two if it has gaps, errors or uneven times.

There the search is whitened by a model of the noise, which should hold no line. So a first round,
under a model too blurred to hold one, takes out the lines that the second one's would learn.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxspec.inputs import layout, padding
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.layout import Records
from jaxspec.lines import weighing
from jaxspec.lines.removal import Options, Record, Taken
from jaxspec.lines.search import Search
from jaxspec.lines.sinusoids import GROUP
from jaxspec.lines.stages import without_lines
from jaxspec.lines.weighing import Noise
from jaxspec.model.fit import Fit
from jaxspec.numerics.waves import Times
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.loops import when
from jaxspec.runtime.threads import is_on_host, is_traced


class Removed(NamedTuple):
    rest: Any  # the samples without their lines, or None if plainly none has any
    taken: Taken
    model: Fit | None = None  # of the rest


def _may_be_broken_up(samples: Any) -> bool:
    return not is_on_host(samples) or bool(weighing.is_broken_up(np.asarray(samples)).any())


def _twice(step: Callable[[Noise, Any], tuple[Noise, Removed]], noise: Noise) -> Removed:
    """What the second of two steps gives. Under `jit` they are a loop, so that one is compiled."""
    if is_traced(()):
        return jax.tree.map(lambda x: x[-1], lax.scan(step, noise, np.array([False, True]))[1])
    return step(step(noise, np.False_)[0], np.True_)[1]


def taken_out(
    records: Records,
    count: int,
    order: int,
    detrend: Detrend,
    uneven: bool = False,
    continuum: Callable[[Any], Fit] | None = None,
) -> Removed:
    """Take up to `count` lines out of each record, and fit the `continuum` to what is left.

    With `uneven` the samples lie at their own times, and else on their grid. With those, or with
    errors, the second round's model of the noise is the continuum of the first.
    """
    samples, errors, times = records.samples, records.errors, None
    *batch, segments, length = samples.shape
    span, dtype = padding.standard_length(segments, length), np.finfo(samples.dtype).dtype
    if uneven:
        instants = np.zeros(length)
        instants[records.timing.columns] = records.timing.instants
        span, times = padding.next_rung(int(instants.max()) + 2), Times.uneven(instants, dtype)
    exact = uneven or errors is not None
    if is_padded := not exact and padding.applies(samples):
        samples = padding.padded(samples, records.gaps)
    elif not records.gaps:
        samples = layout.without_false_gaps(samples, False)
    fitted = min(count, (order - 1) // 2)  # a real line takes two of the polynomial's coefficients
    plan = Search(GROUP * max(-(-fitted // GROUP), 1), 2 * span, records.gaps or exact)
    size: dict[str, Any] = {"batch": tuple(batch), "entries": 4 * segments * span}
    options = Options(plan, fitted, count, detrend, has_nan=is_padded or records.gaps)
    each = functools.partial(map_records, **size, cpu_width=1)

    def step(noise: Noise, is_last: Any) -> tuple[Noise, Removed]:
        weighed = each(weighing.weighed, plan.size, (samples, errors, noise), (times, is_last))
        rest, taken = without_lines(options, Record(samples, *weighed), times, size)
        model = continuum(rest) if exact and continuum else None
        if model is not None:
            noise = each(weighing.from_model, None, model)
        elif rest is not None:
            noise = when(~is_last, lambda: each(weighing.from_samples, None, rest), noise)
        return noise, Removed(rest, taken, model)

    if exact or (records.gaps and _may_be_broken_up(samples)):
        rest, taken, model = _twice(step, each(weighing.from_samples, None, samples))
    else:
        rest, taken, model = Removed(*without_lines(options, Record(samples), times, size))
    rest = rest[..., :length] if is_padded and rest is not None else rest
    return Removed(rest, taken, continuum(rest) if continuum and model is None else model)
