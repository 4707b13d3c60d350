"""`jaxspec psd`: the spectrum of a record in a file."""

import argparse
import functools

import jax

from jaxspec.api import cycles, front_door
from jaxspec.api.single import LATTICE
from jaxspec.cli import common, figures, progress
from jaxspec.inputs import checks
from jaxspec.model.fit import Fit
from jaxspec.report import summary

_MAX_CYCLES = 8


def _cycles(request: front_door.Request, model: Fit) -> str:
    """A record that cannot be tested still has a spectrum."""
    try:
        return cycles.tested(cycles.searched(request, None, "")[0], model)._text(_MAX_CYCLES)
    except ValueError as error:
        return f"Cycles were not tested: {error}."


def run(args: argparse.Namespace) -> None:
    if args.order is not None:
        most = checks.MAX_LATTICE_ORDER if args.kernel == LATTICE else checks.MAX_ORDER
        checks.integer("--order", args.order, 1, most, f", the limit for the kernel {args.kernel}")
    found = common.read_column(args)
    (name,) = found.names
    with jax.enable_x64(True):
        with progress.shown(f"fitting {found.length:,} samples"):
            request = common.request(args, found, [name], kernel=args.kernel)
            model = front_door.checked_fit(request)
            summaries = summary.describe(model, found.fs, peaks=False), _cycles(request, model)
            curves = model._binned(found.fs, request.bins, args.level)
        found.report(*summaries)
        plot = functools.partial(model.plot, fs=found.fs, log=args.log, nfft=args.nfft)
        header = "frequency", f"psd ({name})" if name else "psd", "low", "high"
        table = common.by_frequency(header, curves)
        common.save(
            args, table, lambda: figures.spectrum(plot, found.title, found.unit, args.level)
        )
