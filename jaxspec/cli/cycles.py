"""`jaxspec cycles`: the significant cycles of a record in a file."""

import argparse
import functools
import sys

import jax
import numpy as np

from jaxspec.api import cycles, front_door
from jaxspec.cli import common, figures, progress
from jaxspec.inputs import checks


def run(args: argparse.Namespace) -> None:
    checks.between("--false-alarm", args.false_alarm, 0, 1)
    if args.order is not None:
        checks.integer("--order", args.order, 1, checks.MAX_LATTICE_ORDER, ", the limit")
    found = common.read_column(args)
    with jax.enable_x64(True):
        with progress.shown(f"testing {found.length:,} samples"):
            request = common.request(args, found, found.names)
            request, highest = cycles.searched(request, args.fmax, "--fmax")
            listed = cycles.tested(
                request, front_door.checked_fit(request), args.false_alarm, highest
            )
        found.report()
        plot = functools.partial(listed.plot, log=args.log, nfft=args.nfft)
        table = common.csv_lines(list(listed.columns), np.column_stack([*listed.columns.values()]))
        common.save(
            args,
            table if args.output else [],
            lambda: figures.spectrum(plot, found.title, found.unit, args.level),
        )
    sys.stdout.buffer.write(f"{listed}\n".encode())
