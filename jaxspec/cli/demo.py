"""`jaxspec demo`: the spectrum of the yearly sunspot record."""

import argparse
from importlib import resources
from pathlib import Path

import jax
import numpy as np

from jaxspec.api.cycles import cycles
from jaxspec.cli import figures
from jaxspec.io.writing import check_writable, replacing


def run(args: argparse.Namespace) -> None:
    if args.plot:
        figures.file_format(args.plot)
        check_writable(args.plot)
    table = resources.files("jaxspec").joinpath("data/sunspots.csv").read_text("utf-8")
    years, counts = np.loadtxt(table.splitlines(), delimiter=",", skiprows=3, unpack=True)
    with jax.enable_x64(True):
        found = cycles(counts)
        model = found._context.model
        print(f"Yearly sunspots, {years[0]:.0f} to {years[-1]:.0f}")
        print(f"main period  {found.period[0]:.1f} years")
        print(f"kernel       {model.kernel}, order {model.order_used}")
        print(f"lambda       {float(model.lam):.4g}")
        print(f"beta         {float(model.beta):.4g}")
        print(f"df           {float(model.df):.2f}")
        print(found)
        path = args.plot or Path("sunspots.png")
        try:
            picture = figures.render(figures.record_and_spectrum(years, counts, found), path)
            with replacing(path) as stream:
                stream.write(picture)
        except (ImportError, OSError) as error:
            if args.plot:
                raise
            print(f"plot         not saved: {error}")
        else:
            print(f"plot         {path}")
