"""From a file or standard input to its records. The first bytes decide the format."""

import io
import os
import re
import sys
import zipfile
from typing import IO, NamedTuple

import numpy as np

from jaxspec.io.readers import (
    arrays,
    clocks,
    columns,
    compressed,
    fills,
    foreign,
    months,
    recordings,
    sheets,
    table,
    text,
    timing,
)
from jaxspec.io.readers.table import Options, Table, check_count, check_size, decoding

_LITTER = re.compile(r"(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$)|/$")


class Records(NamedTuple):
    names: list[str]  # empty where the file gives none
    samples: list[np.ndarray]
    rate: float | None  # in hertz, if the file states one
    timing: timing.Timing
    errors: np.ndarray | None = None


def _unpacked(source: IO[bytes]) -> bytes:
    content = io.BytesIO()
    with decoding("compressed file"):
        for block in compressed.blocks(source):
            content.write(block)
            if content.tell() > table.MAX_BYTES:
                break
    check_size(content.tell(), "unpacked, it is")
    return content.getvalue()


def _content(path: str) -> bytes:
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("nothing is piped in; name a file")
    with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as stream:
        check_size(os.fstat(stream.fileno()).st_size)
        return _unpacked(stream)


def _archive(content: bytes, options: Options, nested: bool = False) -> Table:
    with decoding("zip archive or workbook"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(sum(x.file_size for x in archive.infolist()), "unpacked, it is")
    names = [x for x in archive.namelist() if not _LITTER.search(x)]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        return sheets.read(content, options)
    if all(name.endswith(".npy") for name in names):
        return arrays.npz(content, options)
    if len(names) > 1 or nested:
        raise ValueError(f"it is a zip archive of {len(names)} files; unpack it, and name one")
    with decoding("zip archive"):
        member = archive.open(names[0])
    content = _unpacked(member)
    return _archive(content, options, True) if content[:2] == b"PK" else _table(content, options)


_FORMATS = {
    rb"PK\x03\x04": _archive,
    rb"\xd0\xcf\x11\xe0": sheets.read,
    rb"\x93NUMPY": arrays.npy,
    arrays.MAT: arrays.mat,
    rb"PAR1\x15|ARROW1\0": arrays.arrow,
    rb"RIFF|RIFX|RF64|fLaC[\0\x80]|OggS\0|FORM....AIF": recordings.sound,
    rb"(0 {7}|\xffBIOSEMI).{160}.{2}\..{2}\..{4}\.": recordings.edf,
}


def _table(content: bytes, options: Options) -> Table:
    if re.match(rb"ID3[\2-\4]\0", content):  # the tag's size has seven bits in each byte
        content = content[10 + sum(x << 7 * i for i, x in enumerate(content[9:5:-1])) :]
    foreign.refuse(content[:1024])
    matching = (x for pattern, x in _FORMATS.items() if re.match(pattern, content, re.DOTALL))
    reader = next(matching, text.read)
    if options.sheet is not None and reader not in (_archive, sheets.read):
        raise ValueError("it is no workbook, so leave out --sheet")
    return reader(content, options)


def read(path: str, options: Options) -> Records:
    """The records in a file, or on standard input if `path` is "-"."""
    found = _table(_content(path), options)
    found = months.as_one_record(found) if options.columns == 1 else found
    untimed = options.time == table.NONE
    time, errors = (
        None if x is None else columns.named(found.columns, x)
        for x in (None if untimed else options.time, options.errors)
    )
    chosen = columns.choose(found.columns, options.columns, time, errors)
    if errors in (*chosen, time) and errors is not None:
        raise ValueError("--errors names the column of the samples, or of their times")
    count, chosen = len(chosen), chosen + ([] if errors is None else [errors])
    groups = [] if untimed else clocks.find(found.columns, chosen, time)
    loaded = found.load(chosen, [i for group in groups for i in group])
    samples, kept = [loaded.samples[i] for i in chosen], [found.columns[i] for i in chosen]
    check_count(len(samples[0]))
    if len({(len(x), column.rate) for x, column in zip(samples, kept, strict=True)}) > 1:
        raise ValueError("the columns differ in length or in rate; choose two that do not")
    marks = [options.fill] * count + [
        (*options.fill, table.NONE)
    ]  # an error may well be an odd one
    samples = list(map(fills.as_gaps, samples, marks))
    rows = timing.Rows(found.columns, loaded, samples, options)
    if errors is not None and len(
        bad := np.flatnonzero(~(samples[-1] >= 0) & ~np.isnan(samples[0]))
    ):
        raise ValueError(
            f"{rows.first(bad)}: the error is {samples[-1][bad[0]]:g}, but each sample needs one "
            "that is not negative; correct it, or empty that row's sample"
        )
    when = rows.by_any_clock(groups) if time is None else rows.placed(groups[0])
    names, samples = [x.name for x in kept[:count]], [x[when.rows] for x in samples]
    return Records(names, samples[:count], kept[0].rate or found.rate, when, *samples[count:])
