"""The scores of a study, as a table and as a CSV file."""

import csv
import dataclasses
import io
import math
import os
from collections.abc import Iterator, Mapping

import numpy as np

from jaxspec.io.writing import replacing
from jaxspec.runtime.status import Code
from jaxspec.study.chunks import Scores

COLUMNS = ("run", "estimator", "error", "distance", "df", "status")


def median_interval(values: np.ndarray) -> tuple[float, float, float]:
    """The median of the finite values, and a distribution-free 95% interval for it."""
    from scipy.stats import binom  # Slow to import.

    values = np.sort(values[np.isfinite(values)])
    if not len(values):
        return math.nan, math.nan, math.nan
    rank = int(binom.ppf(0.025, len(values), 0.5))
    low, high = (values[rank - 1], values[-rank]) if rank else (-math.inf, math.inf)
    return float(np.median(values)), float(low), float(high)


def write_csv(path: str | os.PathLike, header: tuple[str, ...], rows: Iterator[tuple]) -> None:
    with replacing(path) as stream:
        text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
        text.detach()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Results(Mapping[str, Scores]):
    """The `Scores` of a study, by the estimator's name. Printing it gives a table."""

    _scores: dict[str, Scores]

    def __getitem__(self, name: str) -> Scores:
        return self._scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def __repr__(self) -> str:
        width = max(len("estimator"), *map(len, self))
        lines = [
            f"{'estimator':<{width}}  median e (95% interval)  mean LSD, dB  median df"
            "  non-minimum phase  failed"
        ]
        for name, scores in self.items():
            kept = ~scores.failed
            median = "{:.3f} ({:.3f} to {:.3f})".format(*median_interval(scores.error[kept]))
            distance = np.mean(scores.distance[kept]) if kept.any() else math.nan
            lines.append(
                f"{name:<{width}}  {median:>23}  {distance:>12.3f}"
                f"  {median_interval(scores.df[kept])[0]:>9.2f}"
                f"  {np.sum(scores.non_minimum_phase):>17}  {np.sum(scores.failed):>6}"
            )
        if any(scores.failed.any() for scores in self.values()):
            lines.append("The statistics leave out the failed runs.")
        return "\n".join(lines)

    def _rows(self) -> Iterator[tuple]:
        for name, scores in self.items():
            for run, (error, distance, df, code) in enumerate(zip(*scores, strict=True)):
                yield run, name, float(error), float(distance), float(df), Code(code).name

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write one row for each run of each estimator, failed runs included."""
        write_csv(path, COLUMNS, self._rows())
