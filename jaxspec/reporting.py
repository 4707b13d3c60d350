"""Errors and warnings for those who get arrays back, and so never see a fit's status."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxspec.core import checks
from jaxspec.core.batching import map_records
from jaxspec.core.checks import Detrend
from jaxspec.core.status import Code, Status, lacks_estimate
from jaxspec.core.warning import warn
from jaxspec.model.base import Model
from jaxspec.model.channel_views import beyond_note
from jaxspec.model.channels import ChannelFit
from jaxspec.model.summary import listing, places
from jaxspec.model.tuned import Fit
from jaxspec.records import orders, outliers
from jaxspec.records.given import Given, as_given

_DOMINANT = 1.5  # the factor by which outliers must raise the prediction error
_FEW = 0.05  # the most outliers, as a share of the samples, that count as a few


def row(index: Any) -> str:
    index = tuple(map(int, index))
    return f"row {index[0] if len(index) == 1 else index}"


def window(index: Any) -> str:
    return f"window {index[-1]}" + (f" of {row(index[:-1])}" if len(index) > 1 else "")


def _naming(which: np.ndarray, label: Callable[[Any], str], remark: str = "") -> str:
    """The start of a note on these records of a batch."""
    return f"{listing(list(map(label, np.argwhere(which))))}{remark}: " if which.ndim else ""


def _cap_note(order: int) -> str:
    most = checks.MAX_LATTICE_ORDER
    cause = f"the cap on the order, {order}, limits this fit, and the record holds finer detail"
    if order == most:
        return f"{cause}; decimate the record to see it"
    return f"{cause}; raise order (--order on the command line) towards {most}, or decimate it"


def _samples(taken: np.ndarray, depth: int, label: Callable[[Any], str]) -> str:
    """The flagged samples of the first few records that have any."""
    if not depth:
        return places(taken)
    rows = np.argwhere(taken.reshape(*taken.shape[:depth], -1).any(-1))
    return listing([f"{label(index)} ({places(taken[tuple(index)])})" for index in rows])


def _status_notes(model: Model, label: Callable[[Any], str], expected: Code) -> list[str]:
    """Raise if no record has an estimate. The status `expected` is passed over."""
    codes = np.asarray(model.status.code)
    if not codes.any():
        return []
    codes, notes = np.where(codes == expected, Code.OK, codes), []
    for code in np.unique(codes[codes != Code.OK]):
        note = Status(code).message
        if code == Code.ORDER_LOWERED:
            lowest = np.min(np.asarray(model.order_used)[codes == code])
            note = note.replace("(see order_used)", f"from {model.order} (to {lowest} in effect)")
        blank = " (NaN in the result)" if lacks_estimate(code) else ""
        notes.append(_naming(codes == code, label, blank) + note)
    if codes.size and np.all(lacks_estimate(codes)):
        raise ValueError("\n".join(notes).replace(" (NaN in the result)", ""))
    return notes


def report_pairs(model: ChannelFit, names: Sequence[str] = "xy") -> None:
    """`report`, for pairs of channels. Spectra and coherence hold even for dependent ones."""
    codes = np.asarray(model._basis.codes)
    guilty = [name for name, code in zip(names, codes.T, strict=True) if code.any()]
    where = f"in {guilty[0]}, " if len(guilty) == 1 else ""
    try:
        notes = _status_notes(model, row, Code.DEPENDENT)
    except ValueError as error:
        raise ValueError(f"{where}{error}") from None
    if (lags := np.asarray(model.lag_beyond)).any():
        order = np.asarray(model.order_used).flat[np.argmax(lags)]
        notes.append(_naming(lags > 0, row) + beyond_note(int(lags.max()), int(order)))
    for note in notes:
        warn(note, RuntimeWarning)
    if model.outliers is not None and (count := int(np.sum(model.outliers))):
        warn(f"samples taken as outliers, and fitted across: {count}")


def report(
    model: Fit,
    length: int,
    order: int | None,
    label: Callable[[Any], str] = row,
    expected: Code = Code.OK,
) -> None:
    """Raise if no record has an estimate. Warn of any other status, a limiting cap, and outliers.

    `length` is that of a record, and `order` is the one that was asked for, if any. The status
    `expected` is passed over.
    """
    notes = _status_notes(model, label, expected)
    if order in (None, checks.MAX_LATTICE_ORDER) and orders.is_capped(model.order, length):
        limited = np.asarray(model.order_limited & (model.order_used == model.order))
        notes += [_naming(limited, label) + _cap_note(model.order)] * bool(limited.any())
    for note in notes:
        warn(note, RuntimeWarning)
    if model.outliers is not None and (taken := np.asarray(model.outliers)).any():
        note = f"taken as outliers, and fitted across: {_samples(taken, len(model.shape), label)}"
        warn(note)


def report_dominant(model: Fit, given: Given, detrend: Detrend) -> None:
    """Warn of records in which a few samples, which were kept, set much of the spectrum."""
    if model.outliers is not None:
        return
    rows = given.samples.reshape(-1, *given.samples.shape[-2:])
    seen = ~np.isnan(rows)
    y = np.where(seen, rows, 0)
    if detrend == "linear":
        y = y - seen * np.asarray(model.slope).reshape(-1, 1, 1) * np.arange(rows.shape[-1])
    if detrend:
        y -= seen * (y.sum(-1, keepdims=True) / np.count_nonzero(seen, -1, keepdims=True).clip(1))
    with np.errstate(all="ignore"):
        suspects = outliers.suspect(np.asarray(model.b).reshape(len(y), -1), y)
    if not suspects.any():
        return
    taken, excess = np.zeros(rows.shape, bool), 0.0
    with jax.enable_x64(True):
        for i in np.flatnonzero(suspects):
            found = map_records(outliers.find, detrend, rows[i], batch=(), entries=rows[i].size)
            few = np.sum(found.taken) <= max(1, _FEW * seen[i].sum())
            if few and found.log_excess > np.log(_DOMINANT):
                taken[i], excess = found.taken, max(excess, float(found.log_excess))
    if taken.any():
        taken = as_given(given, taken.reshape(given.samples.shape))
        which = _samples(taken, len(model.shape), row)
        warn(
            f"a few samples dominate the fit, and raise the spectrum by about "
            f"{10 * excess / np.log(10):.0f} dB: {which}; if they are glitches, pass "
            'outliers="gaps" (--outliers on the command line)',
            RuntimeWarning,
        )
