"""Time and memory against the record's length, the size of the batch and the order."""

import argparse

import numpy as np
from matplotlib.figure import Figure
from memspectrum import MESA
from scipy import signal

import jaxspec
from benchmarks.common import in_new_process, interleaved, machine, peak_memory, table
from jaxspec.study import PAPER_ESTIMATORS

# The batch, N and the order. None leaves the default its own, and gives ME-DI the paper's 50.
SWEEPS = {
    "samples": [(1, n, None) for n in (500, 10**4, 10**5, 10**6, 10**7, 5 * 10**7)],
    "records of 500": [(size, 500, None) for size in (1, 10, 100, 1000, 10**4, 10**5)],
    "order": [(1, 16384, order) for order in (32, 128, 512, 2048)],
}


def measure(batch, samples, order):
    """Print the default's peak memory, then the warm time of each method."""
    noise = np.random.default_rng(0).standard_normal((batch, samples)).squeeze()
    y = signal.lfilter([1, -1.475, 0.7225], [1, -1.737, 0.9604], noise)  # the paper's example
    del noise
    calls = {
        "default": lambda: jaxspec.fit(y, order=order),
        "ME-DI": lambda: PAPER_ESTIMATORS["ME-DI"](y, order=order or 50),
        "peer": lambda: MESA().solve(y, m=order, early_stop=False) if order else signal.welch(y),
    }
    times = interleaved({"default": calls.pop("default")}, rounds := 1 if y.size > 10**6 else 5)
    memory = peak_memory()
    print(memory, *(times | interleaved(calls, rounds)).values())


def report(path):
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    axes = figure.subplots(2, 3, sharex="col", height_ratios=(2, 1))
    for (top, bottom), (name, shapes), x in zip(axes.T, SWEEPS.items(), (1, 0, 2), strict=True):
        code = "from benchmarks.scaling import measure; measure{}"
        found = np.array([in_new_process(code.format(shape)) for shape in shapes])
        x, peer = [shape[x] for shape in shapes], "memspectrum" if name == "order" else "Welch"
        methods = ["default", "ME-DI", peer]
        rows = ([f"{a:,}", *(f"{b:.4g}" for b in row)] for a, row in zip(x, found, strict=True))
        table([name, "the default's peak MB", *(f"{x}, s" for x in methods)], rows)
        top.loglog(x, found[:, 1:], "o-", label=methods)
        top.set_ylabel("seconds, warm")
        top.legend()
        top.grid(alpha=0.3)
        bottom.loglog(x, found[:, 0], "o-")
        bottom.set(xlabel=name, ylabel="peak MB", ylim=(300, 10_000))
        bottom.grid(alpha=0.3)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", metavar="PNG")
    print(machine())
    report(parser.parse_args().picture)
