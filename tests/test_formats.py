"""Formats other than plain text, written by their own libraries."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import edfio
import numpy as np
import openpyxl
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat, wavfile

from jaxspec.io.readers import files, table
from jaxspec.io.readers.table import Options

WAVE = 0.5 * np.sin(np.arange(1000) / 3)
TEXT = "".join(f"{x}\n" for x in WAVE).encode()


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        (path := tmp_path / "file").write_bytes(content)
        return files.read(str(path), Options(columns or 1, **options))

    return read


def saved(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def zipped(content):
    def write(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("record", content)

    return saved(write)


def sound(kind, subtype=None):
    return saved(soundfile.write, np.c_[-WAVE, WAVE], 8000, subtype, format=kind)


def physiological(kind):
    signal = getattr(edfio, f"{kind}Signal")
    signals = [signal(WAVE, 250, label="Cz.."), signal(WAVE[::2], 125, label="Pulse")]
    return getattr(edfio, kind)(
        signals, annotations=[edfio.EdfAnnotation(0, None, "start")]
    ).to_bytes()


def workbook():
    book, start = openpyxl.Workbook(), datetime.datetime(2024, 1, 1)
    book.active.append(["Notes on the run"])
    sheet = book.create_sheet("Data")
    for row in [["Gauge", 7], [], ["when", "x"]]:
        sheet.append(row)
    for i, x in enumerate(WAVE.round(3) + 4):
        sheet.append([start + datetime.timedelta(hours=i), None if i == 5 else x])
    return saved(book.save)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_files_and_their_unpacked_size(read, pack, monkeypatch):
    assert_array_equal(read(pack(TEXT)).samples[0], WAVE)
    assert_array_equal(read(pack(saved(np.save, WAVE))).samples[0], WAVE)
    with pytest.raises(ValueError, match="damaged"):
        read(pack(TEXT)[:-40])
    monkeypatch.setattr(table, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="unpacked, it is larger"):
        read(pack(b"0\n" * 10_000))


@pytest.mark.parametrize(
    "write",
    [
        lambda **arrays: saved(np.savez_compressed, **arrays),
        lambda **arrays: saved(savemat, arrays, do_compression=True),
        lambda **arrays: saved(savemat, {"run": arrays}),
    ],
)
def test_named_arrays(read, write, monkeypatch):
    found = read(write(t=np.arange(1000) / 50, level=WAVE, Fs=50, note="text"))
    assert_array_equal(found.samples[0], WAVE)
    assert (found.names[0][-5:], found.rate) == ("level", 50)
    several = write(a=np.c_[WAVE, -WAVE], b=WAVE[:9])
    assert_array_equal(read(several, "a[1]").samples[0], -WAVE)
    with pytest.raises(ValueError, match="differ in length"):
        read(several, "a[1]", "b")
    monkeypatch.setattr(table, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="larger than"):
        read(write(x=np.zeros(10_000)))


def test_arrays_with_a_row_for_each_channel_or_with_objects(read):
    with pytest.warns(UserWarning, match=r"\(32, 1000\), so each row"):
        assert_array_equal(read(saved(np.save, np.tile(WAVE, (32, 1))), "0").samples[0], WAVE)
    assert_array_equal(read(saved(np.savez, x=WAVE, y=np.array([{}, 1]))).samples[0], WAVE)
    days = np.arange(1000).astype("M8[D]")
    assert read(saved(np.savez, x=WAVE, day=days), time="day").timing.sampling.clock.seconds
    with pytest.raises(ValueError, match="-v7"):
        read(b"MATLAB 7.3 MAT-file" + bytes(500))


@pytest.mark.parametrize(
    ("kind", "subtype"),
    [
        ("FLAC", None),
        ("OGG", None),
        ("AIFF", None),
        ("WAV", "ULAW"),
        ("WAVEX", "PCM_24"),
        ("RF64", None),
    ],
)
def test_sound(read, kind, subtype):
    found = read(sound(kind, subtype), "1")
    assert found.rate == 8000
    assert_allclose(found.samples[0], WAVE, atol=0.1)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
def test_a_wav_that_is_cut_off_inside_a_frame(read, subtype):
    with pytest.warns(UserWarning, match="cut off"):
        assert_allclose(read(sound("WAV", subtype)[:-3], "1").samples[0], WAVE[:-1], atol=1e-4)


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_physiological_signals_have_their_own_names_and_rates(read, kind):
    for name, rate, expected in [("cz", 250, WAVE), ("Pulse", 125, WAVE[::2])]:
        found = read(physiological(kind), name)
        assert found.rate == rate
        assert_allclose(found.samples[0], expected, atol=1e-4)


def test_a_workbook(read):
    with pytest.warns(UserWarning, match="'Data' is used"):
        found = read(workbook(), time="when")
    assert_allclose(found.samples[0], np.where(np.arange(1000) == 5, np.nan, WAVE.round(3) + 4))
    assert_allclose(found.timing.sampling.clock.fs, 1 / 3600)


def test_without_the_extra_the_error_gives_the_command(read, monkeypatch):
    contents = sound("FLAC"), physiological("Edf"), workbook()
    for module in ("soundfile", "edfio", "python_calamine"):
        monkeypatch.setitem(sys.modules, module, None)
    for content in contents:
        with pytest.raises(ImportError, match=r"pip install '\.\[files\]'"):
            read(content, "0")
    assert read(saved(wavfile.write, 8000, WAVE)).rate == 8000


def test_a_file_that_is_cut_short_is_an_error(read):
    arrays = saved(np.savez, x=WAVE), saved(savemat, {"x": WAVE})
    for content in (*arrays, sound("FLAC"), physiological("Edf"), workbook()):
        with pytest.raises(ValueError, match="damaged"):
            read(content[:300], "0")
