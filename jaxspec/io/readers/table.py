"""What every format gives, and the limits that they all keep."""

import contextlib
import importlib
import re
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

MAX_BYTES = 2**31
MAX_SAMPLES = 50_000_000
NONE = "none"  # as the value of --time or --fill, it leaves the file as it stands
HEAD = 200  # values that describe a column


class Column(NamedTuple):
    names: tuple[str, ...]  # from each header row, its own name first
    example: str
    head: np.ndarray | None  # its first values, if they are numbers
    dated: int = 0  # the columns from here on that together hold a date or a time of day
    rate: float | None = None  # in hertz, if the format states one
    partial: bool = False  # whether it is empty at the start or at the end of the table

    @property
    def name(self) -> str:
        return self.names[0] if self.names else ""


class Loaded(NamedTuple):
    """Columns, by their index.

    Dates that may have the day or the month first are shaped (rows, 2), with both readings. Times
    of day are timedeltas.
    """

    samples: dict[int, np.ndarray]
    times: dict[int, np.ndarray]
    lines: Sequence[int] | np.ndarray | None = None  # of each row, in a text or a sheet


class Table(NamedTuple):
    columns: list[Column]
    load: Callable[[list[int], list[int]], Loaded]  # those of samples, and those of times
    rate: float | None = None  # in hertz, if a setting gives it


class Options(NamedTuple):
    """What the user has said of the file. None means detect it."""

    columns: Sequence[str] | int = 1  # their names or indices, or else only their number
    time: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int = 0
    fill: Sequence[str] = ()
    errors: str | None = None  # the column of standard errors
    sheet: str | None = None
    fs: float | None = None
    on_grid: bool = False  # whether the command needs times on a regular grid


def printable(name: str) -> str:
    """A name on one line, with no character that a terminal would act on."""
    return " ".join("".join(c if c.isprintable() else " " for c in name).split())


def check_size(size: int, what: str = "it is") -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{what} larger than {MAX_BYTES / 2**30:g} GiB, the limit; split it")


def check_count(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise ValueError(f"it has more than {MAX_SAMPLES:,} samples, the limit; split it")


def optional(module: str, what: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"{what} needs the extra `files`: in a clone, pip install '.[files]'; or pip install "
            f"{module.replace('_', '-')}"
        ) from None


@contextlib.contextmanager
def decoding(what: str) -> Iterator[None]:
    """Turn any error of a library's parser into a ValueError that says the file is damaged."""
    try:
        yield
    except Exception as error:
        cause = printable(re.sub("<_io.*?>", "it", str(error)))[:200]
        if isinstance(error, MemoryError) or "limit exceeded" in cause.lower():
            raise ValueError(f"it is too large, or a damaged {what}. {cause}".strip()) from None
        raise ValueError(f"it is a damaged {what}: {cause}") from None
