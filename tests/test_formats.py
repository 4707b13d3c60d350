"""Formats other than plain text, written by their own libraries."""

import bz2
import datetime
import functools
import gzip
import io
import lzma
import sys
import textwrap
import zipfile

import edfio
import numpy as np
import openpyxl
import pandas as pd
import pytest
import soundfile
import xarray
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat, wavfile

import jaxspec
from jaxspec.io.readers import table

WAVE = 0.5 * np.sin(np.arange(1000) / 3)
TEXT = "".join(f"{x}\n" for x in WAVE).encode()


def saved(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def zipped(content, *others):
    def write(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("record", content)
            for name in others:
                archive.writestr(name, b"")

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
    with pytest.warns(UserWarning, match="'y' cannot be read"):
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


@pytest.mark.parametrize("kind", ["WAV", "RF64", "AIFF"])
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
def test_sound_that_is_cut_off_inside_a_frame(read, kind, subtype):
    with pytest.warns(UserWarning, match="cut off"):
        assert_allclose(read(sound(kind, subtype)[:-3], "1").samples[0], WAVE[:-1], atol=1e-4)


def test_no_format_is_shortened_in_silence(read):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 30_000)
    sounds = [
        saved(soundfile.write, noise, 8000, format=x) for x in ("FLAC", "OGG", "AIFF", "RF64")
    ]
    packed = [pack(TEXT) + pack(TEXT) for pack in (gzip.compress, bz2.compress, lzma.compress)]
    arrays = [saved(savemat, {"x": WAVE}, format=x) for x in "45"] + [saved(np.save, WAVE)]
    for content in *sounds, *packed, *arrays, physiological("Edf"), physiological("Bdf"):
        for share in 0.3, 0.7, 0.99:
            with pytest.raises((ValueError, UserWarning), match=r"damaged|cut off|truncated"):
                read(content[: int(share * len(content))], "0")
    with pytest.warns(UserWarning, match="several recordings"):
        read(sounds[1] + sound("OGG"))


def test_every_stream_of_a_compressed_file_is_read(read):
    for pack in gzip.compress, bz2.compress, lzma.compress:
        content = pack(TEXT[:999]) + bytes(8) + pack(TEXT[999:]) + bytes(4)
        assert_array_equal(read(content).samples[0], WAVE)
    with pytest.warns(UserWarning, match="bytes follow the end"):
        read(lzma.compress(TEXT) + b"more")


def test_wrappings_come_off(read):
    tag = b"ID3\4\0\0\0\0\1\2" + bytes(130)
    flac = saved(soundfile.write, WAVE, 8000, format="FLAC")
    for content in (
        zipped(TEXT, "__MACOSX/", "__MACOSX/._record", "folder/.DS_Store"),
        zipped(saved(np.savez, x=WAVE)),
        zipped(gzip.compress(TEXT)),
        tag + flac,
        flac[:22] + bytes(4) + flac[26:],  # of unknown length, as from a pipe
        saved(savemat, {"x": WAVE}, format="4"),
    ):
        assert_allclose(read(content).samples[0], WAVE, atol=1e-4)
    assert len(read(zipped(workbook()), sheet="1").samples[0]) == 1000
    with pytest.raises(ValueError, match="archive of 2 files; unpack"):
        read(zipped(TEXT, "README"))
    with pytest.raises(ValueError, match="unpack it"):
        read(functools.reduce(lambda x, _: zipped(x), range(3), TEXT))


@pytest.mark.parametrize(
    ("variables", "rate"),
    [
        ({"eeg": {"x": WAVE, "fs": 250}, "audio": {"y": WAVE, "fs": 8000}}, 250),
        ({"x": WAVE, "audio": {"y": WAVE, "fs": 8000}}, None),
        ({"x": WAVE, "header": {"SamplingRate": 250, "gains": [1, 2]}}, 250),
        ({"data": {"x": WAVE, "fsample": 250, "hdr": {"Fs": 1000}}}, 250),
        ({"x": WAVE, "y": WAVE, "fs": 8000, "fs_x": 250, "learning_rate": 0.1}, 250),
    ],
)
def test_a_vector_has_the_rate_that_is_nearest_to_it(read, variables, rate):
    assert read(saved(savemat, variables), "x").rate == rate


def test_what_a_mat_file_leaves_in_doubt_is_named(read):
    with pytest.warns(UserWarning, match="several rates.*--fs 0.1 or --fs 250"):
        assert read(saved(savemat, {"x": WAVE, "fs": 250, "rate": 0.1})).rate is None
    cells = {"trial": np.array([WAVE, WAVE[:9]], object), "label": np.array(["Cz", "O1"], object)}
    with pytest.warns(UserWarning, match="^'data.trial' cannot be read"):
        read(saved(savemat, {"data": cells | {"x": WAVE}}))
    with pytest.raises(ValueError, match=r"^'trial' cannot be read"):
        read(saved(savemat, cells))


def test_edf_as_other_writers_have_it(read):
    signal = edfio.EdfSignal(600 * WAVE, 250, physical_range=(-312.5, 312.5))
    content = edfio.Edf([signal], data_record_duration=0.1, annotations=[]).to_bytes()
    rounded = content.replace(b"0.1     ", b"0.100001")
    commas = content.replace(b"0.1     ", b"0,1     ").replace(b"312.5", b"312,5")
    assert read(commas).rate == 250
    for same in rounded, rounded.replace(b"EDF+C", b"EDF+D"), commas:
        assert_allclose(read(same).samples[0], 600 * WAVE, atol=0.01)
    with pytest.raises(ValueError, match="breaks"):
        read(content.replace(b"EDF+C", b"EDF+D").replace(b"+3.9", b"+9.9"))
    with pytest.raises(ValueError, match=r"damaged.*312\?5"):
        read(content.replace(b"312.5", b"312?5"))


def test_sheets_that_are_hidden_or_have_a_far_note(read):
    book = openpyxl.Workbook()
    book.active.sheet_state = "hidden"
    for sheet, sign in (book.active, -1), (book.create_sheet("Data"), 1):
        for x in WAVE[:50]:
            sheet.append([None, sign * x])
    book.active = 1
    book.active["B100000"] = "Checked"
    content = saved(book.save)
    assert_allclose(read(content).samples[0], WAVE[:50])
    assert_allclose(read(content, "1", sheet="sheet").samples[0], -WAVE[:50])
    with pytest.raises(ValueError, match=r"no sheet '2'.*'Sheet', 'Data'"):
        read(content, sheet="2")
    with pytest.raises(ValueError, match="leave out --sheet"):
        read(TEXT, sheet="0")
    book.active["XFD1048576"] = "Checked"
    with pytest.raises(ValueError, match=r"too large.* cells"):
        read(saved(book.save), sheet="Data")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"000001D STA    BHZXX\x07\xe8", "miniSEED"),
        (bytes(304) + b"\6" + bytes(135) + b"-12345  ", "SAC"),
        (b"TDSm\x0e\0\0\0", "TDMS"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_other_formats_are_named(read, start, name):
    with pytest.raises(ValueError, match=f"format is {name}.*\n.*import.*\n.*jaxspec.psd"):
        read(start + bytes(700))


@pytest.mark.parametrize("name", ["NetCDF", "FITS"])
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_the_python_for_another_format_runs(read, name, tmp_path, monkeypatch):
    if name == "FITS":
        content = saved(fits.BinTableHDU(np.rec.fromarrays([WAVE], names="x")).writeto)
    else:
        content = bytes(xarray.Dataset({"x": ("t", WAVE)}).to_netcdf())
    with pytest.raises(ValueError, match=f"format is {name}") as refusal:
        read(content)
    monkeypatch.setattr(jaxspec, "psd", lambda x, fs: (fs, np.array(x)))
    names = {"FILE": tmp_path / "file", "NAME": "x", "RATE": 2}
    exec(textwrap.dedent(str(refusal.value).partition("\n")[2]), names)
    assert_array_equal(names["Pxx"], WAVE)


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_physiological_signals_have_their_own_names_and_rates(read, kind):
    for name, rate, expected in [("cz", 250, WAVE), ("Pulse", 125, WAVE[::2])]:
        found = read(physiological(kind), name)
        assert found.rate == rate
        assert_allclose(found.samples[0], expected, atol=1e-4)


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_parquet_and_feather(read, write):
    days = pd.date_range("2024-03-01", periods=1000, tz="UTC", name="day")
    level = pd.array(np.where(np.arange(1000) == 5, None, WAVE), "Float64")
    for index in days, days.date, days.strftime("%d.%m.%Y"):
        frame = pd.DataFrame({"site": "A", "level": level}, pd.Index(index, name="day"))
        found = read(saved(functools.partial(write, frame)), time="day")
        assert_array_equal(found.samples[0], level.to_numpy(float, na_value=np.nan))
        assert_allclose(found.timing.sampling.clock.fs, 1 / 86_400)


def test_a_workbook(read):
    with pytest.warns(UserWarning, match="'Data' is used"):
        found = read(workbook(), time="when")
    assert_allclose(found.samples[0], np.where(np.arange(1000) == 5, np.nan, WAVE.round(3) + 4))
    assert_allclose(found.timing.sampling.clock.fs, 1 / 3600)


def test_without_the_extra_the_error_gives_the_command(read, monkeypatch):
    contents = saved(pd.DataFrame({"x": WAVE}).to_parquet), physiological("Edf"), workbook()
    for module in ("pyarrow", "edfio", "python_calamine"):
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
