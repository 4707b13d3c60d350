"""What the curve, `cycles` and `fit_channels` show of real records, beside what is known."""

from importlib.resources import files

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

import jaxspec
from benchmarks.common import table

# The rate, the row, the known frequencies, and how near to each a peak must lie.
RECORDS = {
    "soi_rec": (12, 1, [1.0], 0.02),
    "tide": (24, 0, [0.9295, 1.0027, 1.8960, 1.9323, 2.0, 3.8645, 3.9323], 0.005),
    "star": (1, 0, [1 / 29.07, 1 / 23.98], 0.0002),
    "temperature": (24, 0, [1.0, 2.0, 3.0], 0.005),
    "ecg": (360, 0, [1.24, 2.48, 60.0], 0.03),
    "eeg": (500, 4, [10.5], 0.2),
    "eeg64": (160, 0, [60.0], 0.2),
    "virgo": (4096, 0, [50.0], 0.05),
    "bearing": (48828, 0, [], 0),
}


def misses(found, freqs):
    """How far each known frequency lies from the nearest of the peaks or cycles found."""
    return np.abs(np.asarray(freqs)[:, None] - found.frequency).min(1, initial=np.inf)


def welch_lines(y, fs):
    """The lines that have a prominence of 10 dB in Welch's spectrum, and the width of its bins."""
    f, density = signal.welch(y, fs, nperseg=16384)
    return f[signal.find_peaks(10 * np.log10(density), prominence=10)[0]], f[1]


def comb(y, model, fs):
    lines, step = welch_lines(y, fs)
    miss = misses(model.peaks(fs), lines)
    return f"{np.sum(miss <= step)} of Welch's {len(lines)} lines have a peak within a bin"


def whiteness(y, model, fs):
    f, density = signal.welch(np.asarray(model.whiten(y)), fs, nperseg=8192)
    level = 10 * np.log10(density[(f > 20) & (f < 1800)] * fs / 2)
    return f"whitened, {np.sum(np.abs(level) > 3)} of {len(level):,} bins are off by over 3 dB"


def known(model, fs, freqs, tolerance):
    miss = misses(model.peaks(fs), freqs)
    return f"{np.sum(miss <= tolerance)} of {len(miss)} within {tolerance}; worst {miss.max():.2g}"


