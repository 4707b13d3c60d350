"""Errors and warnings for those who get arrays back, and so never see a fit's status."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxspec.burg import orders
from jaxspec.channels.model import ChannelFit
from jaxspec.inputs import checks
from jaxspec.model.fit import Fit
from jaxspec.report import times
from jaxspec.report.findings import listing, places, sentences
from jaxspec.runtime.status import Code, Status, lacks_estimate
from jaxspec.runtime.warning import warn

Label = Callable[[Any], str]  # the name of a record, from its index in the batch


def row(index: Any) -> str:
    index = tuple(map(int, index))
    return f"row {index[0] if len(index) == 1 else index}"


def window(index: Any) -> str:
    return f"window {index[-1]}" + (f" of {row(index[:-1])}" if len(index) > 1 else "")


def _naming(which: np.ndarray, label: Label, remark: str = "") -> str:
    """The start of a note on these records of a batch."""
    return f"{listing(list(map(label, np.argwhere(which))))}{remark}: " if which.ndim else ""


def _failed_channel(model: Fit | ChannelFit, names: Sequence[str]) -> str:
    if not isinstance(model, ChannelFit):
        return ""
    codes = np.asarray(model._posterior.codes).T
    failed = [name for name, code in zip(names, codes, strict=True) if code.any()]
    return f"in {failed[0]}, " if len(failed) == 1 else ""


def check_status(model: Fit | ChannelFit, names: Sequence[str], label: Label, benign: Code) -> None:
    """Raise if no record has an estimate, and warn of every other status but OK and `benign`."""
    codes = np.asarray(model.status.code)
    if not codes.any():
        return
    codes, notes = np.where(codes == benign, Code.OK, codes), []
    fatal = np.all(lacks_estimate(codes))
    for code in np.unique(codes[codes != Code.OK]):
        note = Status(code).message
        if code == Code.ORDER_LOWERED:
            lowest = np.min(np.asarray(model.order_used)[codes == code])
            note = note.replace("(see order_used)", f"from {model.order} (to {lowest} in effect)")
        remark = " (NaN in the result)" if lacks_estimate(code) and not fatal else ""
        notes.append(_naming(codes == code, label, remark) + note)
    if fatal:
        raise ValueError(_failed_channel(model, names) + "\n".join(notes))
    for note in notes:
        warn(note, RuntimeWarning)


def _cap_note(order: int) -> str:
    most = checks.MAX_LATTICE_ORDER
    cause = f"the cap on the order, {order}, limits this fit, and the record holds finer detail"
    if order == most:
        return f"{cause}; decimate the record to see it"
    return f"{cause}; raise order (--order on the command line) towards {most}, or decimate it"


def _order_note(model: Fit | ChannelFit, length: int, asked: int | None, label: Label) -> str:
    """On detail that the cap on the order leaves out."""
    capped = asked in (None, checks.MAX_LATTICE_ORDER) and orders.is_capped(model.order, length)
    if capped and isinstance(model, Fit):
        limited = np.asarray(model.order_limited & (model.order_used == model.order))
        if limited.any():
            return _naming(limited, label) + _cap_note(model.order)
    return ""


def _path_note(model: ChannelFit, asked: int | None, label: Label) -> str:
    """On a path between a pair that lies farther from their main delay than the order reaches."""
    if not (lags := np.asarray(model.lag_beyond)).any():
        return ""
    remedy = "leave order out" if asked else "it takes a longer record, or a lower rate"
    return (
        f"{_naming(lags > 0, label)}the channels are also related {lags.max()} samples from their "
        f"main delay, which is beyond the order {model.order} and so counts as noise; {remedy}"
    )


def _series_label(model: Fit | ChannelFit, names: Sequence[str], label: Label) -> Label:
    """The name of one channel of one record."""
    if not isinstance(model, ChannelFit):
        return label
    return lambda index: names[int(index[-1])] + (f" of {label(index[:-1])}" if model.shape else "")


def check_outliers(model: Fit | ChannelFit, pool: bool, names: Sequence[str], label: Label) -> None:
    """Name the samples that were treated as gaps."""
    if model.outliers is None or not (flags := np.asarray(model.outliers)).any():
        return
    several, name = isinstance(model, ChannelFit), _series_label(model, names, label)
    flags, depth = flags.swapaxes(-2, -3) if several and pool else flags, len(model.shape) + several
    rows = np.argwhere(flags.reshape(*flags.shape[:depth], -1).any(-1))
    named = [f"{name(i)} ({places(flags[tuple(i)])})" for i in rows] if depth else [places(flags)]
    warn(f"taken as outliers, and fitted across: {listing(named)}")


def check_findings(
    model: Fit | ChannelFit,
    length: int,
    asked: int | None,
    names: Sequence[str],
    label: Label,
) -> None:
    """One warning, with a sentence for each finding on the model."""
    said = sentences(model, _series_label(model, names, label))
    if note := _order_note(model, length, asked, label):
        said["correlation"] = note
    if isinstance(model, ChannelFit) and (note := _path_note(model, asked, label)):
        said["path"] = note
    said |= times.hidden(model, model._clock.shown(model.fs))
    if said:
        warn("\n".join(said.values()), RuntimeWarning)
