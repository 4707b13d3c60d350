"""EDF and BDF, the formats of EEG and other physiological signals (www.edfplus.info/specs)."""

import io
from typing import IO, Any

import numpy as np

from jaxspec.io.readers import table
from jaxspec.io.readers.table import HEAD, Column, Loaded, Options, Table, decoding

_BREAK = 0.01  # of a data record; less is the rounding of its onset


def _with_points(content: bytearray) -> None:
    """Some writers have decimal commas in the duration of a record, and in the signals' ranges."""
    count = int(content[252:256])
    for part in slice(244, 252), slice(256 + 104 * count, 256 + 136 * count):
        content[part] = content[part].replace(b",", b".")


def _has_breaks(content: bytearray, file: Any, width: int) -> bool:
    """edfio compares the onsets of the records exactly, though writers round them."""
    if file.reserved[3:5] != "+D":
        return False
    count = int(content[252:256])
    sizes = [
        width * int(content[i : i + 8]) for i in range(256 + 216 * count, 256 + 224 * count, 8)
    ]
    start = 256 * (count + 1) + sum(sizes[: (content.index(b"DF Annotations", 256) - 256) // 16])
    places = start + sum(sizes) * np.arange(file.num_data_records)
    onsets = [float(content[i : content.index(20, i)]) for i in places]
    return bool(np.any(np.abs(np.diff(onsets) / file.data_record_duration - 1) > _BREAK))


def read(stream: IO[bytes], _: Options) -> Table:
    edfio, bdf = table.optional("edfio", "an EDF or BDF file"), stream.read(1) == b"\xff"
    # edfio turns every byte of a BDF into four, and its arithmetic on them needs as much again.
    table.check_size(
        stream.seek(0, io.SEEK_END) * (4 if bdf else 1), "unpacked, it is" if bdf else "it is"
    )
    stream.seek(0)
    content, columns = bytearray(stream.read()), []
    with decoding("EDF or BDF file"):
        _with_points(content)
        options = {} if bdf else {"lazy_load_data": True}
        file = (edfio.read_bdf if bdf else edfio.read_edf)(
            content, header_encoding="latin-1", **options
        )
        for x in file.signals:
            rate, label = float(x.sampling_frequency), table.printable(x.label)
            head = x.get_data_slice(0, min(HEAD / rate, file.duration))
            names = tuple(dict.fromkeys([label, label.rstrip(".")]))  # some pad with dots
            columns.append(Column(names, f"{head[0]:.4g}", head, rate=rate))
        broken = _has_breaks(content, file, 2 + bdf)
    if broken:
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
