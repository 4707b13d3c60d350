"""Run the benchmarks. With --write, put their figures into the manual and the README.

A part is a function that prints all that it measures, and returns the manual's share of that by
name. Such a figure stands between the comments `<!-- name -->` and `<!-- / -->` of a page.
"""

import argparse
import contextlib
import importlib
import io
import multiprocessing
import re
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.common import ROOT, machine
from jaxspec.runtime.threads import cores

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FIGURE = re.compile(r"(?s)<!-- ([\w.]+) -->.*?<!-- / -->")
# The parts that the manual quotes, the longest first.
QUOTED = (
    *("accuracy.known", "channels.bands", "times.accuracy", "paper.study", "channels.accuracy"),
    *("bands.octaves", "lines.gaps"),
    *("channels.transfer", "cycles.false_alarms", "cycles.detection", "accuracy.loudness"),
    *("prediction.held_out", "lines.detection", "paper.optimum", "accuracy.hard", "speed.calls"),
    *("channels.links", "files.reading"),
)
OTHERS = (
    *("accuracy.arma", "ablation.mechanisms", "cycles.errors", "times.false_alarms"),
    *("records.peaks", "records.cycles", "records.channels", "paper.peers", "speed.long"),
    "lines.cost",
)
TIMED = (
    "speed.calls",
    "speed.long",
    "paper.peers",
    "ablation.mechanisms",
    "lines.cost",
    "files.reading",
)  # these run alone
REAL = ("prediction.held_out", "records.peaks", "records.cycles", "records.channels")


def measure(part, options):
    """The part's figures; or None if it fails, which does not cost the work of the others."""
    start, (module, name) = time.monotonic(), part.split(".")
    try:
        with warnings.catch_warnings(action="ignore"):  # of the trends and loudness that they add
            figures = getattr(importlib.import_module(f"benchmarks.{module}"), name)(options) or {}
    except Exception:
        print(traceback.format_exc())
        figures = None
    print(f"\n{part} took {time.monotonic() - start:.0f} s", flush=True)
    return figures


def measure_quietly(part, options):
    with threadpool_limits(1), contextlib.redirect_stdout(io.StringIO()) as printed:
        return measure(part, options), printed.getvalue()


def results(parts, options):
    """The figures of each part. A part that is not timed has a process of its own, on one core."""
    with ProcessPoolExecutor(
        cores(), multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        futures = [pool.submit(measure_quietly, x, options) for x in parts if x not in TIMED]
        for future in as_completed(futures):
            figures, printed = future.result()
            print(printed, flush=True)
            yield figures
    yield from (measure(x, options) for x in parts if x in TIMED)


def write(figures, pages=PAGES):
    """Replace these figures wherever they stand. A table needs empty lines around it."""
    texts = {page: page.read_text("utf-8") for page in pages}
    if unused := set(figures) - {x for text in texts.values() for x in FIGURE.findall(text)}:
        raise ValueError(f"no page has a place for {', '.join(sorted(unused))}")

    def replaced(match):
        if (figure := figures.get(match[1])) is None:
            return match[0]
        space = "\n\n" * ("\n" in figure)
        return f"<!-- {match[1]} -->{space}{figure}{space}<!-- / -->"

    for page, text in texts.items():
        page.write_text(FIGURE.sub(replaced, text), "utf-8")


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    names = f"by default {', '.join(QUOTED)}; there are also {', '.join(OTHERS)}"
    parser.add_argument("parts", nargs="*", default=QUOTED, metavar="PART", help=names)
    parser.add_argument("--write", action="store_true", help="rewrite the figures of these parts")
    parser.add_argument("--records", type=Path, metavar="FOLDER", help="as docs/accuracy.md lists")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--against", metavar="COMMIT", help="the speed's parts time it too")
    parser.add_argument("--switches", nargs="+", help="those that the ablation tries")
    parser.add_argument("--plot", metavar="PNG", help="for the picture of records.peaks")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*QUOTED, *OTHERS}:
        parser.error(f"there is no part {unknown.pop()}")
    if options.write and (options.scale != 1 or options.seed or options.against):
        parser.error("the manual's figures take no --scale, --seed or --against")
    if skipped := [x for x in options.parts if x in REAL and not options.records]:
        print(f"Left out for want of --records: {', '.join(skipped)}")
    print(machine(), flush=True)
    failed = 0
    for figures in results([x for x in options.parts if x not in skipped], options):
        failed += figures is None
        if options.write and figures:
            write(figures)
    sys.exit(f"{failed} of the parts failed" if failed else 0)
