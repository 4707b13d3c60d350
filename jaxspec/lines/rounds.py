"""Taking the lines out of a batch: in one round, or in two if it has gaps, errors or uneven times.

There the search is whitened by a model of the noise, which should hold no line. So a first round,
under a model too blurred to hold one, takes out the lines that the second one's would learn.
"""

from collections.abc import Callable
from typing import Any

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
from jaxspec.model.fit import Fit
from jaxspec.numerics.waves import Times
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.threads import is_on_host, is_traced

Size = dict[str, Any]  # of the batch, as `map_records` takes it


def _may_be_broken_up(samples: Any) -> bool:
    return not is_on_host(samples) or bool(weighing.is_broken_up(np.asarray(samples)).any())


def _round(
    options: Options, size: Size, given: tuple, times: Times | None, is_last: Any
) -> tuple[Any, Taken]:
    """`without_lines`, whitened. It is `given` the samples, their errors and the noise's model."""
    shared = times, is_last
    weighed = map_records(weighing.weighed, options.search.size, given, shared, **size, cpu_width=1)
    return without_lines(options, Record(given[0], *weighed), times, size)


def _noise(samples: Any, size: Size) -> weighing.Noise:
    return map_records(weighing.from_samples, None, samples, **size, cpu_width=1)


def _as_loop(static: tuple[Options, tuple], samples: Any) -> tuple[Any, Taken]:
    """Both rounds of a record with gaps, so that a traced program holds the search only once."""
    options, size = static[0], dict(static[1])

    def step(rest: Any, is_last: Any) -> tuple[Any, Taken]:
        return _round(options, size, (samples, None, _noise(rest, size)), None, is_last)

    rest, taken = lax.scan(step, samples, np.array([False, True]))
    return rest, jax.tree.map(lambda x: x[-1], taken)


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
    size: Size = {"batch": tuple(batch), "entries": 4 * segments * span}
    options = Options(plan, fitted, count, detrend, has_nan=is_padded or records.gaps)
    if not exact and not (records.gaps and _may_be_broken_up(samples)):
        rest, taken = without_lines(options, Record(samples), times, size)
    elif not exact and is_traced(samples):
        static = options, tuple(size.items())
        rest, taken = map_records(_as_loop, static, samples, batch=(), entries=1)
    else:
        noise = _noise(samples, size)
        rest = _round(options, size, (samples, errors, noise), times, np.False_)[0]
        if exact and continuum:
            noise = map_records(weighing.from_model, None, continuum(rest), **size, cpu_width=1)
        elif rest is not None:
            noise = _noise(rest, size)
        rest, taken = _round(options, size, (samples, errors, noise), times, np.True_)
    return (rest[..., :length] if is_padded and rest is not None else rest), taken
