"""NumPy's .npy and .npz, MATLAB's .mat, Parquet and Feather. Every vector in them is a column."""

import io
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxspec.io.readers import dates, table
from jaxspec.io.readers.table import HEAD, Column, Loaded, Options, Table, decoding
from jaxspec.report.findings import listing
from jaxspec.runtime.warning import warn

MAT = (  # version 4 has no mark, but five small numbers and a name
    rb"MATLAB \d\.\d MAT-file|[\0-\x35]\0\0\0.{8}[\0\1]\0\0\0[\2-@]\0\0\0[A-Za-z]"
    rb"|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0\0[\2-@][A-Za-z]"
)
# A rate's name may start or end with that of its variable, as in fs_audio.
_RATE = re.compile(
    r"(?:(\w+?)_)??(?:fs|sr|srate|sfreq|fsample|rate|sampl(?:e|ing)_?(?:rate|freq(?:uency)?))(?:_(\w+))?"
)
_FEW_CHANNELS, _MOST_CHANNELS = 256, 4096
_FAR_WIDER = 10  # a .npy file is (samples, channels) unless it is this many times wider than long
_RECORD = 100  # samples; a shorter vector in a struct is likelier to be a setting
_COMPRESSED = 15  # the tag of such an element in a .mat file


def _table(
    vectors: list[tuple[str, np.ndarray]], rates: Callable[[str], list] = lambda _: []
) -> Table:
    """`rates` gives those that could be a vector's own."""

    def column(name: str, x: np.ndarray) -> Column:
        rate = found[0] if len(found := rates(name)) == 1 else None
        head = x[:HEAD] if x.dtype.kind in "biufc" else None
        names = dict.fromkeys([table.printable(name), table.printable(name.rpartition(".")[2])])
        return Column(
            tuple(names), str(x[0]) if len(x) else "", head, int(x.dtype.kind in "mM"), rate
        )

    def load(samples: list[int], times: list[int]) -> Loaded:
        for name, x in (vectors[i] for i in samples):
            if x.ndim != 1 or x.dtype.kind not in "biufc":
                raise ValueError(f"column {name!r} does not hold single numbers")
            if len(found := rates(name)) > 1:
                flags = " or ".join(f"--fs {x:.12g}" for x in found)
                warn(f"several rates could be that of {name!r}, so none is taken; pass {flags}")
        both = {i: vectors[i][1] for i in samples + times}
        return Loaded(both, both)

    return Table([column(*x) for x in vectors], load)


