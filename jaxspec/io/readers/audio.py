"""Sound files. SciPy reads plain WAV, and soundfile the rest. Full scale is ±1.

Both read a file that is cut off as if it ended there, so that is checked here.
"""

import io
import struct
import warnings
from typing import IO

import numpy as np

from jaxspec.io.readers import table
from jaxspec.io.readers.table import HEAD, Column, Loaded, Options, Table, decoding
from jaxspec.runtime.warning import warn

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_UNKNOWN = 2**32 - 1  # as a size
_BLOCK = 2**16  # frames
_PAGE = 65_307  # the most bytes in a page of Ogg
_CUT = "the file is cut off, so only the frames before the cut are used"


def _columns(head: np.ndarray, rate: float) -> list[Column]:
    return [Column((), f"{x[0]:.4g}" if len(x) else "", x, rate=float(rate)) for x in head.T]


def _outline(stream: IO[bytes]) -> tuple[int, int | None]:
    """Of WAV or AIFF: the encoding; and if it is cut off, where its last whole frame ends."""
    order = "<" if stream.read(12)[:4] in (b"RIFF", b"RF64") else ">"
    encoding, frame, stated = 0, 1, 0
    while True:
        (name, size), start = struct.unpack(f"{order}4sI", stream.read(8)), stream.tell()
        if name in (b"data", b"SSND"):
            found, stated = stream.seek(0, io.SEEK_END) - start, stated or size
            if found < stated != _UNKNOWN:
                warn(_CUT)
            stream.seek(0)
            return encoding, start + found - found % frame if found < stated else None
        if name == b"ds64":  # RF64 has the size of its samples here
            stated = struct.unpack("<8xQ", stream.read(16))[0]
        if name == b"fmt ":
            encoding, frame, inner = struct.unpack(f"{order}H10xH10xH", stream.read(26).ljust(26))
            encoding = inner if encoding == _EXTENSIBLE else encoding
        stream.seek(start + size + size % 2)


def _check_ogg(stream: IO[bytes]) -> None:
    """The last page must be whole, end a stream, and have the first one's serial number."""
    serial = stream.read(18)[14:]
    stream.seek(max(stream.seek(0, io.SEEK_END) - _PAGE, 0))
    page = b"OggS\0" + stream.read().rpartition(b"OggS\0")[2]
    sizes = page[27 : 27 + sum(page[26:27])]
    if len(page) < 27 + len(sizes) + sum(sizes) or not page[5] & 4:
        warn(_CUT)
    elif page[14:18] != serial:
        warn("it holds several recordings, and only the first is used")


def wav(stream: IO[bytes], _: Options) -> Table:
    from scipy.io import wavfile

    with decoding("WAV file"):
        encoding, whole = _outline(stream)
    if encoding not in (_PCM, _FLOAT):
        return _decoded(stream)
    with decoding("WAV file"), warnings.catch_warnings(action="ignore"):
        rate, array = wavfile.read(stream if whole is None else io.BytesIO(stream.read(whole)))
    array = array[:, None] if array.ndim == 1 else array
    table.check_count(len(array))

    def scaled(x: np.ndarray) -> np.ndarray:
        full = 1 if x.dtype.kind == "f" else 2 ** (8 * x.dtype.itemsize - 1)
        return x.astype(float) / full - (x.dtype.kind == "u")

    def load(samples: list[int], times: list[int]) -> Loaded:
        found = {i: scaled(array[:, i]) for i in samples + times}
        return Loaded(found, found)

    return Table(_columns(scaled(array[:HEAD]), rate), load)


def _decoded(stream: IO[bytes]) -> Table:
    soundfile = table.optional("soundfile", "a sound file other than plain WAV")
    with decoding("sound file"):
        stream.seek(0)
        file = soundfile.SoundFile(stream)
        file.seekable = lambda: (
            False
        )  # or it seeks after each read, and fails if no length is stated
        head = file.read(HEAD, always_2d=True)

    def load(samples: list[int], times: list[int]) -> Loaded:
        wanted, count = samples + times, len(head)
        parts = [head[:, wanted]]
        while len(parts[-1]):
            with decoding("sound file"):
                parts.append(file.read(_BLOCK, always_2d=True)[:, wanted])
            table.check_count(count := count + len(parts[-1]))
            table.check_size(2 * count * file.channels, "unpacked, it is")
        if file.format == "FLAC" and count < file.frames < 2**62:
            warn(_CUT)
        found = dict(zip(wanted, np.concatenate(parts).T, strict=True))
        return Loaded(found, found)

    return Table(_columns(head, file.samplerate), load)


def sound(stream: IO[bytes], _: Options) -> Table:
    check = {b"FORM": _outline, b"OggS": _check_ogg}.get(stream.read(4))
    stream.seek(0)
    if check:
        with decoding("sound file"):
            check(stream)
    return _decoded(stream)
