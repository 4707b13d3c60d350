"""Choosing the column that holds the record."""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MAX_SAMPLES = 50_000_000
_TIME_WORDS = {"t", "time", "timestamp", "date", "year", "index", "sample", "seconds"}
_LISTED = 30

Wanted = Sequence[str] | int  # the names or indices of the columns, or else only their number


class Series(NamedTuple):
    """A record from a file. `name` is empty and `rate` is None where the file gives none."""

    samples: np.ndarray
    name: str = ""
    rate: float | None = None


class Column(NamedTuple):
    """A column's names, one from each header row, and its first values if it is numeric."""

    names: tuple[str, ...]
    head: np.ndarray | None

    @property
    def name(self) -> str:
        return self.names[0] if self.names else ""

    @property
    def counts_time(self) -> bool:
        """Whether it runs in equal steps, or runs one way under a name such as "time"."""
        if self.head is None or np.iscomplexobj(self.head):
            return False
        rows = np.flatnonzero(np.isfinite(self.head))
        if len(rows) < 3:
            return False
        steps = np.diff(self.head[rows].astype(float)) / np.diff(rows)
        if not (np.all(steps > 0) or np.all(steps < 0)):
            return False
        words = "".join(c if c.isalpha() else " " for c in self.name.lower()).split()
        return bool(words and words[0] in _TIME_WORDS) or bool(
            np.allclose(steps, steps[0], 0.01, 0)
        )


def printable(name: str) -> str:
    """A name on one line, with no character that a terminal would act on."""
    return " ".join("".join(c if c.isprintable() else " " for c in name).split())


def check_count(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise ValueError(f"it has more than {MAX_SAMPLES:,} samples, the limit; split it")


def _listing(columns: Sequence[Column]) -> str:
    entries = [
        f"{i} {c.name[:40]!r}" if c.name else str(i) for i, c in enumerate(columns[:_LISTED])
    ]
    more = f" and {len(columns) - _LISTED} more" if len(columns) > _LISTED else ""
    return f"The columns are: {', '.join(entries)}{more}"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", printable(name)).casefold()


def choose(columns: Sequence[Column], wanted: Wanted) -> list[int]:
    """The columns with these names or indices; or else the numeric ones that are not the time."""
    if not isinstance(wanted, int):
        return [_named(columns, name) for name in wanted]
    found = [i for i, column in enumerate(columns) if column.head is not None]
    if len(columns) > 1:
        found = [i for i in found if not columns[i].counts_time]
    if len(found) == wanted:
        return found
    if wanted == 1:
        cause = "several columns could hold" if found else "no column clearly holds"
        cause += " the record; choose one by name or index with --column"
    else:
        cause = f"{wanted} columns of samples are needed, and it seems to have {len(found)}"
        cause += "; choose them by name or index with --columns"
    raise ValueError(f"{cause}. {_listing(columns)}")


def _named(columns: Sequence[Column], wanted: str) -> int:
    for same in (str, _folded):
        found = [i for i, c in enumerate(columns) if same(wanted) in map(same, c.names)]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(
                f"several columns are named {wanted!r}; give an index. {_listing(columns)}"
            )
    if wanted.strip().isdecimal() and int(wanted) < len(columns):
        return int(wanted)
    raise ValueError(f"there is no column {wanted!r}. {_listing(columns)}")
