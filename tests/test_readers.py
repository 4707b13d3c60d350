"""Files as people save them."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile

from jaxspec.io.readers import table

VALUES = [1.5, -2.25, 1234.5, 0.125, -7.0, 3.75, 9.5, -0.5]
ROWS = [f"2024-01-{i + 1:02},{x},{i * i % 5}" for i, x in enumerate(VALUES)]
CLEAN = "\n".join(["date,Höhe,other", *ROWS, ""])
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
ONE = "".join(f"{x}\n" for x in VALUES)


@pytest.fixture
def read(read):
    def one(content, column=None, **dialect):
        found = read(content, *[column] * (column is not None), **dialect)
        return SimpleNamespace(samples=found.samples[0], name=found.names[0], rate=found.rate)

    return one


TABLES = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CRCRLF": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " ,  "),
    "quoted": "\n".join(",".join(f'"{c}"' for c in row.split(",")) for row in CLEAN.split()),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "title": "Station 12, exported 2024\n\n" + CLEAN,
    "padded title": "Gauge,,\nRate,100,\n,,\n" + CLEAN,
    "units": CLEAN.replace("other\n", "other\n(day),(m),(s)\n"),
    "commented header": "# made by a logger\n# " + CLEAN,
    "a row that is commented out": CLEAN.replace("\n2024-01-04", "\n#2024-01-03,8.5,1\n2024-01-04"),
    "blank rows": CLEAN.replace("\n2024-01-04", "\n\n,,\n2024-01-04") + "\n\n",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "typeset minus": CLEAN.replace(",-", ",−"),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_gives_the_clean_result(read, name):
    series = read(TABLES[name], "HÖHE")
    assert_array_equal(series.samples, VALUES)
    assert series.name == "Höhe"


def test_legacy_code_pages(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_array_equal(read(CLEAN.encode("cp1252"), "höhe").samples, VALUES)
    cyrillic = CLEAN.replace("Höhe", "Шум").encode("cp1251")
    assert_array_equal(read(cyrillic, "шум", encoding="cp1251").samples, VALUES)


@pytest.mark.parametrize(
    "content",
    [
        ONE,
        "level\n" + ONE + "\n\n",
        "A title\nlevel\n" + ONE,
        ONE.replace("\n", "\r\r\n"),
        ONE.replace(".", ",").replace("-7,0", "-7"),
        "level\n" + ONE.replace(".", ","),
        "".join(f"{i / 4} {x}\n" for i, x in enumerate(VALUES)),
        "".join(f"{i / 4} {x}\n" for i, x in enumerate(VALUES)).replace(".", ","),
        ",0\n" + "".join(f"{i},{x}\n" for i, x in enumerate(VALUES)),
        '"x"\n' + "".join(f'"{i}" {x}\n' for i, x in enumerate(VALUES)),
        "".join(f"01.02.2024 10:0{i};{x}\n" for i, x in enumerate(VALUES)),
    ],
)
def test_the_only_record_needs_no_column(read, content):
    assert_array_equal(read(content).samples, VALUES)


@pytest.mark.parametrize("cell", ["", " ", "NA", "n/a", "#N/A", "NaN", "null"])
@pytest.mark.parametrize("row", [0, 3, 7])
def test_an_empty_cell_is_a_gap(read, cell, row):
    expected = np.where(np.arange(8) == row, np.nan, VALUES)
    assert_array_equal(read(CLEAN.replace(f",{VALUES[row]},", f",{cell},"), "1").samples, expected)
    if cell.strip():
        content = "x\n" + ONE.replace(f"{VALUES[row]}\n", f"{cell}\n")
        assert_array_equal(read(content).samples, expected)


def test_a_blank_line_in_a_single_column_is_a_gap(read):
    with pytest.warns(UserWarning, match="line 4 is blank"):
        assert np.isnan(read(ONE.replace("0.125", "")).samples[3])


def test_missing_rows_are_pointed_out(read):
    content = "time,x\n" + "".join(f"{i + 5 * (i > 4)},{x}\n" for i, x in enumerate(VALUES))
    with pytest.warns(UserWarning, match="jumps at line 7"):
        read(content)


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (CLEAN, None, "--column.*0 'date' .2024-01-01., 1 'Höhe' .1.5., 2 'other' .0."),
        (CLEAN, "depth", "no column 'depth'"),
        (CLEAN, "3", "no column '3'"),
        (CLEAN, "date", "line 2: '2024-01-01' is not a number"),
        (CLEAN.replace("other", "HÖHE"), "höhe", "several columns are named"),
        (CLEAN.replace("0.125", "oops"), "1", "line 5: 'oops'"),
        (CLEAN.replace(",1.5,", ",oops,"), "1", "line 2: 'oops'"),
        (CLEAN.replace("0.125", "1_0"), "1", "line 5: '1_0'"),
        (CLEAN.replace("0.125", "10³"), "1", "line 5: '10³'"),
        ("x\n10³\n" + ONE, None, "line 2: '10³'"),
        (CLEAN.replace("0.125", "inf"), "1", "line 5: 'inf' is infinite"),
        (CLEAN.replace("0.125", "0,125"), "1", "line 5 has 4 cells"),
        (SEMICOLONS.replace("0,125", "0.125"), "1", "line 5.*--decimal"),
        (CLEAN.replace("3.75,0", '3.75,"0'), "1", "line 7: a quote is left open"),
        (CLEAN + "Total,1238,9\n", "1", "line 10: 'Total'"),
        ("x\n#DIV/0!\n" + ONE, None, "line 2"),
        ("t,x\n0,\n1,\n2,\n3,\n", None, "no column clearly holds"),
        ("1,5\n2,7\n1,2\n4,4\n", None, "--decimal"),
        ("a;b\n1;1,500\n2;2,750\n3;980\n", None, "separate thousands"),
        ("", None, "empty"),
        ("a,b\n", None, "no column of numbers"),
        ("1 " * 2**20, None, "one sample on each line"),
        (bytes(range(256)) * 4, None, "binary"),
        (b"PK\x03\x04", None, "workbook"),
        (b"\x93NUMPY\x01", None, "damaged .npy"),
        (b"RIFF\x00\x00\x00\x00WAVE", None, "damaged sound file.*WAV"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_errors_name_the_cause(read, content, column, message):
    with pytest.raises(ValueError, match=message):
        read(content, column)


def saved(write, *arguments):
    stream = io.BytesIO()
    write(stream, *arguments)
    return stream.getvalue()


def test_npy(read):
    table = np.rec.fromarrays([np.arange(8), VALUES], names="t,Level")
    assert_array_equal(read(saved(np.save, VALUES)).samples, VALUES)
    assert_array_equal(read(saved(np.save, np.c_[VALUES[::-1], VALUES]), "1").samples, VALUES)
    wide = np.random.default_rng(0).standard_normal((40, 64))
    with pytest.warns(UserWarning, match="each column is taken"):
        assert_array_equal(read(saved(np.save, wide), "1").samples, wide[:, 1])
    assert_array_equal(read(saved(np.save, table), "level").samples, VALUES)
    with pytest.raises(ValueError, match="pickled"):
        read(saved(np.save, np.array([1, None])))


@pytest.mark.parametrize(
    ("dtype", "scale", "zero"), [("u1", 128, 128), ("i2", 2**15, 0), ("f4", 1, 0)]
)
def test_wav_has_its_own_rate_and_full_scale_one(read, dtype, scale, zero):
    wave = 0.5 * np.sin(np.arange(50))
    content = saved(wavfile.write, 8000, (np.c_[-wave, wave] * scale + zero).astype(dtype))
    series = read(content, "1")
    assert series.rate == 8000
    assert_allclose(series.samples, wave, atol=0.01)
    with pytest.raises(ValueError, match="--column"):
        read(content)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(table, "MAX_SAMPLES", 5)
    with pytest.raises(ValueError, match="more than 5 samples"):
        read(ONE)
    monkeypatch.setattr(table, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="larger than"):
        read(ONE)
