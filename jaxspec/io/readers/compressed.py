"""The bytes of a file that may be compressed, a block at a time."""

import bz2
import lzma
import re
from collections.abc import Callable, Iterator
from io import BufferedReader
from typing import IO, cast

from xopen import xopen

from jaxspec.runtime.warning import warn

_BLOCK = 2**22
_Decompressor = Callable[[], bz2.BZ2Decompressor | lzma.LZMADecompressor]
_STREAMS: dict[bytes, _Decompressor] = {
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.BZ2Decompressor,
    rb"\xfd7zXZ\0": lzma.LZMADecompressor,
}


def _streams(source: IO[bytes], start: bytes, decompressor: _Decompressor) -> Iterator[bytes]:
    """Every stream of a bzip2 or xz file.

    Python's own readers stop in silence at the zeros that may pad a stream, or at a damaged one.
    """
    data = source.read(_BLOCK)
    while re.match(start, data):
        one = decompressor()
        while not one.eof:
            if one.needs_input and not (data := data or source.read(_BLOCK)):
                raise EOFError("it ends before the end of its data")
            yield one.decompress(data, _BLOCK)
            data = b""
        data = one.unused_data.lstrip(b"\0")
        while len(data) < 16 and (more := source.read(_BLOCK)):
            data = (data + more).lstrip(b"\0")
    if data:
        warn("some bytes follow the end of the compressed data, and were passed over")


def blocks(source: IO[bytes]) -> Iterator[bytes]:
    head = cast(BufferedReader, source).peek(10)
    for start, decompressor in _STREAMS.items():
        if re.match(start, head):
            yield from _streams(source, start, decompressor)
            return
    with xopen(source, "rb", threads=0) as stream:
        while block := stream.read(_BLOCK):
            yield block
