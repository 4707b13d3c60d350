"""`jaxspec.cycles`: its false alarms, what it finds, and how right its errors are."""

import numpy as np
from scipy import stats

import jaxspec
from benchmarks.common import generators, scaled, table
from benchmarks.cycle_peers import NW, PEERS
from tests.backgrounds import KINDS, STEADY, line, noise, oscillator

LEVELS = (0.05, 0.01)
NULL_RUNS = {200: 400, 2000: 100}  # of each kind of noise, by the length of the record
SAMPLES, STRENGTH = 500, 20
NINETY = stats.norm.ppf(0.95)


def ours(y):
    found = jaxspec.cycles(y, false_alarm=max(LEVELS), missing="gaps")
    return found.frequency, found.false_alarm


METHODS = {"jaxspec": ours, **PEERS}


def least_chances(kind, samples, runs, seed):
    """Each method's least false-alarm probability, in each record of noise."""
    records = (
        noise(kind, samples, rng) for rng in generators(runs, seed, KINDS.index(kind), samples)
    )
    return np.array([[x(y)[1].min(initial=1) for x in METHODS.values()] for y in records])


def false_alarms(options):
    def cells(chances):
        return [[f"{np.mean(x <= level):.1%}" for level in LEVELS] for x in chances.T]

    totals = []
    for samples, runs in NULL_RUNS.items():
        found = {x: least_chances(x, samples, scaled(runs, options), options.seed) for x in KINDS}
        print(f"\nN = {samples}: the records that list a cycle, at {LEVELS[0]} / {LEVELS[1]}")
        table(["noise", *METHODS], ([x, *map(" / ".join, cells(y))] for x, y in found.items()))
        totals.append(cells(np.concatenate([*found.values()])))
    header = [f"N = {x:,}, at {level:.0%}" for x in NULL_RUNS for level in LEVELS]
    return {
        "alarms": table(["method", *header], np.c_[list(METHODS), np.hstack(totals)]),
        "alarms.short": totals[0][0][-1],
    }


def chance_near(found, freq, bins):
    freqs, chances = found
    return chances[np.abs(freqs - freq) < bins / SAMPLES].min(initial=1)


def with_line(kind, rng, freq):
    return noise(kind, SAMPLES, rng) + line(freq, STRENGTH, STEADY[kind](freq), SAMPLES, rng)


def detection_row(kind, runs, seed):
    """A peer's threshold is set so that it has false alarms on 5% of records of this noise."""
    null = [noise(kind, SAMPLES, rng) for rng in generators(2 * runs, seed, 1)]
    limits = [np.quantile([x(y)[1].min() for y in null], LEVELS[0]) for x in PEERS.values()]
    found = []
    for rng in generators(runs, seed, 2, KINDS.index(kind)):
        freq, slow = rng.uniform(10 / SAMPLES, 0.49), 10 / SAMPLES
        y = with_line(kind, rng, freq)
        own = chance_near(ours(y), freq, 1), chance_near(ours(with_line(kind, rng, slow)), slow, 1)
        theirs = [chance_near(x(y), freq, NW) for x in PEERS.values()]
        found.append(np.less([*own, *theirs], [LEVELS[0]] * 2 + limits))
    return np.mean(found, 0)


def several_lines(kind, cycles, strength, runs, seed):
    """The share of the lines that are found, and of the records in which all are."""
    found = []
    for rng in generators(runs, seed, 3):
        freqs = (np.array(cycles) + rng.random()) / SAMPLES
        waves = sum(line(f, strength, STEADY[kind](f), SAMPLES, rng) for f in freqs)
        listed = ours(noise(kind, SAMPLES, rng) + waves)
        found.append([chance_near(listed, f, 0.5) < 1 for f in freqs])
    return f"{np.mean(found):.0%}", f"{np.all(found, 1).mean():.0%}"


