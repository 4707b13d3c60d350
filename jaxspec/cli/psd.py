"""`jaxspec psd`: the spectrum of a record in a file."""

import argparse
import contextlib
import csv
import io
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jaxspec import density, reporting
from jaxspec.cli import figures
from jaxspec.core import checks
from jaxspec.core.writing import replacing
from jaxspec.estimator import KERNEL_NAMES, LATTICE, fit
from jaxspec.model import bins
from jaxspec.model.tuned import Fit
from jaxspec.readers import columns, files, layout
from jaxspec.readers.text import Dialect
from jaxspec.records import given

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": layout.SPACES}
_ROWS = 2**14


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", nargs="?", default="-", help="text, .npy or .wav; - is stdin")
    add("--column", metavar="NAME", help="a column's name, in any case, or its index from 0")
    add("--fs", type=float, metavar="HZ", help="the sampling rate (default: a WAV's own, or 1)")
    add("--output", type=Path, metavar="CSV", help="write the spectrum here, not to stdout")
    add("--plot", type=Path, metavar="IMAGE", help="save a picture (.png, .svg or .pdf)")
    add("--order", type=int, help="the AR order (default: grows with the record)")
    add("--kernel", default=LATTICE, choices=KERNEL_NAMES, help="the prior (default: lattice)")
    add("--detrend", default="constant", choices=["constant", "linear", "none"])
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
    if args.order is not None:
        most = checks.MAX_LATTICE_ORDER if args.kernel == LATTICE else checks.MAX_ORDER
        checks.integer("--order", args.order, 1, most, f", the limit for the kernel {args.kernel}")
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


def _table(model: Fit, name: str, fs: float, nfft: int | None, level: float) -> Iterator[bytes]:
    table = np.column_stack(model._binned(fs, bins.Bins(nfft), level))
    rising = np.argsort(table[:, 0])
    # The name never starts a cell, even if a spreadsheet splits on semicolons, so it is no formula.
    header = io.StringIO()
    label = f"psd ({name.replace(';', ' ')})" if name else "psd"
    csv.writer(header, lineterminator="\n").writerow(["frequency", label, "low", "high"])
    yield header.getvalue().encode()
    for start in range(0, len(table), _ROWS):
        rows = table[rising[start : start + _ROWS]].tolist()
        yield "".join("{:.12g},{:.12g},{:.12g},{:.12g}\n".format(*row) for row in rows).encode()


def run(args: argparse.Namespace) -> None:
    dialect = _check_options(args)
    source = "standard input" if args.file == "-" else columns.printable(args.file)
    try:
        series = files.read(args.file, args.column, dialect)
        samples = density.finite_samples(series.samples, -1, {"missing": "gaps"}, "the record")
        checks.length(samples.shape, "the record")
    except (ValueError, TypeError) as error:
        raise ValueError(f"{source}: {error}") from None
    fs = args.fs or (1.0 if series.rate is None else series.rate)
    checks.rate(fs)
    gaps = int(np.isnan(samples).sum())
    detrend = False if args.detrend == "none" else args.detrend
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        model = fit(
            samples,
            order=args.order,
            kernel=args.kernel,
            detrend=detrend,
            missing="gaps",
            outliers="gaps" if args.outliers else "keep",
        )
        reporting.report(model, len(samples), args.order)
        reporting.report_dominant(model, given.segments(samples, False, "gaps", None), detrend)
        unit = "Hz" if series.rate else "per unit time" if args.fs else "cycles per sample"
        named = f", column {series.name!r}" if series.name else ""
        print(
            f"{source}{named}: {len(samples)} samples, {gaps} missing, fs = {fs:g}", file=sys.stderr
        )
        print(model.summary(fs), file=sys.stderr)
        # Neither file takes the place of an old one until both are whole.
        if args.plot:
            title = series.name or Path(source).name
            figure = figures.spectrum(model, fs, args.nfft, args.level, title, unit)
            stack.enter_context(replacing(args.plot)).write(figures.render(figure, args.plot))
        out = stack.enter_context(replacing(args.output)) if args.output else sys.stdout.buffer
        out.writelines(_table(model, series.name, fs, args.nfft, args.level))
        out.flush()
