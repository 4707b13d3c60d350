"""`fit_channels` against VAR and Welch: accuracy, coverage and speed; and real records."""

import argparse
from pathlib import Path

import numpy as np
from scipy.stats import gmean
from statsmodels.tsa.api import VAR

import jaxspec
from benchmarks import channel_peers as peers
from benchmarks.common import in_new_process, interleaved, machine, table
from benchmarks.systems import SYSTEMS, draw

CHANNELS = (2, 4, 12)
_MOST_VAR = 24  # the highest order that the peer tries for accuracy; the speed table has no cap


def _scores(name, channels, samples, runs, seed):
    """Our errors over the best peer's and the best Welch's; the mean coherence; the coverage."""
    drawn = [draw(name, channels, samples, len(peers.FREQS), (seed, i)) for i in range(runs)]
    y, truth = map(np.array, zip(*drawn, strict=True))
    model = jaxspec.fit_channels(y)
    assert model.ok.all()
    ours = np.mean(list(map(peers.errors, np.asarray(model.spectrum(peers.FREQS)), truth)), 0)
    others = [peers.by_var(x, min(model.order, _MOST_VAR)) | peers.by_welch(x) for x in y]
    others = {
        key: np.mean([peers.errors(x[key], s) for x, s in zip(others, truth, strict=True)], 0)
        for key in others[0]
    }
    welch = min(x[1] for key, x in others.items() if key.startswith("Welch"))
    true = peers.pairs(peers.coherence(truth))
    low, high = peers.pairs(np.array(model.coherence_band(peers.FREQS)))
    covered = ((low <= true) & (true <= high))[true > 0.1]
    mean = peers.pairs(np.asarray(model.coherence(peers.FREQS))).mean()
    ratios = ours / np.min(list(others.values()), 0)
    return *ratios, ours[1] / welch, mean, covered.mean() if covered.size else np.nan


def accuracy(samples, runs, seed):
    rows = {
        (name, c): _scores(name, c, samples, max(8, 2 * runs // c), seed)
        for name in SYSTEMS
        for c in CHANNELS
    }
    print(f"\nN = {samples}; {runs} runs of two channels, and fewer of more")
    header = ["system", "channels", "distance", "coherence error", "over Welch's"]
    cells = ([*key, *(f"{x:.3f}" for x in row)] for key, row in rows.items())
    table([*header, "mean coherence", "coverage"], cells)
    coupled = np.array([row for (name, _), row in rows.items() if "independent" not in name])
    print("geometric mean of the distances:", gmean([x[0] for x in rows.values()]).round(3))
    print("the same, and of the errors, without independent channels:", end=" ")
    print(gmean(coupled[:, :3]).round(3))


def speed(seed):
    rows = []
    for name in ("independent", "delayed sources"):
        for channels, samples in [*((c, 500) for c in CHANNELS), (12, 2000)]:
            y = draw(name, channels, samples, 3, seed)[0]
            order = jaxspec.fit_channels(y).order
            calls = {
                "ours": lambda y=y: jaxspec.fit_channels(y),
                "peer": lambda y=y, order=order: VAR(y.T).fit(order, ic="aic"),
            }
            times = interleaved(calls, 7)
            ratio = times["peer"] / times["ours"]
            rows.append(
                [name, channels, samples, order, f"{1e3 * times['ours']:.1f}", f"{ratio:.1f}"]
            )
    table(["system", "channels", "N", "order", "ms, warm", "statsmodels over ours"], rows)


_WHOLE = """
import numpy as np, jaxspec
from benchmarks.common import peak_memory, seconds
y, f = np.load({path!r}).astype(float), np.linspace(0, 0.5, 129)
model = jaxspec.fit_channels(y)
fitted, times = peak_memory(), [seconds(lambda: jaxspec.fit_channels(y))]
times += [seconds(lambda: x(f)) for x in (model.coherence, model.coherence_band, model.granger)]
print(model)
print(int(model.status), model.order, fitted, peak_memory(), *times)
"""


def real(folder, pictures):
    found = in_new_process(_WHOLE.format(path=str(folder / "eeg64.npy")))
    names = "status", "order", "peak MB, fit", "with the rest", "warm fit, s", "coherence", "band"
    table(["record", *names, "granger"], [["eeg64", *(f"{x:.4g}" for x in found)]])
    model = jaxspec.fit_channels(np.load(folder / "soi_rec.npy").astype(float))
    rows = [
        [x, model.coherence(1 / x, 12)[0, 1], *model.granger(1 / x, 12)[[1, 0], [0, 1]]]
        for x in (0.7, 1, 1.5, 3, 4, 5)
    ]
    header = ["period, years", "coherence", "index → recruitment", "recruitment → index"]
    table(header, ([f"{x:.2f}" for x in row] for row in rows))
    if pictures:
        axes = model.plot(fs=12, log=True, names=["index", "recruitment"])
        axes[0, 0].figure.savefig(pictures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--records", type=Path, help="a folder with eeg64.npy and soi_rec.npy")
    parser.add_argument("--plot", type=Path, help="for the picture of soi_rec")
    arguments = parser.parse_args()
    print(machine())
    accuracy(arguments.samples, arguments.runs, arguments.seed)
    speed(arguments.seed)
    if arguments.records:
        real(arguments.records, arguments.plot)
