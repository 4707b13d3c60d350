"""What the commands that read a record share: their flags, their input and their output."""

import argparse
import contextlib
import csv
import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxspec import density
from jaxspec.cli import figures
from jaxspec.core import checks
from jaxspec.core.writing import replacing
from jaxspec.model import bins
from jaxspec.readers import columns, files, layout
from jaxspec.readers.text import Dialect

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": layout.SPACES}
_ROWS = 2**14


class Input(NamedTuple):
    source: str
    names: list[str]  # of the columns; empty where the file gives none
    samples: np.ndarray  # a row for each column
    fs: float
    unit: str  # of frequency

    def __str__(self) -> str:
        names = " and ".join(map(repr, self.names))
        named = f", column{'s' * (len(self.names) > 1)} {names}" * all(self.names)
        length, gaps = self.samples.shape[1], np.isnan(self.samples).any(0).sum()
        return f"{self.source}{named}: {length} samples, {gaps} missing, fs = {self.fs:g}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", nargs="?", default="-", help="text, .npy or .wav; - is stdin")
    add("--fs", type=float, metavar="HZ", help="the sampling rate (default: a WAV's own, or 1)")
    add("--output", type=Path, metavar="CSV", help="write the table here, not to stdout")
    add("--plot", type=Path, metavar="IMAGE", help="save a picture (.png, .svg or .pdf)")
    add("--order", type=int, help="the AR order (default: grows with the record)")
    trends = ["constant", "linear", "none"]
    add("--detrend", default="constant", choices=trends, help="what to remove (default: constant)")
    add("--outliers", action="store_true", help="find glitches, and estimate across them")
    add("--nfft", type=int, help="the size of the frequency grid")
    add("--level", type=float, default=0.9, help="the probability of the band (default: 0.9)")
    add("--encoding", help="of a text file, such as cp1251 (default: detected)")
    add("--delimiter", help="one character, tab or space (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , (default: detected)")


def _check_destinations(args: argparse.Namespace) -> None:
    taken = {os.path.realpath(args.file): "the input file"}
    for flag, path in (("--output", args.output), ("--plot", args.plot)):
        if path is None:
            continue
        if (real := os.path.realpath(path)) in taken:
            raise ValueError(f"{flag} would overwrite {taken[real]}, {path}")
        if path.is_dir() or not path.parent.is_dir():
            cause = "it is a folder" if path.is_dir() else "its folder does not exist"
            raise ValueError(f"cannot write {path}: {cause}")
        taken[real] = f"the file of {flag}"


def _check_options(args: argparse.Namespace) -> Dialect:
    """Refuse bad options before any time goes into reading."""
    checks.between("--level", args.level, 0, 1)
    bins.checked(args.nfft, True, "average")
    if args.fs is not None:
        checks.between("--fs", args.fs, 0, np.inf)
    if args.plot:
        figures.file_format(args.plot)
    _check_destinations(args)
    delimiter = _DELIMITERS.get(args.delimiter, args.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, tab or space, not {delimiter!r}")
    try:
        "".encode(args.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {args.encoding!r} is not a known text encoding") from None
    return Dialect(args.encoding, delimiter, args.decimal)


def read(args: argparse.Namespace, wanted: columns.Wanted) -> Input:
    dialect = _check_options(args)
    source = "standard input" if args.file == "-" else columns.printable(args.file)
    try:
        found = files.read(args.file, wanted, dialect)
        rows = [
            density.finite_samples(x.samples, -1, {"missing": "gaps"}, "the record") for x in found
        ]
        checks.length(rows[0].shape, "the record")
    except (ValueError, TypeError) as error:
        raise ValueError(f"{source}: {error}") from None
    rate = found[0].rate
    checks.rate(fs := args.fs or (1.0 if rate is None else rate))
    unit = "Hz" if rate else "per unit time" if args.fs else "cycles per sample"
    return Input(source, [x.name for x in found], np.stack(rows), fs, unit)


def fit_options(args: argparse.Namespace) -> dict:
    return {
        "order": args.order,
        "detrend": False if args.detrend == "none" else args.detrend,
        "missing": "gaps",
        "outliers": "gaps" if args.outliers else "keep",
    }


def _lines(header: Sequence[str], table: np.ndarray) -> Iterator[bytes]:
    # A name never starts a cell, even if a spreadsheet splits on semicolons, so it is no formula.
    first, rising = io.StringIO(), np.argsort(table[:, 0])
    csv.writer(first, lineterminator="\n").writerow(x.replace(";", " ") for x in header)
    yield first.getvalue().encode()
    line = ",".join(["{:.12g}"] * len(header)) + "\n"
    for start in range(0, len(table), _ROWS):
        rows = table[rising[start : start + _ROWS]].tolist()
        yield "".join(line.format(*row) for row in rows).encode()


def write(
    args: argparse.Namespace, header: Sequence[str], curves: Sequence, draw: Callable[[], "Figure"]
) -> None:
    """The table, whose first column is the frequency, and the picture if one is asked for."""
    with contextlib.ExitStack() as stack:  # neither replaces an old file until both are whole
        if args.plot:
            stack.enter_context(replacing(args.plot)).write(figures.render(draw(), args.plot))
        out = stack.enter_context(replacing(args.output)) if args.output else sys.stdout.buffer
        out.writelines(_lines(header, np.column_stack(curves)))
        out.flush()
