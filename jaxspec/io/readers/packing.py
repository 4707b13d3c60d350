"""Taking a file out of whatever it is packed in: gzip, bzip2, xz, zip, or behind an ID3 tag."""

import bz2
import contextlib
import functools
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from jaxspec.io.readers.table import MAX_BYTES, check_size, decoding
from jaxspec.io.writing import naming
from jaxspec.runtime.warning import warn

ZIP = rb"PK\x03\x04"
_BZIP2, _XZ = rb"BZh\d(1AY&SY|\x17rE8P)", rb"\xfd7zXZ\0"
_LITTER = re.compile(r"(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$)|/$")
_BLOCK = 2**22
_LAYERS = 4


def starts(stream: IO[bytes], pattern: bytes) -> bool:
    start = stream.read(1024)
    stream.seek(0)
    return re.match(pattern, start, re.DOTALL) is not None


def blocks(stream: Any) -> Iterator[bytes]:
    return iter(lambda: stream.read(_BLOCK), b"")


def stored(source: Iterator[bytes], stack: contextlib.ExitStack, what: str) -> IO[bytes]:
    """A temporary file with these bytes."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    for block in source:
        check_size(copy.tell() + len(block), what)
        with naming(tempfile.gettempdir()):
            copy.write(block)
    copy.seek(0)
    return copy


def members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """The files of an archive, but for those that a desktop adds."""
    return [x for x in archive.infolist() if not _LITTER.search(x.filename)]


def _streams(start: bytes, decompressor: Callable[[], Any], stream: IO[bytes]) -> Iterator[bytes]:
    """Every stream of a bzip2 or xz file.

    Python's own readers stop in silence at the zeros that may pad a stream, or at a damaged one.
    """
    data = stream.read(_BLOCK)
    while re.match(start, data):
        one = decompressor()
        while not one.eof:
            if one.needs_input and not (data := data or stream.read(_BLOCK)):
                raise EOFError("it ends before the end of its data")
            yield one.decompress(data, _BLOCK)
            data = b""
        data = one.unused_data.lstrip(b"\0")
        while len(data) < 16 and (more := stream.read(_BLOCK)):
            data = (data + more).lstrip(b"\0")
    if data:
        warn("some bytes follow the end of the compressed data, and were passed over")


def _after_tag(stream: IO[bytes]) -> Iterator[bytes]:
    header = stream.read(10)  # the size has seven bits in each byte, and leaves out a footer
    stream.seek(
        functools.reduce(lambda a, b: a << 7 | b, header[6:]) + 10 * (header[5] >> 4 & 1), 1
    )
    return blocks(stream)


def _only_member(stream: IO[bytes]) -> Iterator[bytes] | None:
    """None for an archive of several files or of an array, as a workbook and a .npz are."""
    found = members(archive := zipfile.ZipFile(stream))
    alone = len(found) == 1 and not found[0].filename.endswith(".npy")
    return blocks(archive.open(found[0])) if alone else None


_PACKED = {
    rb"\x1f\x8b": lambda stream: blocks(gzip.open(stream)),  # noqa: SIM115
    _BZIP2: functools.partial(_streams, _BZIP2, bz2.BZ2Decompressor),
    _XZ: functools.partial(_streams, _XZ, lambda: lzma.LZMADecompressor(memlimit=MAX_BYTES)),
    rb"ID3[\2-\4]\0.[\0-\x7f]{4}": _after_tag,
    ZIP: _only_member,
}


def _decoded(source: Iterator[bytes]) -> Iterator[bytes]:
    with decoding("compressed file"):
        yield from source


def unpacked(stream: IO[bytes], stack: contextlib.ExitStack) -> IO[bytes]:
    for _ in range(_LAYERS + 1):
        unpack = next((x for pattern, x in _PACKED.items() if starts(stream, pattern)), None)
        with decoding("zip archive or workbook"):
            source = unpack and unpack(stream)
        if source is None:
            stream.seek(0)
            return stream
        stream = stored(_decoded(source), stack, "unpacked, it is")
    raise ValueError(f"it is packed more than {_LAYERS} times over; unpack it")
