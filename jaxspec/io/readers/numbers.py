"""A column of cells as numbers. pandas reads the plain ones, and a bad one is named by its line."""

import shlex

import numpy as np
import pandas as pd

from jaxspec.io.readers import cells
from jaxspec.io.readers.cells import Kind, kind

_SWAPPED = str.maketrans(".,", ",.")


def refuse(line: int, cell: str, mark: str) -> ValueError:
    hint = f"if it stands for a gap, pass --fill {shlex.quote(cell := cell.strip())}; "
    hint *= kind(cell) is Kind.TEXT and len(cell) <= 40 and cell.isprintable()
    fault = f"not a number ({hint}if the table starts later, pass --skip {line})"
    if cells.number(cell, mark) is not None:
        fault = "infinite (leave it empty to make a gap)"
    elif kind(cell) is Kind.NUMBER:
        fault = f"not a number (the decimal mark is taken to be {mark!r}; see --decimal)"
    return ValueError(f"line {line}: {cell[:40]!r} is {fault}")


def _with_mark(texts: pd.Series, mark: str) -> np.ndarray:
    plain = texts if mark == "." else texts.str.translate(_SWAPPED)
    found = pd.Series(pd.to_numeric(plain, errors="coerce"), dtype=float)
    odd = found.isna() & texts.notna()
    values = {x: cells.number(x, mark) for x in set(texts[odd])}
    found[odd] = [np.inf if values[x] is None else values[x] for x in texts[odd]]
    return found.to_numpy()


def read(column: pd.Series, marks: str, settled: bool) -> tuple[np.ndarray, str]:
    """The values, with an infinity for each bad cell; and the one of the `marks` that suits best.

    Unless the first mark is `settled`, a column that suits both and differs by them is refused.
    """
    if column.dtype.kind in "iuf":
        return column.to_numpy(float), marks[0]
    texts, readings = column.astype(str), []
    for mark in marks:
        readings.append((_with_mark(texts, mark), mark))
        if settled and not np.isinf(readings[0][0]).any():
            break
    (first, _), (other, _) = readings[0], readings[-1]
    differs = (first != other) & np.isfinite(first)
    if differs.any() and np.array_equal(np.isinf(first), np.isinf(other)) and not settled:
        raise ValueError(
            f"the mark in {texts.iloc[differs.argmax()].strip()!r} could be a decimal mark or "
            "separate thousands; say which mark is the decimal one with --decimal . or --decimal ,"
        )
    return min(readings, key=lambda x: np.isinf(x[0]).sum())
