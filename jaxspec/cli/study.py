"""`jaxspec study`: the paper's experiments, as tables, figures and a CSV file."""

import argparse
import importlib.util
from pathlib import Path

import numpy as np

from jaxspec.cli import figures
from jaxspec.inputs import checks
from jaxspec.io.writing import check_writable, replacing
from jaxspec.study import paper
from jaxspec.study.results import COLUMNS, Results, write_csv

_TITLES = {
    "example": "One sharp resonance",
    "study": "Random resonances, with poles at 0.98",
    "study-0.995": "Random resonances, with poles at 0.995",
}
_LEGEND = f"""\
Five estimators are fitted to simulated records of {paper.SAMPLES} samples, whose spectra are known.

ME                 maximum entropy (Yule-Walker), with its order chosen by BIC
ME-DI, ME-TC       the paper's estimator: maximum entropy of order {paper.ORDER}, with a diagonal
                   (DI) or a tuned-correlated (TC) prior on its coefficients
PEM-DI, PEM-TC     the prediction-error method (least squares), with the same two priors

e                  the squared error of the spectrum, relative to the squared true spectrum
LSD                the log-spectral distance, which is the RMS error of the spectrum in dB
df                 the degrees of freedom, or effective number of parameters
non-minimum phase  the runs that gave an unstable model
failed             the runs that gave no reliable estimate
"""


def _print_df(results: Results) -> None:
    print("\nDegrees of freedom on the example: the paper's one record, and our percentiles")
    print(f"{'estimator':<10}{'paper':>7}{'5%':>7}{'median':>8}{'95%':>7}")
    for name, scores in results.items():
        low, middle, high = np.nanpercentile(scores.df, [5, 50, 95])
        print(
            f"{name:<10}{paper.PRINTED_DF.get(name, '-'):>7}{low:>7.2f}{middle:>8.2f}{high:>7.2f}"
        )


def run(args: argparse.Namespace) -> None:
    checks.integer("--runs", args.runs, 1, 2**31)
    checks.integer("--seed", args.seed, 0, 2**63 - 1)
    args.output.mkdir(parents=True, exist_ok=True)
    check_writable(args.output / "runs.csv")
    print(_LEGEND, flush=True)
    studies = paper.monte_carlo(args.runs, args.seed, dtype=args.dtype, client=args.scheduler)
    for name, results in studies.items():
        print(f'\n{_TITLES[name]} (the process "{name}"), {args.runs} runs\n{results}')
    _print_df(studies["example"])
    rows = ((name, *row) for name, results in studies.items() for row in results._rows())
    write_csv(args.output / "runs.csv", ("process", *COLUMNS), rows)
    if importlib.util.find_spec("matplotlib") is None:
        print(f"\nWrote runs.csv to {args.output}. The figures need matplotlib.")
        return
    drawn = {
        "priors.png": figures.priors(paper.prior_draws(args.seed)),
        "example.png": figures.example(
            paper.example(studies["example"], args.seed), studies["example"]
        ),
        "errors.png": figures.errors(studies["study"], _TITLES["study"]),
        "errors-0.995.png": figures.errors(studies["study-0.995"], _TITLES["study-0.995"]),
    }
    for name, figure in drawn.items():
        with replacing(args.output / name) as stream:
            stream.write(figures.render(figure, Path(name)))
    print(f"\nWrote runs.csv, {', '.join(drawn)} to {args.output}")
