"""The paper's estimator: its study, the optimum that its search finds, and its time."""

import functools
import re

import numpy as np
from memspectrum import MESA
from scipy import signal
from statsmodels.regression.linear_model import burg

import jaxspec
from benchmarks.common import interleaved, records, scaled, table
from jaxspec.study import PAPER_ESTIMATORS
from jaxspec.study.paper import monte_carlo
from jaxspec.study.results import median_interval
from tests.reference import Paper


def printed_formulas(y):
    paper = Paper(y, 50, "di")
    return paper.estimate(*paper.nelder_mead()[1:])


def looped(peer):
    return lambda batch: [peer(y) for y in batch]


def study(options):
    runs = scaled(10_000, options)
    studies, figures = monte_carlo(runs, options.seed), {}
    for process, results in studies.items():
        rows = (
            [
                name,
                "{:.3f} ({:.3f} to {:.3f})".format(*median_interval(x.error[~x.failed])),
                f"{x.distance[~x.failed].mean():.2f}",
                "{1:.2f} ({0:.2f} to {2:.2f})".format(*np.nanpercentile(x.df, [5, 50, 95])),
                x.non_minimum_phase.sum(),
                x.failed.sum(),
            ]
            for name, x in results.items()
        )
        header = ["estimator", "median e (95% interval)", "distance, dB", "median df (5 to 95%)"]
        figures[re.sub(r"\W", "_", process)] = table([*header, "not minimum phase", "failed"], rows)
    return figures


def optimum(options):
    """How often the built-in search reaches the best value of a dense search."""
    batch, _ = records("study", 500, scaled(500, options), options.seed)

    def row(name):
        model, excess = PAPER_ESTIMATORS[f"ME-{name.upper()}"](batch), []
        for y, lam, beta in zip(batch, np.asarray(model.lam), np.asarray(model.beta), strict=True):
            paper = Paper(y, 50, name)
            excess.append(paper.objective(lam, beta) - paper.dense_search())
        within = np.sum(np.array(excess) <= 1e-3)
        return name, f"{within} of {len(batch)}", f"{max(excess):.2g}", int(np.sum(~model.ok))

    header = ["kernel", "within 0.001 of the dense search", "worst excess", "not ok"]
    return {"optimum": table(header, map(row, ("di", "tc")))}


# Each method, and the records that it does in a round.
METHODS = {
    "ME-DI": (PAPER_ESTIMATORS["ME-DI"], 1024),
    "ME-TC": (PAPER_ESTIMATORS["ME-TC"], 1024),
    "auto": (functools.partial(jaxspec.fit, kernel="auto"), 1024),
    "printed formulas, Nelder-Mead": (looped(printed_formulas), 16),
    "memspectrum, order up to 50": (looped(lambda y: MESA().solve(y, m=50)), 64),
    "statsmodels burg, order 50": (looped(lambda y: burg(y, 50)), 128),
    "welch, a call for each record": (looped(signal.welch), 256),
    "welch, one call for the batch": (signal.welch, 1024),
}


def peers(options):
    """The time from samples to coefficients, over that of ME-DI. All methods take turns."""
    batch, _ = records("study", 500, 1024, options.seed)
    calls = {name: functools.partial(f, batch[:count]) for name, (f, count) in METHODS.items()}
    each = {x: y / METHODS[x][1] for x, y in interleaved(calls, scaled(9, options)).items()}
    table(["method", "over ME-DI"], ([x, f"{y / each['ME-DI']:.2f}"] for x, y in each.items()))
