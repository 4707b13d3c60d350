"""What `cycles` lists on real records, beside what is known of them."""

import argparse
from importlib.resources import files
from pathlib import Path

import numpy as np

import jaxspec
from benchmarks.common import machine, table
from benchmarks.real_peaks import RECORDS, misses, welch_lines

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


if __name__ == "__main__":
    parts = {"even": on_a_grid, "uneven": off_a_grid}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of real records, as docs/accuracy.md lists")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    print(machine())
    for part in arguments.only:
        table(["record", "found"], parts[part](arguments.folder))
