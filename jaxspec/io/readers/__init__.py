"""From a file to columns of samples.

`files` has `packing` unpack a file, and hands it to the module of its family: `text`, `sheets`,
`arrays`, `audio` or `edf`. Each gives a `Table`, which describes its columns and loads those that
are asked for. `clocks` and `columns` choose among them, and `timing` and `fills` check what was
loaded. Text and sheets are both rows of cells: `layout` finds the table, and `grid` reads it.
"""
