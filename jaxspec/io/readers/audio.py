"""Sound files. SciPy reads plain WAV, and soundfile the rest. Full scale is ±1."""

import io
import struct
import warnings
from typing import IO

import numpy as np

from jaxspec.io.readers.table import (
    HEAD,
    Column,
    Loaded,
    Options,
    Table,
    check_count,
    check_size,
    decoding,
    optional,
)
from jaxspec.runtime.warning import warn

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_BLOCK = 2**16  # frames


def _columns(head: np.ndarray, rate: float) -> list[Column]:
    return [Column((), f"{x[0]:.4g}" if len(x) else "", x, rate=float(rate)) for x in head.T]


def _outline(stream: IO[bytes]) -> tuple[int, int, int, int]:
    """The encoding, the bytes in a frame, and the start and the stated size of the samples."""
    order, encoding, frame = ">" if stream.read(12)[:4] == b"RIFX" else "<", 0, 0
    while True:
        (name, size), start = struct.unpack(f"{order}4sI", stream.read(8)), stream.tell()
        if name == b"data":
            return encoding, max(frame, 1), start, size
        if name == b"fmt ":
            encoding, frame, inner = struct.unpack(f"{order}H10xH10xH", stream.read(26).ljust(26))
            encoding = inner if encoding == _EXTENSIBLE else encoding
        stream.seek(start + size + size % 2)


def wav(stream: IO[bytes], options: Options) -> Table:
    from scipy.io import wavfile

    with decoding("WAV file"):
        encoding, frame, start, stated = _outline(stream)
    found = stream.seek(0, io.SEEK_END) - start
    stream.seek(0)
    if found < stated < 2**32 - 1:  # the largest size stands for an unknown one
        note = f"the file is cut off, after {found} of {stated} bytes; its whole frames are used"
        warn(note)
    if encoding not in (_PCM, _FLOAT):
        return sound(stream, options)
    if found < stated:
        stream = io.BytesIO(stream.read(start + found - found % frame))
    with decoding("WAV file"), warnings.catch_warnings(action="ignore"):
        rate, array = wavfile.read(stream)
    array = array[:, None] if array.ndim == 1 else array
    check_count(len(array))

    def scaled(x: np.ndarray) -> np.ndarray:
        full = 1 if x.dtype.kind == "f" else 2 ** (8 * x.dtype.itemsize - 1)
        return x.astype(float) / full - (x.dtype.kind == "u")

    def load(samples: list[int], times: list[int]) -> Loaded:
        found = {i: scaled(array[:, i]) for i in samples + times}
        return Loaded(found, found)

    return Table(_columns(scaled(array[:HEAD]), rate), load)


def sound(stream: IO[bytes], _: Options) -> Table:
    soundfile = optional("soundfile", "a sound file other than plain WAV")
    with decoding("sound file"):
        file = soundfile.SoundFile(stream)
        head = file.read(HEAD, always_2d=True)

    def load(samples: list[int], times: list[int]) -> Loaded:
        wanted, count = samples + times, len(head)
        parts = [head[:, wanted]]
        while len(parts[-1]):
            with decoding("sound file"):
                parts.append(file.read(_BLOCK, always_2d=True)[:, wanted])
            check_count(count := count + len(parts[-1]))
            check_size(2 * count * file.channels, "unpacked, it is")
        found = dict(zip(wanted, np.concatenate(parts).T, strict=True))
        return Loaded(found, found)

    return Table(_columns(head, file.samplerate), load)
