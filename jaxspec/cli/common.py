"""What the commands that read a record share: their flags, their input and their output."""

import argparse
import contextlib
import csv
import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxspec.api import front_door
from jaxspec.api.single import LATTICE
from jaxspec.cli import advice, figures, progress
from jaxspec.inputs import checks
from jaxspec.inputs.clock import SECONDS
from jaxspec.inputs.times import Sampling
from jaxspec.io.readers import files, lines
from jaxspec.io.readers.table import Options, printable
from jaxspec.io.readers.timing import Timing
from jaxspec.io.writing import check_writable, naming, replacing
from jaxspec.model import bins
from jaxspec.runtime.warning import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": lines.SPACES}
_ROWS = 2**14


class Input(NamedTuple):
    source: str
    names: list[str]  # of the columns; empty where the file gives none
    samples: np.ndarray  # a row for each column
    sampling: Sampling | None  # if the rows were placed by their times
    errors: np.ndarray | None
    fs: float
    unit: str  # of frequency
    hint: str

    @property
    def length(self) -> int:
        """The places from the first sample to the last, but for those in far jumps."""
        if self.sampling is None:
            return self.samples.shape[1]
        return int(np.sum(self.sampling.size - (self.sampling.sources() >= 0)[:, ::-1].argmax(1)))

    @property
    def title(self) -> str:
        return self.names[0] or Path(self.source).name

    def report(self, *summaries: str) -> None:
        names = " and ".join(map(repr, self.names))
        named = f", column{'s' * (len(self.names) > 1)} {names}" * all(self.names)
        gaps = self.length - np.sum(~np.isnan(self.samples).any(0))
        first = f"{self.source}{named}: {self.length} samples, {gaps} missing, fs = {self.fs:g}"
        if self.sampling is not None and self.sampling.stretches > 1:
            first += f"; the {self.sampling.stretches} stretches between far jumps are pooled"
        print(first + self.hint, *map(advice.reworded, summaries), sep="\n", file=sys.stderr)


def _check_destinations(args: argparse.Namespace) -> None:
    taken = {os.path.realpath(args.file): "the input file"}
    for flag, path in (("--output", args.output), ("--plot", args.plot)):
        if path is None:
            continue
        if (real := os.path.realpath(path)) in taken:
            raise ValueError(f"{flag} would overwrite {taken[real]}, {path}")
        check_writable(path)
        taken[real] = f"the file of {flag}"


