"""Taking the lines out of a batch: in one round, or in two if it has gaps, errors or uneven times.

There the search is whitened by a model of the noise, which should hold no line. So a first round,
under a model too blurred to hold one, takes out the lines that the second one's would learn.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxspec.inputs import layout, padding
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.layout import Records
from jaxspec.lines import weighing
from jaxspec.lines.removal import Options, Record, Taken
from jaxspec.lines.search import Search
from jaxspec.lines.sinusoids import GROUP
from jaxspec.lines.stages import without_lines
from jaxspec.model.fit import Fit
from jaxspec.numerics.waves import Times
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.threads import is_on_host


def _may_be_broken_up(samples: Any) -> bool:
    return not is_on_host(samples) or bool(weighing.is_broken_up(np.asarray(samples)).any())


def taken_out(
    records: Records,
    count: int,
    order: int,
    detrend: Detrend,
    uneven: bool = False,
    continuum: Callable[[Any], Fit] | None = None,
) -> tuple[Any, Taken]:
    """The samples without up to `count` lines each, or None if plainly none has any; and the lines.

    With `uneven` the samples lie at their own times, and else on their grid. With those, or with
    errors, the noise is modelled by the `continuum` of what this returns after the first round.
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

    def whitened(noise: weighing.Noise, is_last: bool) -> Record:
        shared = times, np.asarray(is_last)
        return Record(samples, *each(weighing.weighed, plan.size, (samples, errors, noise), shared))

    record = Record(samples)
    if exact or (records.gaps and _may_be_broken_up(samples)):
        noise = each(weighing.from_samples, None, samples)
        rest = without_lines(options, whitened(noise, is_last=False), times, size)[0]
        if exact and continuum:
            noise = each(weighing.from_model, None, continuum(rest))
        elif rest is not None:
            noise = each(weighing.from_samples, None, rest)
        record = whitened(noise, is_last=True)
    rest, taken = without_lines(options, record, times, size)
    return (rest[..., :length] if is_padded and rest is not None else rest), taken
