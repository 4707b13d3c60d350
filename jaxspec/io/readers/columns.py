"""Choosing columns, by name, by index, or as the only ones that hold samples."""

import contextlib
import shlex
import unicodedata
from collections.abc import Sequence

from jaxspec.io.readers import clocks
from jaxspec.io.readers.table import Column, printable
from jaxspec.runtime.warning import warn

_LISTED = 30


def _listing(columns: Sequence[Column]) -> str:
    entries = [
        f"{i}" + f" {c.name[:40]!r}" * bool(c.name) + f" ({printable(c.example)[:24] or 'empty'})"
        for i, c in enumerate(columns[:_LISTED])
    ]
    more = f" and {len(columns) - _LISTED} more" if len(columns) > _LISTED else ""
    return f"The columns, with a value from each, are: {', '.join(entries)}{more}"


def _folded(name: str) -> str:
    name = name.encode(errors="surrogateescape").decode(errors="replace")  # from an ASCII locale
    return unicodedata.normalize("NFKC", printable(name)).casefold()


def named(columns: Sequence[Column], wanted: str) -> int:
    for same in (str, _folded):
        found = [i for i, c in enumerate(columns) if same(wanted) in map(same, c.names)]
        if len(found := [i for i in found if same(wanted) == same(columns[i].name)] or found) == 1:
            return found[0]
        if found and not wanted.isdecimal():
            raise ValueError(
                f"several columns are named {wanted!r}; give an index. {_listing(columns)}"
            )
    if wanted.strip().isdecimal() and int(wanted) < len(columns):
        return int(wanted)
    raise ValueError(f"there is no column {wanted!r}. {_listing(columns)}")


def label(columns: Sequence[Column], index: int) -> str:
    """What to type after a flag, to get this column."""
    name = columns[index].name
    with contextlib.suppress(ValueError):
        if name[:1] not in "-" and named(columns, name) == index:
            return shlex.quote(name)
    return str(index)


def choose(columns: Sequence[Column], wanted: Sequence[str] | int, *taken: int | None) -> list[int]:
    """The columns with these names or indices; or else the numeric ones with no other job."""
    if not isinstance(wanted, int):
        return [named(columns, name) for name in wanted]
    times = {i for group in clocks.find(columns, [], None) for i in group if len(columns) > 1}
    numeric = [i for i, x in enumerate(columns) if x.head is not None and i not in taken]
    if len(found := [i for i in numeric if i not in times]) == wanted:
        return found
    # With too many, those that are partly empty go. With too few, a doubtful time comes in.
    if len(found) > wanted:
        guess, why = [i for i in found if not columns[i].partial], "empty at one end, and left out"
    else:
        guess = [i for i in numeric if i in found or clocks.steadiness(columns[i]) < 1]
        why = "like a time, but is taken as a record, since no other could be"
    if len(guess) == wanted:
        first, *more = sorted({*guess} ^ {*found})
        warn(f"column {label(columns, first)} is {why}" + f", as are {len(more)} more" * bool(more))
        return guess
    if wanted == 1:
        cause = "several columns could hold" if found else "no column clearly holds"
        cause += " the record; choose one by name or index with --column"
    else:
        cause = f"{wanted} columns of samples are needed, and it seems to have {len(found)}"
        cause += "; choose them by name or index with --columns"
    raise ValueError(f"{cause}. {_listing(columns)}")