def _check_options(args: argparse.Namespace, wanted: Sequence[str] | int) -> Options:
    """Refuse bad options before any time goes into reading."""
    checks.between("--level", args.level, 0, 1)
    bins.checked(args.nfft, True, "average")
    if args.fs is not None:
        checks.between("--fs", args.fs, 0, np.inf)
    checks.integer("--skip", args.skip, 0)
    if args.plot:
        figures.file_format(args.plot)
    elif args.log:
        warn("--log has no effect without --plot")
    _check_destinations(args)
    delimiter = _DELIMITERS.get(args.delimiter, args.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, tab or space, not {delimiter!r}")
    try:
        "".encode(args.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {args.encoding!r} is not a known text encoding") from None
    text = args.encoding, delimiter, args.decimal, args.skip, args.fill
    on_grid = args.command == "coherence" or getattr(args, "kernel", LATTICE) != LATTICE
    return Options(
        wanted, args.time, *text, getattr(args, "errors", None), args.sheet, args.fs, on_grid
    )


def _sampling(unit: str | None, timing: Timing) -> Sampling | None:
    if (found := timing.sampling) is not None and found.clock.seconds:
        return found._replace(clock=found.clock.in_unit(unit))
    if unit:
        raise ValueError("--unit needs --time, with a column of dates, times of day or seconds")
    return found


def _rate(
    given: float | None, found: files.Records, sampling: Sampling | None
) -> tuple[float, str]:
    """The rate, and the unit of frequency in a picture."""
    if sampling is None:
        unit = "Hz" if found.rate else "cycles per unit time" if given else "cycles per sample"
        return given or (1.0 if found.rate is None else found.rate), unit
    clock, name = sampling.clock, found.timing.name
    if given and abs(given / clock.fs - 1) > 0.01:
        warn(f"--time gives the rate {clock.fs:g}; --fs {given:g} is taken to change its unit")
        return given, "cycles per unit time"
    if clock.seconds:
        return given or clock.fs, clock.shown(given or clock.fs).name or "Hz"
    unit = name.lower().removesuffix("s")
    return given or clock.fs, f"cycles per {unit if unit in SECONDS else f'unit of {name}'}"


def read(args: argparse.Namespace, wanted: Sequence[str] | int) -> Input:
    options = _check_options(args, wanted)
    source = "standard input" if args.file == "-" else printable(args.file)
    try:
        with progress.shown("reading"):
            found = files.read(args.file, options)
        rows = [front_door.finite_samples(x, "the record", -1, True) for x in found.samples]
        checks.length(rows[0].shape, "the record")
    except (ValueError, TypeError) as error:
        raise ValueError(f"{source}: {error}") from None
    sampling, clock = _sampling(args.unit, found.timing), found.timing.name
    fs, unit = _rate(args.fs, found, sampling if args.time else None)
    checks.rate(fs)
    hint = f"; --time {clock} would take the rate from that column"
    hint *= bool(clock) and not (args.time or args.fs or found.rate)
    return Input(source, found.names, np.stack(rows), sampling, found.errors, fs, unit, hint)


def read_column(args: argparse.Namespace) -> Input:
    found = read(args, 1 if args.column is None else [args.column])
    if args.log and args.plot and np.iscomplexobj(found.samples):
        raise ValueError("--log would hide the negative frequencies of a complex record")
    return found


def request(
    args: argparse.Namespace, found: Input, names: Sequence[str], **options: Any
) -> front_door.Request:
    """The call that the flags stand for. `names` are those of the columns, for messages."""
    options |= {"order": args.order, "missing": "gaps", "times": found.sampling}
    options |= {} if found.errors is None else {"errors": found.errors}
    options["outliers"] = "gaps" if args.outliers else "keep"
    signals = list(zip(map(repr, names), found.samples, strict=True))
    detrend = False if args.detrend == "none" else args.detrend
    # With --time, --fs may change the unit, which the library's fs may not.
    return front_door.parse(signals, options, nfft=args.nfft, detrend=detrend)._replace(fs=found.fs)


def csv_lines(header: Sequence[str], table: np.ndarray) -> Iterator[bytes]:
    # A name never starts a cell, even if a spreadsheet splits on semicolons, so it is no formula.
    first = io.StringIO()
    csv.writer(first, lineterminator="\n").writerow(x.replace(";", " ") for x in header)
    yield first.getvalue().encode()
    line = ",".join(["{:.12g}"] * len(header)) + "\n"
    for start in range(0, len(table), _ROWS):
        rows = table[start : start + _ROWS].tolist()
        yield "".join(line.format(*row) for row in rows).encode()


def by_frequency(header: Sequence[str], curves: Sequence) -> Iterator[bytes]:
    """The CSV of curves whose first is the frequency, which rises."""
    return csv_lines(header, np.column_stack(curves)[np.argsort(curves[0])])


def save(args: argparse.Namespace, table: Iterable[bytes], draw: Callable[[], "Figure"]) -> None:
    """Write the table, and the plot if one is asked for."""
    with contextlib.ExitStack() as stack:  # neither replaces an old file until both are whole
        if args.plot:
            picture = stack.enter_context(replacing(args.plot))
            picture.write(figures.render(draw(), args.plot))
            picture.flush()
        stack.enter_context(naming("standard output"))
        out = stack.enter_context(replacing(args.output)) if args.output else sys.stdout.buffer
        out.writelines(table)
        out.flush()