def draw(axes, name, y, model, fs):
    filled = np.nan_to_num(y - np.nanmean(y))
    f, density = signal.welch(filled, fs, "blackmanharris", min(len(y) // 3, 16384))
    for ax in axes:
        ax.plot(f, 10 * np.log10(density), color="0.65", linewidth=0.6)
        model.plot(ax, fs=fs, log=ax is axes[1], linewidth=0.7)
        ax.set(title=name, xlabel="", ylabel="dB")
    axes[1].set(xlim=(f[1], fs / 2))


def peaks(options):
    folder, picture = options.records, options.plot
    paths = [path for name in RECORDS if (path := folder / f"{name}.npy").exists()]
    if not paths:
        raise ValueError(f"{folder} has none of {', '.join(f'{name}.npy' for name in RECORDS)}")
    figure, rows = Figure(figsize=(16, 2.3 * len(paths)), layout="constrained"), []
    for path, axes in zip(paths, figure.subplots(len(paths), 2, squeeze=False), strict=True):
        name, (fs, row, freqs, tolerance) = path.stem, RECORDS[path.stem]
        y = np.atleast_2d(np.load(path))[row].astype(float)
        model = jaxspec.fit(y, missing="gaps" if np.isnan(y).any() else "raise")
        found = [known(model, fs, freqs, tolerance)] if freqs else [comb(y, model, fs)]
        found += [whiteness(y, model, fs)] if name == "virgo" else []
        rows.append([name, f"{len(y):,}", model.order_used, model.status.name, "; ".join(found)])
        draw(axes, name, y, model, fs)
    table(["record", "N", "order", "status", "cycles"], rows)
    if picture:
        figure.savefig(picture, dpi=90)


# The frame's modes, in hertz, as pyOMA gives them.
MODES = np.array([1.228, 1.436, 2.1, 4.018, 4.77, 6.682, 7.616, 9.665, 12.166, 12.598, 13.854])


def period_errors(found):
    return found.frequency_error * found.period**2


def periods(found, unit, scale=1):
    """The four most significant cycles, and how many there are."""
    listed = zip(found.period * scale, period_errors(found) * scale, found.is_line, strict=True)
    words = [f"{x:.6g} ± {e:.2g} ({'line' if line else 'resonance'})" for x, e, line in listed]
    return f"{len(found)} cycles; in {unit}: {', '.join(words[:4])}"


def family(found):
    """The largest set of cycles with one fundamental."""
    fundamentals, counts = np.unique(found.fundamental, return_counts=True)
    first = np.abs(found.frequency - fundamentals[counts.argmax()]).argmin()
    period = f"{found.period[first]:.5f} ± {period_errors(found)[first]:.2g} days"
    return f"{counts.max()} of {len(found)} cycles are {period} and its harmonics"


def on_a_grid(folder):
    def cycles(name):
        y = np.load(folder / f"{name}.npy").astype(float).ravel()
        return y, jaxspec.cycles(y, RECORDS[name][0], missing="gaps")

    lines = (files("jaxspec") / "data" / "sunspots.csv").read_text().splitlines()
    sunspots = np.loadtxt([x for x in lines if x[0].isdigit()], delimiter=",")[:, 1]
    yield "sunspots", periods(jaxspec.cycles(sunspots), "years")
    yield "star", periods(cycles("star")[1], "days")
    worst = misses(cycles("tide")[1], RECORDS["tide"][2]).max()
    yield "tide", f"the seven main lines are within {worst:.5f} cycles a day"
    yield "temperature", family(cycles("temperature")[1])
    y, found = cycles("bearing")
    lines, step = welch_lines(y, RECORDS["bearing"][0])
    near = np.sum(misses(found, lines) <= step)
    yield "bearing", f"{near} of Welch's {len(lines)} lines, among {len(found)} cycles"

    epica, kepler, frame = (
        np.load(folder / f"field/{x}.npz") for x in ("epica", "kepler", "frame")
    )
    even = np.interp(np.arange(epica["t"].min(), epica["t"].max(), 0.5), epica["t"], epica["x"])
    yield "epica, interpolated", periods(jaxspec.cycles(even, 2), "kyr")
    yield "kepler", family(jaxspec.cycles(kepler["x"], times=kepler["t"], missing="gaps"))
    for row, y in enumerate(frame["x"].astype(float)):
        found = jaxspec.cycles(y, 256)
        modes, low = np.sum(misses(found, MODES) <= 0.02), np.sum(found.frequency < 14)
        yield f"frame, row {row}", f"{modes} of 11 modes, among {low} cycles below 14 Hz"


def off_a_grid(folder):
    def load(name):
        record = np.load(folder / f"field/{name}.npz")
        return {"times": record["t"], "errors": record.get("errors")}, record["x"]

    for name, unit, scale, fmax in [
        ("epica", "kyr", 1, None),
        ("planet", "days", 1, None),
        ("binary", "hours", 24, 24),
    ]:
        options, y = load(name)
        yield name, periods(jaxspec.cycles(y, fmax=fmax, **options), unit, scale)
    options, y = load("heart")
    model = jaxspec.fit(y, **options)
    low, high = model.band_power(0.04, 0.15), model.band_power(0.15, 0.4)
    yield "heart", f"{low:,.0f} ms² from 0.04 to 0.15 Hz, and {high:,.0f} from there to 0.4"


def cycles(options):
    for rows in on_a_grid, off_a_grid:
        table(["record", "found"], rows(options.records))


def channels(options):
    folder = options.records
    print(jaxspec.fit_channels(np.load(folder / "eeg64.npy").astype(float)))
    model = jaxspec.fit_channels(np.load(folder / "soi_rec.npy").astype(float))
    rows = [
        [x, model.coherence(1 / x, 12)[0, 1], *model.granger(1 / x, 12)[[1, 0], [0, 1]]]
        for x in (0.7, 1, 1.5, 3, 4, 5)
    ]
    header = ["period, years", "coherence", "index → recruitment", "recruitment → index"]
    table(header, ([f"{x:.2f}" for x in row] for row in rows))
    trials(folder)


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
    low = jaxspec.coherence(x, y, 25_600, nfft=25_600, pool=True, level=0.9)[2]
    print("The low edge of the hammer's coherence at its modes:", low[modes].round(2))
    table(["hammer, dB over the ratio of whole-record spectra", *(f"{f} Hz" for f in modes)], rows)
