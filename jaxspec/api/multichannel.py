"""`fit_channels`: checking its options, and laying out its records."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike

from jaxspec.burg import orders
from jaxspec.channels import delays, record
from jaxspec.channels import fit as channels_fit
from jaxspec.channels.model import ChannelFit
from jaxspec.incomplete.fit import without_outliers
from jaxspec.inference.batches import checked
from jaxspec.inputs import checks, labels, layout
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.clock import Unit
from jaxspec.inputs.layout import Records
from jaxspec.inputs.preparation import RecordOptions


def _check_channels(shape: tuple[int, ...], pool: Any) -> None:
    if len(shape) < 2 + bool(pool) or not 2 <= shape[-2] <= record.MAX_CHANNELS:
        layout = "(..., trials, channels, N)" if pool else "(..., channels, N)"
        hint = "; if time runs down the columns, transpose it" * (
            len(shape) > 1 and shape[-2] > shape[-1]
        )
        raise ValueError(
            f"y must be shaped {layout} with 2 to {record.MAX_CHANNELS} channels, not {shape}{hint}"
        )


def _records(y: Any, pool: Any, missing: Any, times: Any, unit: Any) -> Records:
    """Samples shaped (..., channels, segments, N)."""
    if pool and isinstance(y, list | tuple):
        y = [checks.real(checks.inexact(x, "a trial"), "a trial") for x in y]
        if len({x.shape for x in y}) > 1:
            _check_channels((len(y), *y[0].shape), pool)
            return layout.ragged(y, missing, times, y[0].shape[-2:-1])
    samples = checks.real(checks.inexact(y, "y"), "y")
    _check_channels(samples.shape, pool)
    return layout.segments(samples.swapaxes(-2, -3) if pool else y, pool, missing, times, unit)


def fit_records(
    records: Records,
    names: tuple[str, ...] = (),
    *,
    order: Any,
    detrend: Any,
    outliers: Any,
    align: bool = False,
) -> ChannelFit:
    """`fit_channels`, on records that are already laid out.

    With `align`, a long delay between a pair of NumPy channels is taken out first, and the default
    order rises to hold a further path between them.
    """
    records.check_on_grid("a fit of several channels", "psd takes each channel alone")
    channels, segments, length = records.samples.shape[-3:]
    sizes, may_rise = (channels, records.total, segments, length), align and order is None
    if order is None:
        order = record.default_order(*sizes)
        expected = min(order, max(1, orders.default_order(records.total, length) // channels))
    else:
        why = f" for {channels} channels (the limit: order times channels is {record.MAX_STATE})"
        order = checks.integer("order", order, 1, record.MAX_STATE // channels, why)
        expected = order = checks.order(order, length, lattice=True)
    detrend = checks.detrend(detrend)
    records, fields = without_outliers(records, detrend, outliers)
    if records.pool and "outliers" in fields:
        fields["outliers"] = fields["outliers"].swapaxes(-2, -3)
    options = RecordOptions(order, "burg", detrend, layout.has_gaps(records), expected)
    shifted = records
    if align and (found := delays.find(np.asarray(records.samples), order)).any():
        shifted = records._replace(samples=delays.aligned(np.asarray(records.samples), found))
        fields["_delay"] = found
    options = options._replace(gaps=options.gaps or "_delay" in fields)
    model, highest = channels_fit.fit(options, shifted), record.highest_order(*sizes)
    while may_rise and (needed := delays.order_for(model.lag_beyond, highest)) > model.order:
        model = channels_fit.fit(options._replace(order=needed), shifted)
    return checked(model, records, detrend, _names=names, **fields)


def fit_channels(
    y: ArrayLike | Sequence,
    *,
    order: int | None = None,
    detrend: Detrend = "constant",
    missing: Literal["raise", "gaps"] = "raise",
    pool: bool = False,
    outliers: Literal["keep", "gaps"] = "keep",
    times: Any = None,
    unit: Unit | None = None,
) -> ChannelFit:
    """Fit a stable vector AR model of high order to several channels, with nothing to tune.

    It shrinks a lattice of matrix reflection coefficients, under the priors that `fit` uses for one
    channel. It works under `jit`, `vmap`, `grad` and `jvp`, in JAX's precision. Wrong shapes and
    options raise; bad data sets the record's `status`.

    Args:
        y: Real records of 2 to 64 channels, shaped (..., channels, N). Leading axes are a batch.
            Labelled channels must share an index, and lend their names to summaries and plots.
        order: n. By default N / (4 · channels) or a little more, up to 2,048 / channels. It can be
            at most 8,192 / channels.
        missing: With "gaps", a time at which any channel is NaN or masked is a gap.
        pool: Fit one model to all trials: y is (..., trials, channels, N), or a list of them.

    The other options are those of `fit`, for each channel. Times must lie on a grid.

    Examples:
        >>> import jaxspec, numpy as np
        >>> x, noise = np.random.default_rng(0).standard_normal((2, 500))
        >>> model = jaxspec.fit_channels([x, np.roll(x, 3) + noise])
        >>> (model.granger(0.1) > 0.1).tolist()  # the first drives the second
        [[False, False], [True, False]]
    """
    records = _records(y, pool, missing, times, unit)
    labels.check_channels(y, times is not None)
    return fit_records(records, labels.names(y), order=order, detrend=detrend, outliers=outliers)
