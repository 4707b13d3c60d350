"""From a file to columns of samples.

`files` unpacks a file, and hands it to the module of its family: `text`, `sheets`, `arrays` or
`recordings`. Each gives a `Table`, which describes its columns and loads those that are asked for.
`clocks` and `columns` choose among them, and `timing` and `fills` interpret what was loaded. In a
text, `layout` finds the table and `grid` reads it.
"""
