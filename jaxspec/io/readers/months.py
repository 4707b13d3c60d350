"""A table with a row for each year and a column for each month, as climate agencies print it."""

import numpy as np

from jaxspec.io.readers.table import Column, Loaded, Table, check_count

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def as_one_record(table: Table) -> Table:
    """The table itself, unless a column of years is followed by January to December."""
    names = tuple(x.name[:3].lower() for x in table.columns)
    first = next((i for i in range(1, len(names)) if names[i : i + 12] == MONTHS), None)
    if first is None or (years := table.columns[first - 1]).head is None:
        return table
    if years.name.lower()[:1] != "y" and np.any(np.real(years.head) < 1000):  # such as days
        return table
    wanted, start = list(range(first, first + 12)), table.columns[first]

    def load(samples: list[int], times: list[int]) -> Loaded:
        found = table.load(wanted, [first - 1])
        year = found.times[first - 1]
        check_count(12 * len(year))
        rows = np.arange(len(year))[:: -1 if year[-1] < year[0] else 1]
        months = (12 * (year[rows, None] - 1970) + np.arange(12)).ravel()
        dates = np.where(np.abs(months) < 1e6, months, np.nan).astype("M8[M]").astype("M8[s]")
        values = np.column_stack([found.samples[i] for i in wanted])[rows].ravel()
        lines = None if found.lines is None else np.repeat(np.asarray(found.lines)[rows], 12)
        return Loaded(dict.fromkeys(samples, values), {0: dates}, lines)

    name = f"{start.name} to {table.columns[first + 11].name}"
    record = Column((name,), start.example, np.ones(1))
    return Table([years._replace(head=None, dated=1), record], load)
