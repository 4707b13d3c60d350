"""Sound files, whose full scale is ±1; and EDF and BDF, the formats of physiological signals."""

import io
import re
from typing import Any

import numpy as np

from jaxspec.io.readers import table
from jaxspec.io.readers.table import HEAD, Column, Loaded, Options, Table, decoding
from jaxspec.runtime.warning import warn

_BLOCK = 2**16  # frames
# What libsndfile logs of a file that is cut off, which it reads as if it ended there.
_CUT = re.compile(
    r"(data|SSND) : \d+ \(should be|does not match value from 'ds64'|Ogg: (Junk|Last)"
)


def sound(content: bytes, _: Options) -> Table:
    import soundfile

    with decoding("sound file"):
        file = soundfile.SoundFile(io.BytesIO(content))
        file.seekable = lambda: False  # a seek fails if no length is stated, as from a pipe
        head = file.read(HEAD, always_2d=True)

    def load(samples: list[int], times: list[int]) -> Loaded:
        wanted, count = samples + times, len(head)
        parts = [head[:, wanted]]
        while len(parts[-1]):
            with decoding("sound file"):
                parts.append(file.read(_BLOCK, always_2d=True)[:, wanted])
            table.check_count(count := count + len(parts[-1]))
        if content.count(b"OggS\0\2") > 1:
            warn("it holds several recordings, and only the first is used")
        elif _CUT.search(file.extra_info) or count < file.frames < 2**62:
            warn("the file is cut off, so only the frames before the cut are used")
        found = dict(zip(wanted, np.concatenate(parts).T, strict=True))
        return Loaded(found, found)

    examples = (f"{x[0]:.4g}" if len(x) else "" for x in head.T)
    both = zip(examples, head.T, strict=True)
    return Table([Column((), *x, rate=float(file.samplerate)) for x in both], load)


def _with_decimal_points(content: bytes) -> bytes:
    """Some recorders write commas in the duration of a record, and in the physical ranges."""
    signals = int(content[252:256])
    for start, size in (244, 8), (256 + 104 * signals, 16 * signals):
        if b"," in (field := content[start : start + size]):
            content = content[:start] + field.replace(b",", b".") + content[start + size :]
    return content


def edf(content: bytes, _: Options) -> Table:
    edfio, bdf, columns = table.optional("edfio", "an EDF or BDF file"), content[0] == 255, []
    table.check_size(4 * len(content) * bdf, "unpacked, it is")  # edfio turns each byte into four
    with decoding("EDF or BDF file"):
        read = edfio.read_bdf if bdf else edfio.read_edf
        file = read(_with_decimal_points(content), header_encoding="latin-1")
        for x in file.signals:
            rate, label = float(x.sampling_frequency), table.printable(x.label)
            head = x.get_data_slice(0, min(HEAD / rate, file.duration))
            names = tuple(dict.fromkeys([label, label.rstrip(".")]))  # some pad with dots
            columns.append(Column(names, f"{head[0]:.4g}", head, rate=rate))
        # edfio's `is_continuous` compares the records' onsets exactly, though writers round them.
        onsets = re.findall(rb"\+([\d.]+)\x14\x14\0", content) if "+D" in file.reserved else []
        steps = np.diff(np.array(onsets, float)) / file.data_record_duration
    if np.any(np.abs(steps - 1) > 0.01):
        raise ValueError("it is a recording with breaks (EDF+D); export one unbroken stretch")

    def values(signal: Any) -> np.ndarray:
        table.check_count(signal.samples_per_data_record * file.num_data_records)
        with decoding("EDF or BDF file"):
            # Without a range that it can read, edfio would give raw counts and say nothing.
            if not np.isfinite([*signal.physical_range, *signal.digital_range]).all():
                raise ValueError(f"{signal.label!r} has no range")
            return signal.data

    def load(samples: list[int], times: list[int]) -> Loaded:
        found = {i: values(file.signals[i]) for i in samples + times}
        return Loaded(found, found)

    return Table(columns, load)
