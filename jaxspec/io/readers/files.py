"""From a file or standard input to its records. The first bytes decide the format."""

import contextlib
import os
import stat
import sys
import zipfile
from collections.abc import Callable
from typing import IO, NamedTuple

import numpy as np

from jaxspec.io.readers import (
    arrays,
    audio,
    clocks,
    columns,
    edf,
    fills,
    foreign,
    months,
    packing,
    sheets,
    text,
    timing,
)
from jaxspec.io.readers.table import Options, Table, check_count, check_size


class Records(NamedTuple):
    names: list[str]  # empty where the file gives none
    samples: list[np.ndarray]
    rate: float | None  # in hertz, if the format states one
    timing: timing.Timing
    errors: np.ndarray | None = None


def _opened(path: str, stack: contextlib.ExitStack) -> IO[bytes]:
    """A stream that can be read twice."""
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("nothing is piped in; name a file")
    stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
    if path == "-" or not stat.S_ISREG((info := os.fstat(stream.fileno())).st_mode):
        return packing.stored(packing.blocks(stream), stack, "it is")
    check_size(info.st_size)
    return stream


def _archive(stream: IO[bytes], options: Options) -> Table:
    members = packing.members(archive := zipfile.ZipFile(stream))
    check_size(sum(x.file_size for x in members), "unpacked, it is")
    names = [x.filename for x in members]
    if all(name.endswith(".npy") for name in names):
        return arrays.npz(archive, names, options)
    if not {"[Content_Types].xml", "mimetype"} & set(names):
        raise ValueError(f"it is a zip archive of {len(names)} files; unpack it, and name one")
    return sheets.read(stream, options)


_FORMATS = {
    packing.ZIP: _archive,
    rb"\xd0\xcf\x11\xe0": sheets.read,
    rb"\x93NUMPY": arrays.npy,
    arrays.MAT: arrays.mat,
    rb"RIFF|RIFX|RF64": audio.wav,
    rb"fLaC[\0\x80]|OggS\0|FORM....AIF": audio.sound,
    rb"(0 {7}|\xffBIOSEMI).{160}.{2}\..{2}\..{4}\.": edf.read,
}


def _table(stream: IO[bytes], options: Options, tell: Callable) -> Table:
    foreign.refuse(stream)
    reader = next((x for pattern, x in _FORMATS.items() if packing.starts(stream, pattern)), None)
    if options.sheet is not None and reader not in (_archive, sheets.read):
        raise ValueError("it is no workbook, so leave out --sheet")
    return reader(stream, options) if reader else text.read(stream, options, tell)


def read(path: str, options: Options, tell: Callable[[float], None] = lambda _: None) -> Records:
    """The records in a file, or on standard input if `path` is "-".

    `tell` is given the share of a text that has been read.
    """
    with contextlib.ExitStack() as stack:
        table = _table(packing.unpacked(_opened(path, stack), stack), options, tell)
        table = months.as_one_record(table) if options.columns == 1 else table
        time, errors = (
            None if x is None else columns.named(table.columns, x)
            for x in (options.time, options.errors)
        )
        chosen = columns.choose(table.columns, options.columns, time, errors)
        if errors in (*chosen, time) and errors is not None:
            raise ValueError("--errors names the column of the samples, or of their times")
        count, chosen = len(chosen), chosen + ([] if errors is None else [errors])
        groups = clocks.find(table.columns, chosen, time)
        loaded = table.load(chosen, [i for group in groups for i in group])
    samples, kept = [loaded.samples[i] for i in chosen], [table.columns[i] for i in chosen]
    check_count(len(samples[0]))
    if len({(len(x), column.rate) for x, column in zip(samples, kept, strict=True)}) > 1:
        raise ValueError("the columns differ in length or in rate; choose two that do not")
    samples = [fills.as_gaps(x, options.fill) for x in samples]
    found = timing.Rows(table.columns, loaded, samples, options.on_grid)
    when = found.as_they_stand(groups) if time is None else found.placed(groups[0])
    names, samples = [x.name for x in kept[:count]], [x[when.rows] for x in samples]
    return Records(names, samples[:count], kept[0].rate, when, *samples[count:])
