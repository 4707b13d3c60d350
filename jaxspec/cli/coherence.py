"""`jaxspec coherence`: how two columns of a file are related at each frequency."""

import argparse
import dataclasses

import jax
import numpy as np

from jaxspec.api import cross, front_door
from jaxspec.channels.record import MAX_STATE
from jaxspec.cli import common, figures, progress
from jaxspec.inputs import checks


def run(args: argparse.Namespace) -> None:
    if args.order is not None:
        checks.integer("--order", args.order, 1, MAX_STATE // 2, ", the limit")
    found = common.read(args, args.columns or 2)
    if np.iscomplexobj(found.samples):
        raise ValueError(f"{found.source}: coherence needs real columns, but these are complex")
    x, y = names = found.names if all(found.names) else ["x", "y"]
    with jax.enable_x64(True):
        with progress.shown(f"fitting {found.length:,} samples"):
            request = common.request(args, found, names)
            model = dataclasses.replace(front_door.checked_fit(request), _names=(x, y))
            summary = model.summary(found.fs)
            spectra = cross.binned(model, request)
            curves = [spectra.freqs, *spectra.coherence(args.level)]
            phase = np.angle(spectra.spectra()[1, 0] + 0.0)
            influence = np.asarray(model.granger(curves[0], found.fs))
        found.report(summary)
        curves += [phase, influence[:, 1, 0], influence[:, 0, 1]]
        header = ["frequency", "coherence", "low", "high", "phase"]
        header += [f"influence ({x} on {y})", f"influence ({y} on {x})"]
        style = {"fs": found.fs, "level": args.level, "log": args.log}
        table = common.by_frequency(header, curves)
        common.save(args, table, lambda: figures.matrix(model, names, found.unit, style))
