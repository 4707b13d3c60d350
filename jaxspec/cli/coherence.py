"""`jaxspec coherence`: how two columns of a file are related at each frequency."""

import argparse
import functools
import sys

import jax
import numpy as np

from jaxspec import cross, reporting
from jaxspec.channels.record import MAX_STATE
from jaxspec.cli import common, figures
from jaxspec.core import checks
from jaxspec.model import bins
from jaxspec.multichannel import fit_channels


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "two columns, by name or by index from 0 (default: the two that are not the time)"
    parser.add_argument("--columns", nargs=2, metavar=("X", "Y"), help=text)
    common.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if args.order is not None:
        checks.integer("--order", args.order, 1, MAX_STATE // 2, ", the limit")
    found = common.read(args, args.columns or 2)
    if np.iscomplexobj(found.samples):
        raise ValueError(f"{found.source}: coherence needs real columns, but these are complex")
    x, y = names = found.names if all(found.names) else ["x", "y"]
    with jax.enable_x64(True):
        model = fit_channels(found.samples, **common.fit_options(args))
        reporting.report_pairs(model, 2, [repr(name) for name in names])
        print(found, model.summary(found.fs), sep="\n", file=sys.stderr)
        grid = cross.grid_of(bins.Bins(args.nfft), args.order, *found.samples.shape[1:] * 2)
        curves = cross.binned_coherence(model, found.fs, grid, args.level)
        phase = np.angle(cross.binned_cross_spectrum(model, found.fs, grid)[1] + 0.0)
        influence = np.asarray(model.granger(curves[0], found.fs))
        header = ["frequency", "coherence", "low", "high", "phase"]
        header += [f"influence ({x} on {y})", f"influence ({y} on {x})"]
        draw = functools.partial(figures.matrix, model, found.fs, args.level, names, found.unit)
        common.write(args, header, [*curves, phase, influence[:, 1, 0], influence[:, 0, 1]], draw)
