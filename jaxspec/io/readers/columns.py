"""Choosing columns, by name, by index, or as the only ones that hold samples."""

import unicodedata
from collections.abc import Sequence

from jaxspec.io.readers import clocks
from jaxspec.io.readers.table import Column, printable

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
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(
                f"several columns are named {wanted!r}; give an index. {_listing(columns)}"
            )
    if wanted.strip().isdecimal() and int(wanted) < len(columns):
        return int(wanted)
    raise ValueError(f"there is no column {wanted!r}. {_listing(columns)}")


def choose(columns: Sequence[Column], wanted: Sequence[str] | int, *taken: int | None) -> list[int]:
    """The columns with these names or indices; or else the numeric ones with no other job."""
    if not isinstance(wanted, int):
        return [named(columns, name) for name in wanted]
    found = [i for i, column in enumerate(columns) if column.head is not None and i not in taken]
    if len(columns) > 1:
        times = {i for group in clocks.find(columns, [], None) for i in group}
        found = [i for i in found if i not in times]
    if len(found) == wanted:
        return found
    if wanted == 1:
        cause = "several columns could hold" if found else "no column clearly holds"
        cause += " the record; choose one by name or index with --column"
    else:
        cause = f"{wanted} columns of samples are needed, and it seems to have {len(found)}"
        cause += "; choose them by name or index with --columns"
    raise ValueError(f"{cause}. {_listing(columns)}")
