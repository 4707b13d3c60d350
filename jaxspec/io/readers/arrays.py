"""NumPy's .npy and .npz, and MATLAB's .mat. Every vector in them is a column."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from jaxspec.io.readers.table import (
    HEAD,
    Column,
    Loaded,
    Options,
    Table,
    check_size,
    decoding,
    printable,
)
from jaxspec.runtime.warning import warn

_RATES = {"fs", "sr", "srate", "sfreq", "rate", "samplerate", "samplingrate", "samplingfrequency"}
_FEW_CHANNELS, _MOST_CHANNELS = 256, 4096
_FAR_WIDER = 10  # a .npy file is (samples, channels) unless it is this many times wider than long
_COMPRESSED = 15  # the tag of such an element in a .mat file


def table_of(vectors: list[tuple[str, np.ndarray]], rate: float | None = None) -> Table:
    def column(name: str, x: np.ndarray) -> Column:
        head = x[:HEAD] if x.dtype.kind in "biufc" else None
        names = dict.fromkeys([printable(name), printable(name.rpartition(".")[2])])
        return Column(tuple(names), str(x[0]) if len(x) else "", head, x.dtype.kind in "mM", rate)

    def load(samples: list[int], times: list[int]) -> Loaded:
        for name, x in (vectors[i] for i in samples):
            if x.ndim != 1 or x.dtype.kind not in "biufc":
                raise ValueError(f"column {name!r} does not hold single numbers")
        both = {
            i: np.c_[x, x] if x.dtype.kind in "mM" else x for i in times for x in [vectors[i][1]]
        }
        return Loaded({i: vectors[i][1] for i in samples}, both)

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


def _named(arrays: dict[str, np.ndarray]) -> Table:
    """The table of these variables. A positive scalar with a name such as fs is its rate."""
    numbers = {name: x for name, x in arrays.items() if x.size == 1 and x.dtype.kind in "iuf"}
    keys = {name: name.rpartition(".")[2].lower().replace("_", "") for name in numbers}
    rates = {float(x.item()) for name, x in numbers.items() if keys[name] in _RATES}
    vectors = [one for name, x in arrays.items() if x.size > 1 for one in _vectors(name, x)]
    if not vectors:
        raise ValueError("it holds no vector or matrix")
    return table_of(vectors, rates.pop() if len(rates) == 1 and 0 < min(rates) < np.inf else None)


def npy(stream: IO[bytes], _: Options) -> Table:
    with decoding(".npy file, or holds pickled objects"):
        array = np.lib.format.read_array(stream, allow_pickle=False)
    if not (vectors := _vectors("", array)):
        raise ValueError(f"its shape is {array.shape}, not (samples,) or (samples, channels)")
    return table_of(vectors)


def npz(archive: zipfile.ZipFile) -> Table:
    arrays = {}
    for name in archive.namelist():
        with decoding(".npz file"), archive.open(name) as member:
            if b"'|O'" not in member.read(128):  # pickled objects are never loaded
                member.seek(0)
                arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
    return _named(arrays)


def _unpacked_sizes(stream: IO[bytes]) -> Iterator[int]:
    """The size of each variable of a .mat file, read without unpacking it all."""
    order = "<" if stream.read(128)[126:] == b"IM" else ">"
    while len(tag := stream.read(8)) == 8:
        (kind, size), start = struct.unpack(f"{order}II", tag), stream.tell()
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(stream.read(1024), 8)
        yield struct.unpack(f"{order}II", tag)[1]
        stream.seek(start + size)


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _fields(f"{name}.{key}".lstrip("."), inner)
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "biufc":
        yield name, np.asarray(value)


def mat(stream: IO[bytes], _: Options) -> Table:
    from scipy.io import loadmat

    if stream.read(10) == b"MATLAB 7.3":
        raise ValueError("it is a .mat file of version 7.3, which is HDF5; save it with -v7")
    with decoding(".mat file"):
        stream.seek(0)
        size = sum(_unpacked_sizes(stream))
    check_size(size, "unpacked, it is")
    with decoding(".mat file"):
        content = loadmat(stream, simplify_cells=True)
    return _named(dict(_fields("", {x: y for x, y in content.items() if x[:2] != "__"})))
