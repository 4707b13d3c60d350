"""EDF and BDF, the formats of EEG and other physiological signals."""

from typing import IO

from jaxspec.io.readers.table import (
    HEAD,
    Column,
    Loaded,
    Options,
    Table,
    decoding,
    optional,
    printable,
)


def read(stream: IO[bytes], _: Options) -> Table:
    edfio, content = optional("edfio", "an EDF or BDF file"), stream.read()
    with decoding("EDF or BDF file"):
        reader = edfio.read_bdf if content[0] == 0xFF else edfio.read_edf
        file = reader(content, header_encoding="latin-1")
        signals, continuous, columns = file.signals, file.is_continuous, []
        for x in signals:
            rate, label = float(x.sampling_frequency), printable(x.label)
            head = x.get_data_slice(0, min(HEAD / rate, file.duration))
            names = tuple(dict.fromkeys([label, label.rstrip(".")]))  # some pad with dots
            columns.append(Column(names, f"{head[0]:.4g}", head, rate=rate))
    if not continuous:
        raise ValueError("it is a recording with breaks (EDF+D); export one unbroken stretch")

    def load(samples: list[int], times: list[int]) -> Loaded:
        with decoding("EDF or BDF file"):
            found = {i: signals[i].data for i in samples + times}
        return Loaded(found, found)

    return Table(columns, load)
