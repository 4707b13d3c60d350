"""From a file to columns of samples.

`files` unpacks a file and hands it to the module of its family: `text`, `sheets`, `arrays`, `audio`
or `edf`. Each gives a `Table`, which describes its columns and loads those that are asked for.
`columns` chooses among them, and `clocks` and `fills` check what was loaded. Text and sheets are
both rows of cells: `layout` finds the table in them, and `grid` reads it.
"""
