"""Time and memory against the record's length, the order and the size of the batch."""

import numpy as np
from matplotlib.figure import Figure
from memspectrum import MESA
from scipy import signal

import jaxspec
from benchmarks.common import in_new_process, interleaved, peak_memory, table
from jaxspec.study import PAPER_ESTIMATORS

SWEEPS = {
    "samples": [(1, 10**k, 50) for k in range(2, 8)],
    "order": [(1, 16384, order) for order in (10, 32, 128, 512, 2048)],
    "batch": [(size, 500, 50) for size in (1, 10, 100, 1000, 10_000, 100_000)],
}
LONG = (1, 131_072, 1024)
METHODS = ("ME-DI", "auto", "default", "peer")


def measure(batch, samples, order, peer):
    """Print the warm time of each method, then the peak memory. Each point has a new process."""
    noise = np.random.default_rng(0).standard_normal((batch, samples))
    y = signal.lfilter([1, -1.475, 0.7225], [1, -1.737, 0.9604], noise)  # the paper's example
    y = y[0] if batch == 1 else y
    del noise
    peers = {
        "welch": lambda: signal.welch(y, nperseg=min(samples, 256)),
        "memspectrum": lambda: MESA().solve(y, m=order, early_stop=False),
    }
    calls = {
        "ME-DI": lambda: PAPER_ESTIMATORS["ME-DI"](y, order=order),
        "auto": lambda: jaxspec.fit(y, order=order, kernel="auto"),
        "default": lambda: jaxspec.fit(y, order=order),
        "peer": peers[peer],
    }
    if batch > 10_000:  # these would take minutes, and show nothing new
        del calls["auto"], calls["default"]
    times = interleaved(calls, 1 if y.size > 10**6 or order > 512 else 5)
    print(*(times.get(name, np.nan) for name in METHODS), peak_memory())


def point(shape, peer):
    return in_new_process(f"from benchmarks.scaling import measure; measure(*{shape}, {peer!r})")


def show(peer, shapes, found):
    table(
        [
            "batch",
            "N",
            "order",
            *(f"{name}, s" for name in METHODS[:3]),
            f"{peer}, s",
            "ME-DI / peer",
            "peak MB",
        ],
        (
            [
                *(f"{x:,}" for x in shape),
                *(f"{t:.3g}" for t in row[:4]),
                f"{row[0] / row[3]:.2g}",
                f"{row[4]:.0f}",
            ]
            for shape, row in zip(shapes, found, strict=True)
        ),
    )


def report(path):
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    axes = figure.subplots(2, 3, sharex="col", height_ratios=(2, 1))
    for (top, bottom), (name, shapes) in zip(axes.T, SWEEPS.items(), strict=True):
        peer = "memspectrum" if name == "order" else "welch"
        found = np.array([point(shape, peer) for shape in shapes])
        show(peer, shapes, found)
        x = np.array(shapes)[:, ("batch", "samples", "order").index(name)]
        top.loglog(x, found[:, :4], "o-", label=[*METHODS[:3], peer])
        top.set_ylabel("seconds")
        top.legend()
        top.grid(alpha=0.3)
        bottom.semilogx(x, found[:, 4], "ko-")
        bottom.set(xlabel=name, ylabel="peak MB, all four", ylim=(0, None))
    figure.savefig(path, dpi=100)
    show("memspectrum", [LONG], [point(LONG, "memspectrum")])
