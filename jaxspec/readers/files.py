"""From a file or standard input to records. The first bytes decide the format."""

import contextlib
import os
import stat
import sys
import tempfile
import warnings
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from jaxspec.readers import columns, text
from jaxspec.readers.columns import Column, Series, Wanted

MAX_BYTES = 2**31
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive, such as a workbook or .npz; save one table as CSV or .npy",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x1f\x8b": "compressed; pipe it in, as in `gzip -dc FILE | jaxspec psd -`",
}


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES / 2**30:g} GiB, the limit; split it")


@contextlib.contextmanager
def _seekable(path: str) -> Iterator[BinaryIO]:
    with contextlib.ExitStack() as stack:
        if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
            raise ValueError("nothing is piped in; name a file")
        stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if path != "-" and stat.S_ISREG((info := os.fstat(stream.fileno())).st_mode):
            _check_size(info.st_size)
            yield stream
            return
        copy = stack.enter_context(tempfile.TemporaryFile())
        while block := stream.read(2**20):
            copy.write(block)
            _check_size(copy.tell())
        copy.seek(0)
        yield copy


def _from_array(array: np.ndarray, wanted: Wanted) -> list[Series]:
    """A vector, a matrix with one column for each channel, or a table with named fields."""
    if array.dtype.names and array.ndim == 1:
        names, vectors = array.dtype.names, [array[name] for name in array.dtype.names]
    else:
        matrix = array.reshape(-1, 1) if array.ndim == 1 or array.shape[:-1] == (1,) else array
        if matrix.ndim != 2 or matrix.shape[1] > max(len(matrix), 4096):
            raise ValueError(f"its shape is {array.shape}, not (samples,) or (samples, channels)")
        names, vectors = [""] * matrix.shape[1], list(matrix.T)
    found = [
        Column((columns.printable(name),), x[:200] if x.dtype.kind in "biufc" else None)
        for name, x in zip(names, vectors, strict=True)
    ]
    chosen = columns.choose(found, wanted)
    for index in chosen:
        if vectors[index].ndim != 1:
            raise ValueError(f"column {names[index]!r} holds arrays, not single samples")
        columns.check_count(len(vectors[index]))
    return [Series(vectors[index], found[index].name) for index in chosen]


def _npy(stream: BinaryIO, wanted: Wanted) -> list[Series]:
    try:
        array = np.lib.format.read_array(stream, allow_pickle=False)
    except Exception as error:  # a damaged header can raise almost anything
        raise ValueError(f"it is a damaged .npy file, or holds pickled objects: {error}") from None
    return _from_array(array, wanted)


def _wav(stream: BinaryIO, wanted: Wanted) -> list[Series]:
    from scipy.io import wavfile

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Chunk .* not understood")  # tags, and the like
            rate, array = wavfile.read(stream)
    except Exception as error:  # a damaged header can raise almost anything
        raise ValueError(f"it is a damaged WAV file, or a compressed one: {error}") from None
    found = [x.samples.astype(float) for x in _from_array(array, wanted)]
    if array.dtype.kind in "iu":  # full scale is ±1, whatever the bit depth
        found = [x / 2 ** (8 * array.dtype.itemsize - 1) - (array.dtype.kind == "u") for x in found]
    return [Series(x, rate=float(rate)) for x in found]


def read(path: str, wanted: Wanted, dialect: text.Dialect) -> list[Series]:
    """The records in a file, or on standard input if `path` is "-"."""
    with _seekable(path) as stream:
        start = stream.read(12)
        stream.seek(0)
        if start.startswith(b"\x93NUMPY"):
            return _npy(stream, wanted)
        if start[:4] in (b"RIFF", b"RIFX", b"RF64"):
            return _wav(stream, wanted)
        for mark, what in _OTHER_FORMATS.items():
            if start.startswith(mark):
                raise ValueError(f"it is {what}")
        return text.read(stream, wanted, dialect)