def _vectors(name: str, array: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The named columns of a vector, a matrix or a structured array."""
    if array.dtype.names and array.ndim == 1:
        return [(f"{name}.{field}".lstrip("."), array[field]) for field in array.dtype.names]
    if array.ndim == 1 or (array.ndim == 2 and 1 in array.shape):
        return [(name, array.ravel())]
    if array.ndim != 2 or not 0 < min(array.shape) <= _MOST_CHANNELS:
        return []
    rows, columns = array.shape
    wide = rows < columns and (name or columns >= _FAR_WIDER * rows) and rows <= _FEW_CHANNELS
    wide = wide or columns > _MOST_CHANNELS
    if rows < columns:
        shape, each = f"has shape {array.shape}", "row" if wide else "column"
        warn(f"{name or 'the array'} {shape}, so each {each} is taken as a channel")
    return [(name and f"{name}[{i}]", x) for i, x in enumerate(array if wide else array.T)]


def _rates(arrays: dict[str, np.ndarray]) -> Callable[[str], list[float]]:
    """A function that gives the rates nearest to a vector: in its own struct, or one around it.

    A struct that holds no record of its own is a header, and speaks for its parent too.
    """
    records = [f"{name.lower()}." for name, x in arrays.items() if x.size >= _RECORD]
    stated = []  # each rate, the path that it speaks for, and whether it does so from a header
    for name, x in arrays.items():
        scope, dot, last = name.lower().rpartition(".")
        named = x.size == 1 and x.dtype.kind in "iuf" and _RATE.fullmatch(last)
        if named and 0 < x < np.inf:
            path = own = scope + dot + "".join(f"{x}." for x in named.groups() if x)
            while path and not any(named.groups()) and not any(x.startswith(path) for x in records):
                path = re.sub(r"[^.]*\.$", "", path)
            stated.append((float(x.item()), path, path == own))

    def nearest(name: str) -> list[float]:
        path = name.lower().partition("[")[0] + "."
        found = [((len(x), direct), rate) for rate, x, direct in stated if path.startswith(x)]
        return sorted({rate for nearness, rate in found if nearness == max(found)[0]})

    return nearest


def _named(variables: dict[str, np.ndarray | None], options: Options) -> Table:
    """None stands for a variable that may hold a record, but is no array."""
    arrays = {name: x for name, x in variables.items() if x is not None}
    found = {name: _vectors(name, x) for name, x in arrays.items() if x.size > 1}
    vectors = [one for each in found.values() for one in each]
    left = [repr(table.printable(x)) for x in variables if not found.get(x, x in arrays)]
    note = f"{listing(left)} cannot be read; save the record as a plain vector or matrix"
    if not vectors:
        raise ValueError(note if left else "it holds no vector or matrix")
    if left:
        warn(note)
    return _table(vectors, _rates({} if options.fs else arrays))


def npy(content: bytes, _: Options) -> Table:
    with decoding(".npy file, or holds pickled objects"):
        array = np.load(io.BytesIO(content))
    if not (vectors := _vectors("", array)):
        raise ValueError(f"its shape is {array.shape}, not (samples,) or (samples, channels)")
    return _table(vectors)


def npz(content: bytes, options: Options) -> Table:
    with decoding(".npz file"), np.load(io.BytesIO(content)) as archive:
        pickled = {x for x in archive if b"'|O'" in archive.zip.open(f"{x}.npy").read(128)}
        arrays = {x: None if x in pickled else archive[x] for x in archive}
    return _named(arrays, options)


def _from_series(series: Any) -> np.ndarray:
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    if series.dtype.kind in "mM":
        return np.asarray(series, series.dtype.base)
    is_date = len(known := series.dropna()) and dates.formats(str(known.iloc[0]))
    return dates.read(series.astype(str)) if is_date else series.to_numpy(object)


def arrow(content: bytes, _: Options) -> Table:
    import pandas as pd

    table.optional("pyarrow", "a Parquet or Feather file")
    with decoding("Parquet or Feather file"):
        frame = (pd.read_parquet if content[:3] == b"PAR" else pd.read_feather)(io.BytesIO(content))
    frame = frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex), allow_duplicates=True)
    return _table([(str(name), _from_series(x)) for name, x in frame.items()])


def _unpacked_sizes(content: bytes) -> Iterator[int]:
    """The size of each variable of a .mat file, read without unpacking it all."""
    tag, start = struct.Struct("<II" if content[126:128] == b"IM" else ">II"), 128
    while start + 8 <= len(content):
        kind, size = tag.unpack_from(content, start)
        first = content[start + 8 : start + 1024]
        yield (
            tag.unpack(zlib.decompressobj().decompress(first, 8))[1]
            if kind == _COMPRESSED
            else size
        )
        start += 8 + size


def _holds_samples(value: Any) -> bool:
    """Whether cells, an array of structs, a sparse matrix or an object may hold a record."""
    if isinstance(value, dict | list):
        return any(map(_holds_samples, value.values() if isinstance(value, dict) else value))
    if type(value) is np.ndarray and value.dtype == object:
        return any(map(_holds_samples, value.flat))
    if type(value) is np.ndarray:
        return value.size > 1 and value.dtype.kind != "U"
    return not isinstance(value, str | int | float | complex)


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray | None]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _fields(f"{name}.{key}".lstrip("."), inner)
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "biufc":
        yield name, np.asarray(value)
    elif _holds_samples(value):
        yield name, None


def mat(content: bytes, options: Options) -> Table:
    from scipy.io import loadmat

    with decoding(".mat file"):
        size = sum(_unpacked_sizes(content)) if content.startswith(b"MATLAB") else 0
    table.check_size(size, "unpacked, it is")
    with decoding(".mat file"):
        found = loadmat(io.BytesIO(content), simplify_cells=True)
    return _named(dict(_fields("", {x: y for x, y in found.items() if x[:2] != "__"})), options)