def detection(options):
    runs = scaled(100, options)
    print(
        f"\nN = {SAMPLES}: % of {runs} lines of strength {STRENGTH} that are found, at {LEVELS[0]}"
    )
    found = {kind: detection_row(kind, runs, options.seed) for kind in STEADY}
    found["mean"] = np.mean(list(found.values()), 0)
    rows = ([kind, *(f"{100 * x:.0f}" for x in shares)] for kind, shares in found.items())
    table(["noise", *(header := ["jaxspec", "at just ten periods", *PEERS])], rows)
    cases = {
        "three slow lines in red noise": ("AR(1), 0.9", (10, 15, 22)),
        "two lines 1.5 / N apart": ("white", (100, 101.5)),
    }
    rows = (
        [name, strength, *several_lines(*case, strength, runs, options.seed)]
        for name, case in cases.items()
        for strength in (STRENGTH, 100)
    )
    table(["several lines", "strength", "found", "all found"], rows)
    summaries = {"mean": found["mean"], "least": np.min([*found.values()], 0)}
    return {
        "detection": table(
            ["", *header], ([x, *(f"{z:.0%}" for z in y)] for x, y in summaries.items())
        ),
        "detection.ours": f"{found['mean'][0]:.0%}",
        "detection.thomson": f"{found['mean'][2]:.0%}",
    }


def nearest(y, freq, names):
    """Whether the nearest cycle is a line, and the only cycle; and its values and their errors."""
    found = jaxspec.cycles(y).columns
    if not len(found["frequency"]):
        return np.full(2 + 2 * len(names), np.nan)
    found["alone"] = np.full(len(found["frequency"]), len(found["frequency"]) == 1)
    row = np.abs(found["frequency"] - freq).argmin()
    return [found[x][row] for x in ("is_line", "alone", *names, *(f"{x}_error" for x in names))]


def coverage(rows, truths, is_line):
    """The share with one row, of the right kind; and the errors and the coverage of that kind."""
    right = np.array(rows)[:, 0] == is_line
    values, errors = np.split(np.array(rows)[right, 2:], 2, 1)
    misses = values - np.array(truths)[right]
    covered = np.mean(np.abs(misses) < NINETY * errors, 0)
    return (
        f"{np.mean(right & (np.array(rows)[:, 1] == 1)):.0%}",
        misses,
        [f"{x:.0%}" for x in covered],
    )


def line_errors(kind, samples, strength, runs, seed):
    rows, truths = [], []
    for rng in generators(runs, seed, 4, samples, strength):
        freq = rng.uniform(10 / samples, 0.49)
        density = STEADY[kind](freq)
        y = noise(kind, samples, rng) + line(freq, strength, density, samples, rng)
        rows.append(nearest(y, freq, ("frequency", "power")))
        truths.append([freq, 2 * strength * density / samples])
    right, misses, covered = coverage(rows, truths, True)
    bound = np.sqrt(1.5 / strength) / (np.pi * samples)  # Rife and Boorstyn (1974)
    return [
        kind,
        samples,
        strength,
        right,
        f"{np.sqrt(np.mean(misses[:, 0] ** 2)) / bound:.2f}",
        *covered,
    ]


def resonance_errors(kind, samples, bins, runs, seed):
    """The top of the resonance is 30 times the noise, if there is any."""
    rows, truths = [], []
    for rng in generators(runs, seed, 5, samples, bins):
        freq, width = rng.uniform(0.12, 0.38), bins / samples
        y = oscillator(freq, width, samples, rng)
        if kind in STEADY:
            y += noise(kind, samples, rng) / np.sqrt(30 * np.pi * width * STEADY[kind](freq))
        rows.append(nearest(y, freq, ("frequency", "power", "width")))
        truths.append([freq, 1, width])
    right, _, covered = coverage(rows, truths, False)
    return [kind, samples, bins, right, *covered]


def errors(options):
    runs = scaled(200, options)
    print(f"\nThe error of a line's frequency, and the coverage of 90% intervals; {runs} runs")
    cases = [
        ("white", 200, 40),
        ("1/f", 500, 40),
        ("AR(1), 0.9", 500, 10_000),
        ("bent", 2000, 100),
        ("white", 20_000, 100),
    ]
    rows = (line_errors(*case, runs, options.seed) for case in cases)
    table(
        ["noise", "N", "strength", "just one line", "over Cramér–Rao", "frequency", "power"],
        rows,
    )
    cases = [
        ("none", 200, 4),
        ("white", 500, 8),
        ("none", 2000, 10),
        ("AR(1), 0.9", 2000, 30),
        ("white", 20_000, 100),
    ]
    rows = (resonance_errors(*case, runs, options.seed) for case in cases)
    table(["noise", "N", "width, bins", "just one resonance", "frequency", "power", "width"], rows)
