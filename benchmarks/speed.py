"""The time of each way to call jaxspec, over that of a peer in the same run. It needs Linux.

With `--against COMMIT`, that commit takes turns with the working tree. Ratios are of medians.
"""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.common import ROOT, machine, scaled, table

# Each call and its peer, as `calls.py` names them.
WARM = [
    ("fit of a batch", "a loop of welch calls"),
    ("fit of a batch", "welch on the batch"),
    ("jit(vmap(fit))", "fit of a batch"),
    ("jit(vmap(grad))", "jit(vmap(fit))"),
    ("ME-DI of a batch", "a loop of welch calls"),
    ("psd of one record", "welch of one record"),
    ("the same with lines=0", "welch of one record"),
    ("psd with 10% gaps", "psd of one record"),
    ("psd of 128,000 samples", "welch of 128,000 samples"),
    ("the same with one NaN", "psd of 128,000 samples"),
    ("coherence of 8,000 samples", "SciPy's coherence"),
]
LONG = [
    ("psd of 12 million samples", "welch of 12 million samples"),
    ("12 million with one NaN", "psd of 12 million samples"),
    ("128,000 with a gap of 1,000", "psd of 128,000 samples"),
    ("a million with 10% gaps", "psd of a million samples"),
]
_START = "import jaxspec, numpy as np; y = np.random.default_rng(0).standard_normal(500); "
COLD = {
    "import jax": ["-c", "import jax"],
    "the first psd": ["-c", _START + "jaxspec.psd(y)"],
    "the first psd with gaps": [
        "-c",
        _START + "y[y > 1.28] = np.nan; jaxspec.psd(y, missing='gaps')",
    ],
    "the first coherence": ["-c", _START + "jaxspec.coherence(y, y + y[::-1])"],
    "jaxspec --help": ["-m", "jaxspec", "--help"],
    "a second run of jaxspec psd": ["-m", "jaxspec", "psd", "jaxspec/data/sunspots.csv"],
}


def _environment(tree, **more):
    kept = {x: y for x, y in os.environ.items() if x != "JAX_COMPILATION_CACHE_DIR"}
    return kept | {"PYTHONPATH": str(tree)} | more


@contextlib.contextmanager
def server(tree):
    """A function that makes a call with the jaxspec of this folder, and gives seconds and MB."""
    command = [sys.executable, ROOT / "benchmarks/calls.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=_environment(tree), **pipes) as process:

        def call(name):
            print(name, file=process.stdin, flush=True)
            return [float(x) for x in process.stdout.readline().split()] or [np.nan, np.nan]

        yield call


def in_turns(callers, names, rounds):
    """The median of each name's results, for each caller. The first round only warms up."""
    found = [[[call(x) for call in callers] for x in names] for _ in range(rounds + 1)]
    return dict(zip(names, np.median(found[1:], 0), strict=True))


def row(name, peer, ours, theirs):
    """Each of `ours` and `theirs` has a value for each tree."""
    return name, peer, *(f"{x:.2f}" for x in [*(ours / theirs), *(ours[1:] / ours[0])])


@contextlib.contextmanager
def trees_and_header(options):
    header = ["call", "compared with", "ratio"]
    if not (commit := options.against):
        yield [ROOT], header
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxspec"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        yield [ROOT, folder], [*header, f"at {commit}", "gain"]


def warm(trees, rounds):
    with contextlib.ExitStack() as stack:
        callers = [stack.enter_context(server(tree)) for tree in trees]
        found = in_turns(callers, list(dict.fromkeys(x for pair in WARM for x in pair)), rounds)
    return [row(name, peer, found[name][:, 0], found[peer][:, 0]) for name, peer in WARM]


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
    return [row(f"cold: {x}", "import jax", found[x], found["import jax"]) for x in list(COLD)[1:]]


def calls(options):
    with trees_and_header(options) as (trees, header):
        rows = warm(trees, scaled(7, options)) + cold(trees, scaled(3, options))
    ratios = {(name, peer): ratio for name, peer, ratio, *_ in rows}
    return {
        "speed": table(header, rows),
        "speed.machine": machine(),
        "speed.batch": ratios["fit of a batch", "a loop of welch calls"],
        "speed.one": f"{float(ratios['psd of one record', 'welch of one record']):.0f}",
    }


def long(options):
    """Time and peak memory. Each call has a process of its own, so that the peak is its own."""

    @functools.cache
    def alone(name, tree):
        with server(tree) as call:
            return in_turns([call], [name], 1)[name][0]

    with trees_and_header(options) as (trees, header):
        for i, measure in enumerate(["time", "memory"]):
            found = (
                [np.array([alone(x, tree)[i] for tree in trees]) for x in pair] for pair in LONG
            )
            rows = (row(*pair, *x) for pair, x in zip(LONG, found, strict=True))
            table([measure, *header[1:]], rows)
