"""`fit_channels` against VAR and Welch: accuracy, bands, transfer, speed; and real records."""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import gmean
from statsmodels.tsa.api import VAR

import jaxspec
from benchmarks import channel_peers as peers
from benchmarks.common import in_new_process, interleaved, machine, table
from benchmarks.systems import SYSTEMS, draw
from tests import relations, responses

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


def _bands(case, runs, seed):
    """For each record, the edges of the 90% band and the truth; and the models."""
    y, truths = zip(*(case(np.random.default_rng((seed, i))) for i in range(runs)), strict=True)
    model, freqs = jaxspec.fit_channels(np.array(y), pool=y[0].ndim > 2), np.linspace(0, 0.5, 1001)
    low, high = np.array(model.coherence_band(freqs))[..., 0, 1]
    return low, high, truths[0](freqs), model


def bands(runs, seed):
    rows = []
    for name, case in relations.UNRELATED.items():
        low, high, truth, model = _bands(case, runs, seed)
        false = np.mean(low[:, truth == 0].max(1) > 0.1)
        named = "" if truth.any() else f"{np.mean(['0 and 1' in x.summary() for x in model]):.0%}"
        rows.append([name, f"{false:.0%}", named, f"{high[:, truth == 0].mean():.2f}"])
    print(f"\nWhere the true coherence is zero; {runs} runs")
    table(["case", "low edge over 0.1 anywhere", "named in the summary", "mean high edge"], rows)
    rows = []
    for name, case in relations.RELATED.items():
        low, high, truth, model = _bands(case, runs, seed)
        covered = np.mean(((low <= truth) & (truth <= high))[:, truth > 1e-9])
        rows.append([name, f"{covered:.0%}", f"{np.mean(model.linked[:, 0, 1]):.0%}"])
    table(["case", "coverage", "linked"], rows)


def _response_scores(source, plant, decibels, runs, seed):
    """Our error over the best-tuned SciPy's, and the coverage of the bands of |H| and the phase."""
    ours, theirs, covered = [], [], []
    for i in range(runs):
        x, y, truth = responses.draw(source, plant, 4096, decibels, (seed, i))
        with warnings.catch_warnings(action="ignore"):
            f, h = jaxspec.transfer(x, y, pool=x.ndim > 1)
        ours.append(responses.error(h[np.searchsorted(f, responses.FREQS)], truth))
        theirs.append([responses.error(h, truth) for h in responses.by_welch(x, y).values()])
        model = jaxspec.fit_channels(np.stack([x, y], -2), pool=x.ndim > 1)
        low, high = np.array(model.phase_band(responses.FREQS))[..., 1, 0]
        with warnings.catch_warnings(action="ignore"):
            edges = jaxspec.transfer(x, y, pool=x.ndim > 1, nfft=256, bins="sample", level=0.9)[2:]
        least, most = np.array(edges)[:, responses.HARMONICS]
        phase = (np.angle(truth) - low) % (2 * np.pi) <= high - low
        covered.append([np.mean((least <= np.abs(truth)) & (np.abs(truth) <= most)), phase.mean()])
    return np.mean(ours) / np.mean(theirs, 0).min(), *np.mean(covered, 0)


def transfer(runs, seed):
    rows, ratios = [], []
    for source, decibels in itertools.product(responses.INPUTS, (10, 30, 50)):
        found = np.array(
            [_response_scores(source, x, decibels, runs, seed) for x in responses.PLANTS]
        )
        ratios.extend(found[:, 0])
        coverage = (f"{x:.0%}" for x in found[:, 1:].mean(0))
        rows.append([source, decibels, *(f"{x:.2f}" for x in found[:, 0]), *coverage])
    print(f"\nThe error of transfer over that of SciPy's best csd / welch; {runs} runs")
    table(["input", "SNR, dB", *responses.PLANTS, "coverage of size", "of phase"], rows)
    print("geometric mean:", gmean(ratios).round(2))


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


def trials(folder):
    """Pooled real trials: the coherence of ecog, and the hammer's response at its modes."""
    ecog, hammer = (np.load(folder / f"field/{name}.npz") for name in ("ecog", "hammer"))
    model, freqs = jaxspec.fit_channels(ecog["x"].astype(float), pool=True), np.array([8.0, 24.0])
    curves = model.coherence(freqs, 500), *model.coherence_band(freqs, 0.9, 500)
    rows = zip(freqs, *(x[:, 0, 1] for x in curves), strict=True)
    table(["ecog, Hz", "coherence", "low", "high"], ([f"{x:.2f}" for x in row] for row in rows))
    print(model.summary(500))

    x, y = (hammer[name].astype(float) for name in ("force", "response"))
    force, response = np.fft.rfft(x), np.fft.rfft(y)
    ratio = np.sum(response * force.conj(), 0) / np.sum(np.abs(force) ** 2, 0)
    modes, rows = [810, 900, 2640, 3669], []  # in hertz, which is also the step of both grids
    for bins in "sample", "average":
        ours = jaxspec.transfer(x, y, 25600, nperseg=25600, bins=bins, pool=True)[1]
        rows.append([bins, *(f"{20 * np.log10(abs(ours[f] / ratio[f])):+.2f}" for f in modes)])
    table(["hammer, dB over the ratio of whole-record spectra", *(f"{f} Hz" for f in modes)], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--records", type=Path, help="of real records, as docs/accuracy.md lists")
    parser.add_argument("--plot", type=Path, help="for the picture of soi_rec")
    parser.add_argument(
        "--only", choices=["accuracy", "bands", "transfer", "speed", "real", "trials"]
    )
    arguments = parser.parse_args()
    parts = {
        "accuracy": lambda: accuracy(arguments.samples, arguments.runs, arguments.seed),
        "bands": lambda: bands(arguments.runs // 2, arguments.seed),
        "transfer": lambda: transfer(arguments.runs // 50, arguments.seed),
        "speed": lambda: speed(arguments.seed),
        "real": lambda: arguments.records and real(arguments.records, arguments.plot),
        "trials": lambda: arguments.records and trials(arguments.records),
    }
    print(machine())
    for name in [arguments.only] if arguments.only else parts:
        parts[name]()
