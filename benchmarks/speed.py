"""Time from raw samples to coefficients, beside the peers; with compile time and peak memory.

All methods take turns within each round, and the ratios are of medians over the rounds.
"""

import argparse
import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from memspectrum import MESA
from scipy import signal
from statsmodels.regression.linear_model import burg
from statsmodels.tsa.ar_model import ar_select_order

import jaxspec
from benchmarks import scaling
from benchmarks.common import in_new_process, interleaved, machine, records, seconds, table
from jaxspec.study import PAPER_ESTIMATORS
from tests.reference import Paper

ME_DI, ME_TC = PAPER_ESTIMATORS["ME-DI"], PAPER_ESTIMATORS["ME-TC"]


def printed_formulas(y):
    paper = Paper(y, 50, "di")
    return paper.estimate(*paper.nelder_mead()[1:])


def loss(y):
    return jnp.sum(ME_DI(y).b ** 2)


def looped(peer):
    return lambda batch: [peer(y) for y in batch]


# Each method, and the records that it does in a round. Ours do the whole batch.
OURS = {
    "ME-DI": ME_DI,
    "ME-TC": ME_TC,
    "default": jaxspec.fit,
    "auto": functools.partial(jaxspec.fit, kernel="auto"),
    "jax.vmap of ME-DI": jax.vmap(ME_DI),
    "loss through ME-DI, jitted": jax.jit(loss),
    "its value and gradient": jax.jit(jax.value_and_grad(loss)),
}
PEERS = {
    "printed formulas, Nelder-Mead": (looped(printed_formulas), 16),
    "memspectrum, order up to 50": (looped(lambda y: MESA().solve(y, m=50)), 64),
    "statsmodels burg, order 50": (looped(lambda y: burg(y, 50)), 128),
    "welch, a call for each record": (looped(signal.welch), 256),
    "welch, one call for the batch": (signal.welch, None),
    "statsmodels ar_select_order": (looped(lambda y: ar_select_order(y, 50)), 4),
    "memspectrum, its defaults": (looped(lambda y: MESA().solve(y)), 32),
}
COSTS = [
    ("ME-TC", "ME-DI"),
    ("default", "memspectrum, its defaults"),
    ("default", "welch, a call for each record"),
    ("default", "auto"),
    ("jax.vmap of ME-DI", "ME-DI"),
    ("its value and gradient", "loss through ME-DI, jitted"),
    ("its value and gradient", "ME-DI"),
]


def throughput(size, rounds):
    batch, _ = records("study", 500, size)
    methods = {name: (method, None) for name, method in OURS.items()} | PEERS
    calls = {name: functools.partial(f, batch[:count]) for name, (f, count) in methods.items()}
    first = {name: seconds(calls[name]) for name in OURS}
    warm = interleaved(calls, rounds)
    each = {name: warm[name] / len(batch[:count]) for name, (_, count) in methods.items()}
    print(f"\n{machine()}; batch of {size}")
    table(
        ["ours", "µs a record", "compile, s"],
        ([n, f"{each[n] * 1e6:.0f}", f"{first[n] - warm[n]:.1f}"] for n in OURS),
    )
    table(
        ["peer", "µs a record", "ME-DI is faster by"],
        ([n, f"{each[n] * 1e6:.0f}", f"{each[n] / each['ME-DI']:.2f}×"] for n in PEERS),
    )
    table(
        ["time of", "over that of", "ratio"], ([a, b, f"{each[a] / each[b]:.2f}"] for a, b in COSTS)
    )


STARTUP = """
from time import perf_counter as now
start = now(); import jax; imported = now()
import jaxspec, numpy as np; ready = now()
y = np.random.default_rng(0).standard_normal(510)
jaxspec.psd(y[:500]); first = now()
jaxspec.psd(y); longer = now()
jaxspec.psd(y + 1); again = now()
print(imported - start, ready - imported, first - start, first - ready, end=" ")
print(longer - first, again - longer)
"""


def startup(rounds):
    times = np.median([in_new_process(STARTUP) for _ in range(rounds)], axis=0)
    jax_alone, ours, total, call, longer, again = times
    table(
        ["in a new process", "seconds", "ratio"],
        [
            ["import jax", f"{jax_alone:.2f}", ""],
            ["import jaxspec, after that", f"{ours:.2f}", ""],
            [
                "first psd, imports included",
                f"{total:.2f}",
                f"{total / jax_alone:.1f} × import jax",
            ],
            ["a new length, same order", f"{longer:.2f}", f"{longer / call:.2f} × the first call"],
            ["a repeated shape", f"{again:.4f}", ""],
        ],
    )


MEMORY = """
from benchmarks import common, speed
batch = speed.np.random.default_rng(0).standard_normal(({size}, 500))
before = common.peak_memory()
common.seconds(lambda: {method}(batch))
print(before, common.peak_memory())
"""


def memory(size):
    methods = {
        "welch, one call": "speed.signal.welch",
        "ME-DI": "speed.ME_DI",
        "default": "speed.jaxspec.fit",
    }
    peaks = {n: in_new_process(MEMORY.format(size=size, method=m)) for n, m in methods.items()}
    peer = peaks["welch, one call"][1]
    table(
        ["peak memory", "MB", "of which imports and data", "ratio to welch"],
        ([n, f"{top:.0f}", f"{base:.0f}", f"{top / peer:.2f}"] for n, (base, top) in peaks.items()),
    )


def on_one_core(size, rounds):
    if not hasattr(os, "sched_setaffinity"):
        print("\nThis system cannot hold a process to one core.")
        return
    code = (
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
        f"from benchmarks import speed; speed.throughput({size}, {rounds})"
    )
    sys.stdout.flush()
    subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--scaling", metavar="PNG", help="also measure scaling, and plot it here")
    arguments = parser.parse_args()
    throughput(arguments.batch, arguments.rounds)
    if jax.default_backend() == "cpu":
        on_one_core(arguments.batch, arguments.rounds)
    startup(5)
    memory(arguments.batch)
    if arguments.scaling:
        scaling.report(arguments.scaling)
