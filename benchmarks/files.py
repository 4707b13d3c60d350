"""The time to read a CSV of a million rows, over that of `pandas.read_csv`."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import interleaved, table
from jaxspec.io.readers import files
from jaxspec.io.readers.table import Options

ROWS = 10**6


def _ratio(name, times, folder):
    path, x = Path(folder) / "table.csv", np.random.default_rng(0).standard_normal(ROWS)
    pd.DataFrame({"time": times, "x": x.round(5)}).to_csv(path, index=False)
    peer = {"parse_dates": ["time"], "dayfirst": "day" in name} if "dates" in name else {}
    calls = {
        "ours": lambda: files.read(str(path), Options()),
        "plain": lambda: pd.read_csv(path).shape,
        "parsed": lambda: pd.read_csv(path, **peer).shape,
    }
    found = interleaved(calls, 3)
    return name, *(f"{found['ours'] / found[x]:.1f}" for x in ("plain", "parsed"))


def reading(_):
    dates = pd.date_range("2020", periods=ROWS, freq="min")
    times = {
        "seconds": np.arange(ROWS) / 100,
        "ISO dates": dates,
        "dates with the day first": dates.strftime("%d.%m.%Y %H:%M"),
    }
    with tempfile.TemporaryDirectory() as folder:
        rows = [_ratio(*x, folder) for x in times.items()]
    return {"files": table(["its times", "over `read_csv`", "with `parse_dates`"], rows)}
