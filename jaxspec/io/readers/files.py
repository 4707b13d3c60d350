"""From a file or standard input to its records. The first bytes decide the format."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import stat
import sys
import tempfile
import zipfile
from collections.abc import Callable
from typing import IO, NamedTuple

import numpy as np

from jaxspec.io.readers import arrays, audio, clocks, columns, edf, fills, sheets, text
from jaxspec.io.readers.table import Options, Table, check_count, check_size, decoding
from jaxspec.io.writing import naming

_PACKED = {rb"\x1f\x8b": gzip.open, rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open, rb"\xfd7zXZ\0": lzma.open}
_FORMATS = {
    rb"\x93NUMPY": arrays.npy,
    rb"MATLAB \d\.\d MAT-file": arrays.mat,
    rb"(RIFF|RIFX|RF64)": audio.wav,
    rb"fLaC\0|OggS\0|FORM....AIF": audio.sound,
    rb"(0 {7}|\xffBIOSEMI).{160}.{2}\..{2}\..{4}\.": edf.read,
    rb"\xd0\xcf\x11\xe0": sheets.read,
}


class Records(NamedTuple):
    names: list[str]  # empty where the file gives none
    samples: list[np.ndarray]
    rate: float | None  # in hertz, if the format states one
    timing: clocks.Timing
    errors: np.ndarray | None = None


def _copy(source: IO[bytes], stack: contextlib.ExitStack, packed: bool) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())
    while True:
        with decoding("compressed file") if packed else contextlib.nullcontext():
            block = source.read(2**22)
        check_size(copy.tell() + len(block), "unpacked, it is" if packed else "it is")
        with naming(tempfile.gettempdir()):
            if not copy.write(block):
                copy.seek(0)
                return copy


def _opened(path: str, stack: contextlib.ExitStack) -> IO[bytes]:
    """A stream that can be read twice."""
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("nothing is piped in; name a file")
    stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
    if path == "-" or not stat.S_ISREG((info := os.fstat(stream.fileno())).st_mode):
        return _copy(stream, stack, False)
    check_size(info.st_size)
    return stream


def _starts(stream: IO[bytes], pattern: bytes) -> bool:
    start = stream.read(256)
    stream.seek(0)
    return re.match(pattern, start, re.DOTALL) is not None


def _table(
    stream: IO[bytes], options: Options, stack: contextlib.ExitStack, tell: Callable
) -> Table:
    if unpack := next((x for pattern, x in _PACKED.items() if _starts(stream, pattern)), None):
        stream = _copy(unpack(stream), stack, True)
    if _starts(stream, rb"PK\x03\x04"):
        with decoding("zip archive or workbook"):
            archive = zipfile.ZipFile(stream)
        members = [x for x in archive.infolist() if not x.is_dir()]
        check_size(sum(x.file_size for x in members), "unpacked, it is")
        if all(x.filename.endswith(".npy") for x in members):
            return arrays.npz(archive)
        if len(members) > 1:
            return sheets.read(stream, options)
        with decoding("zip archive"):
            member = archive.open(members[0])
        stream = _copy(member, stack, True)
    reader = next((x for pattern, x in _FORMATS.items() if _starts(stream, pattern)), None)
    return reader(stream, options) if reader else text.read(stream, options, tell)


def read(path: str, options: Options, tell: Callable[[float], None] = lambda _: None) -> Records:
    """The records in a file, or on standard input if `path` is "-".

    `tell` is given the share of a text that has been read.
    """
    with contextlib.ExitStack() as stack:
        table = _table(_opened(path, stack), options, stack, tell)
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
    if time is None:
        timing = clocks.check(table.columns, groups, loaded, len(samples[0]))
    else:
        timing = clocks.place(table.columns, groups[0], loaded, samples)
    names, samples = [x.name for x in kept[:count]], [x[timing.rows] for x in samples]
    return Records(names, samples[:count], kept[0].rate, timing, *samples[count:])
