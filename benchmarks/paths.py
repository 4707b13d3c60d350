"""The time of each way to call jaxspec, over that of a peer in the same run. It needs Linux.

With `--against COMMIT`, that commit takes turns with the working tree. Ratios are of medians.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import machine, table

ROOT = Path(__file__).parents[1]
# Each call and its peer. Those of one group share a process.
WARM = {
    "batch": [
        ("eager", "welch loop"),
        ("jit(vmap(fit))", "eager"),
        ("jit(fit)", "eager"),
        ("jit(vmap(grad))", "welch loop"),
    ],
    "psd": [("100 psd", "100 welch")],
    "coherence": [("coherence", "SciPy's coherence"), ("coherence, level", "coherence")],
    "paper": [("ME-DI", "welch loop"), ("jit(vmap(ME-DI))", "welch loop")],
}
_PSD = "import jaxspec, numpy as np; y = np.random.default_rng(0).standard_normal(500); "
COLD = {
    "import jax": ["-c", "import jax"],
    "first psd": ["-c", _PSD + "jaxspec.psd(y)"],
    "with 10% gaps": ["-c", _PSD + "y[y > 1.28] = np.nan; jaxspec.psd(y, missing='gaps')"],
    "64 trials of 64": ["-c", _PSD + "jaxspec.fit(np.resize(y, (64, 64)), pool=True)"],
    "24 records of 4,096": ["-c", _PSD + "jaxspec.fit(np.resize(y, (24, 4096)))"],
    "--help": ["-m", "jaxspec", "--help"],
    "second jaxspec psd": ["-m", "jaxspec", "psd", "jaxspec/data/sunspots.csv"],
}
COLD_PEERS = dict.fromkeys(list(COLD)[1:], "import jax")
COLD_PEERS |= dict.fromkeys(
    ["with 10% gaps", "64 trials of 64", "24 records of 4,096"], "first psd"
)


def _environment(tree, **more):
    kept = {x: y for x, y in os.environ.items() if x != "JAX_COMPILATION_CACHE_DIR"}
    return kept | {"PYTHONPATH": str(tree)} | more


@contextlib.contextmanager
def server(tree, *prefix, **environment):
    """A function that makes a call with the jaxspec of this folder, and gives seconds and MB."""
    command = [*prefix, sys.executable, ROOT / "benchmarks/calls.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=_environment(tree, **environment), **pipes) as process:

        def call(name):
            print(name, file=process.stdin, flush=True)
            return [float(x) for x in process.stdout.readline().split()] or [np.nan, np.nan]

        yield call


def in_turns(callers, names, rounds):
    """The median of each name's results, for each caller. The first round only warms up."""
    found = [[[call(x) for call in callers] for x in names] for _ in range(rounds + 1)]
    return dict(zip(names, np.median(found[1:], 0), strict=True))


def row(name, peer, ours, theirs, unit="s"):
    """Each of `ours` and `theirs` has a value for each tree."""
    gain = [f"{x / ours[0]:.2f}" for x in ours[1:]]
    return name, f"{ours[0]:.3g} {unit}", peer, *(f"{x:.2f}" for x in ours / theirs), *gain


def warm(trees, pairs, rounds):
    with contextlib.ExitStack() as stack:
        callers = [stack.enter_context(server(tree)) for tree in trees]
        found = in_turns(callers, list(dict.fromkeys(x for pair in pairs for x in pair)), rounds)
    return [row(name, peer, found[name][:, 0], found[peer][:, 0]) for name, peer in pairs]


def gaps(trees, size, rounds, missing="one NaN"):
    """Each call has a process of its own, so that the peak memory is its own."""
    found = []
    for name in size, f"{size}, {missing}":
        for tree in trees:
            with server(tree) as call:
                found.append(in_turns([call], [name], rounds)[name][0])
    whole, gappy = np.reshape(found, (2, -1, 2))
    return [row(name, "none", gappy[:, i], whole[:, i], unit) for i, unit in enumerate(["s", "MB"])]


def cold(trees, rounds):
    def caller(tree):
        def call(name):
            start, options = time.perf_counter(), {"capture_output": True, "check": True}
            env = _environment(tree, XDG_CACHE_HOME=cache)
            subprocess.run([sys.executable, *COLD[name]], cwd=tree, env=env, **options)
            return time.perf_counter() - start

        return call

    with tempfile.TemporaryDirectory() as cache:
        found = in_turns(list(map(caller, trees)), list(COLD), rounds)
    return [row(name, peer, found[name], found[peer]) for name, peer in COLD_PEERS.items()]


def devices(rounds):
    core = str(min(os.sched_getaffinity(0)))
    with server(ROOT, "taskset", "-c", core) as one, server(ROOT, JAX_NUM_CPU_DEVICES="2") as two:
        times = in_turns([one, two], ["shard_map"], rounds)["shard_map"][:, 0]
    return [row("shard_map on two devices", "one core", times[1:], times[:1])]


def main():
    parts = {x: lambda trees, n, x=x: warm(trees, WARM[x], n) for x in WARM} | {
        "one-nan": lambda trees, n: gaps(trees, "128,000", n),
        "one-nan-12m": lambda trees, _: gaps(trees, "12 million", 1),
        "long-gap": lambda trees, _: gaps(trees, "128,000", 1, "a hole of 1,000"),
        "many-gaps": lambda trees, _: gaps(trees, "a million", 1, "10% gaps"),
        "cold": cold,
        "devices": lambda _, n: devices(n),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    header, trees = ["call", "costs", "peer", "ratio"], [ROOT]
    with tempfile.TemporaryDirectory() as folder:
        if commit := arguments.against:
            archive = subprocess.check_output(["git", "archive", commit, "jaxspec"], cwd=ROOT)
            subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
            header, trees = [*header, f"at {commit}", "gain"], [ROOT, folder]
        print(machine())
        table(header, (x for name in arguments.only for x in parts[name](trees, arguments.rounds)))


if __name__ == "__main__":
    main()
