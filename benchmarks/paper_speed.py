"""The time of the paper's estimator, from raw samples to coefficients, beside its peers.

All methods take turns within each round, and the ratios are of medians over the rounds.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
from memspectrum import MESA
from scipy import signal
from statsmodels.regression.linear_model import burg
from statsmodels.tsa.ar_model import ar_select_order

import jaxspec
from benchmarks.common import interleaved, machine, records, seconds, table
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
    ("auto", "memspectrum, its defaults"),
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


def eager_call(rounds):
    """The cost of a batch that is too small to hide any fixed cost."""
    batch, _ = records("study", 500, 1024)
    times = interleaved({n: functools.partial(ME_DI, batch[:n]) for n in (8, 1024)}, rounds)
    print(f"\nA batch of 8 takes {1e3 * (times[8] - times[1024] / 128):.1f} ms over its share.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--rounds", type=int, default=9)
    arguments = parser.parse_args()
    throughput(arguments.batch, arguments.rounds)
    eager_call(arguments.rounds)
