"""`jaxspec psd`: the spectrum of a record in a file."""

import argparse
from pathlib import Path

import jax
import numpy as np

from jaxspec.api import front_door
from jaxspec.api.single import KERNEL_NAMES, LATTICE
from jaxspec.cli import common, figures, progress
from jaxspec.inputs import checks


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
    (name,) = found.names
    if args.log and args.plot and np.iscomplexobj(found.samples):
        raise ValueError("--log would hide the negative frequencies of a complex record")
    with jax.enable_x64(True):
        with progress.shown(f"fitting {found.length:,} samples"):
            request = common.request(args, found, [name], kernel=args.kernel)
            model = front_door.checked_fit(request)
            summary = model.summary(found.fs)
            curves = model._binned(found.fs, request.bins, args.level)
        found.report(summary)
        style = {"fs": found.fs, "level": args.level, "log": args.log, "nfft": args.nfft}
        title = name or Path(found.source).name
        header = "frequency", f"psd ({name})" if name else "psd", "low", "high"
        common.write(
            args, header, curves, lambda: figures.spectrum(model, title, found.unit, style)
        )
