"""A text as numbered lines, and a line as cells."""

import csv
import re

import numpy as np

SPACES, SINGLE = " ", "\0"  # as delimiters: any run of white space; and none, for one column
_LONGEST = 2**20  # bytes in a line
_COMMENT = re.compile(r" *(%|#(?!N/?A\b|[A-Z/0]+[!?]))", re.IGNORECASE)  # but no #N/A or #DIV/0!
_WORDS = re.compile(r'"([^"]*)"|([(\[]\S*|\S+(?: [(\[][^)\]]{1,20}[)\]])?)')  # with their units


class Comment(list[str]):
    """The cells of a comment. They may be the header, but are never data."""


class Lines:
    """UTF-8 with plain line ends. Lines count from 1, and are decoded only when asked for."""

    def __init__(self, text: str) -> None:
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        text = text.rstrip("\0\x1a \t\n").replace("\ufeff", "").replace("\0", "\ufffd")
        self.content = f"\n{text}\n".encode(errors="replace")
        self.ends = np.flatnonzero(np.frombuffer(self.content, np.uint8) == ord("\n"))
        if np.diff(self.ends).max() > _LONGEST:
            raise ValueError(f"a line is over {_LONGEST:,} bytes; put one sample on each line")

    def __len__(self) -> int:
        return len(self.ends) - 1

    def __getitem__(self, number: int) -> str:
        return self.content[self.ends[number - 1] + 1 : self.ends[number]].decode()

    def comments(self, start: int) -> np.ndarray:
        """The lines from `start` on that begin as a comment does."""
        first = int(self.ends[start - 1])
        if all(self.content.find(x, first) < 0 for x in b"#%"):
            return self.ends[:0]
        found = re.compile(rb"\n *[#%]").finditer(self.content, first)
        return np.searchsorted(self.ends, [x.start() for x in found]) + 1


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def split(line: str, delimiter: str) -> list[str]:
    if is_comment(line):
        return Comment(split(line.lstrip("#% "), delimiter))
    if delimiter == SPACES:
        return [a or b for a, b in _WORDS.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell that is too long to be a number
        return [line]
