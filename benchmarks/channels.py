"""`fit_channels` against VAR and Welch: its accuracy, faint links, its bands and `transfer`."""

import functools
import itertools
import warnings

import numpy as np
from scipy import signal
from scipy.stats import gmean

import jaxspec
from benchmarks import channel_peers as peers
from benchmarks.common import generators, scaled, table
from benchmarks.systems import SYSTEMS, draw
from tests import relations, responses

CHANNELS = (2, 4, 12)
_MOST_VAR = 24  # the highest order that the peer tries for accuracy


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


def accuracy(options):
    found = {
        (name, c): _scores(name, c, 500, scaled(400 // c, options), options.seed)
        for name in SYSTEMS
        for c in CHANNELS
    }
    header = ["system", "channels", "distance", "error in coherence", "that over Welch's"]
    rows = (
        [*key, *(f"{x:.2f}" for x in row[:3]), f"{row[4]:.0%}" if row[4] > 0 else ""]
        for key, row in found.items()
    )
    coupled = [row[0] for (name, _), row in found.items() if "independent" not in name]
    unrelated = [row[3] for (name, _), row in found.items() if "independent" in name]
    return {
        "channels": table([*header, "coverage"], rows),
        "channels.mean": f"{gmean(coupled):.2f}",
        "channels.worst": f"{max(coupled):.2f}",
        "channels.independent": f"{max(unrelated):.3f}",
    }


def _link_scores(case, runs, seed):
    """How often ours and SciPy's best reach half the truth; our RMS error over SciPy's least."""
    y, truths = zip(*map(case, generators(runs, seed)), strict=True)
    nfft = 256 if case.func is relations.line_link else 2048
    (x, y), f = np.swapaxes(y, 0, 1), np.fft.rfftfreq(nfft)
    truth = truths[0](np.linspace(-0.5, 0.5, 33)[:, None] * 0.99 / nfft + f).mean(0)
    inside = truth > truth.max() / 2

    def scores(freqs, found):
        found = np.array([np.interp(f, freqs, row) for row in found])
        reached = np.mean(found[:, inside].mean(1) > truth[inside].mean() / 2)
        return reached, np.sqrt(np.mean((found - truth) ** 2))

    ours = scores(*jaxspec.coherence(x, y, nfft=nfft))
    theirs = np.array([scores(*signal.coherence(x, y, nperseg=2**k)) for k in range(3, 10)])
    best = theirs[theirs[:, 1].argmin()]
    return (
        f"{ours[0]:.0%}",
        f"{best[0]:.0%}",
        f"{theirs[:, 0].max():.0%}",
        f"{ours[1] / best[1]:.2f}",
    )


def links(options):
    cases = {
        (f"{2 * width:.1%} of the band", size): functools.partial(
            relations.band_link, coherence=size, width=width
        )
        for width in (0.0025, 0.01, 0.05, 0.5)
        for size in (0.3, 0.6, 0.9)
    }
    for size in 0.3, 0.6, 0.9:
        cases["one line", size] = functools.partial(relations.line_link, coherence=size)
    runs = scaled(32, options)
    rows = ([*key, *_link_scores(case, runs, options.seed)] for key, case in cases.items())
    header = ["link", "coherence", "ours reaches half", "SciPy's most accurate", "SciPy's surest"]
    return {"links": table([*header, "RMS error, over SciPy's least"], rows)}


def _bands(case, runs, seed):
    """For each record, the edges of the 90% band and the truth; and the models."""
    y, truths = zip(*(case(np.random.default_rng((seed, i))) for i in range(runs)), strict=True)
    model, freqs = jaxspec.fit_channels(np.array(y), pool=y[0].ndim > 2), np.linspace(0, 0.5, 1001)
    low, high = np.array(model.coherence_band(freqs))[..., 0, 1]
    return low, high, truths[0](freqs), model


def bands(options):
    runs, seed, rows = scaled(50, options), options.seed, []
    for name, case in relations.UNRELATED.items():
        low, high, truth, model = _bands(case, runs, seed)
        false = np.mean(low[:, truth == 0].max(1) > 0.1)
        named = "" if truth.any() else f"{np.mean(['0 and 1' in x.summary() for x in model]):.0%}"
        rows.append([name, f"{false:.0%}", named])
    unrelated = table(["unrelated", "the low edge exceeds 0.1", "the summary lists the pair"], rows)
    rows = []
    for name, case in relations.RELATED.items():
        low, high, truth, model = _bands(case, runs, seed)
        covered = np.mean(((low <= truth) & (truth <= high))[:, truth > 1e-9])
        rows.append([name, f"{covered:.0%}", f"{np.mean(model.linked[:, 0, 1]):.0%}"])
    related = table(["related", "coverage", "the link is found"], rows)
    return {"unrelated": unrelated, "related": related}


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


def transfer(options):
    runs, seed, rows = scaled(4, options), options.seed, []
    for source, decibels in itertools.product(responses.INPUTS, (10, 30, 50)):
        found = np.array(
            [_response_scores(source, x, decibels, runs, seed) for x in responses.PLANTS]
        )
        coverage = (f"{x:.0%}" for x in found[:, 1:].mean(0))
        rows.append([source, decibels, *(f"{x:.2f}" for x in found[:, 0]), *coverage])
    header = ["input", "SNR, dB", *responses.PLANTS, "coverage of the gain", "of the phase"]
    return {"transfer": table(header, rows)}
