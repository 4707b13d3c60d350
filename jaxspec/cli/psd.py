"""`jaxspec psd`: the spectrum of a record in a file."""

import argparse
import functools
import sys
from pathlib import Path

import jax

from jaxspec import reporting
from jaxspec.cli import common, figures
from jaxspec.core import checks
from jaxspec.estimator import KERNEL_NAMES, LATTICE, fit
from jaxspec.model import bins
from jaxspec.records import given


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--column", metavar="NAME", help="a column's name, in any case, or its index from 0")
    add("--kernel", default=LATTICE, choices=KERNEL_NAMES, help="the prior (default: lattice)")
    common.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if args.order is not None:
        most = checks.MAX_LATTICE_ORDER if args.kernel == LATTICE else checks.MAX_ORDER
        checks.integer("--order", args.order, 1, most, f", the limit for the kernel {args.kernel}")
    found = common.read(args, 1 if args.column is None else [args.column])
    (samples,), (name,), options = found.samples, found.names, common.fit_options(args)
    with jax.enable_x64(True):
        model = fit(samples, kernel=args.kernel, **options)
        reporting.report(model, len(samples), args.order)
        records = given.segments(samples, False, "gaps", None)
        reporting.report_dominant(model, records, options["detrend"])
        print(found, model.summary(found.fs), sep="\n", file=sys.stderr)
        labels = name or Path(found.source).name, found.unit
        draw = functools.partial(figures.spectrum, model, found.fs, args.nfft, args.level, *labels)
        header = "frequency", f"psd ({name})" if name else "psd", "low", "high"
        common.write(args, header, model._binned(found.fs, bins.Bins(args.nfft), args.level), draw)
