"""The commands."""

import csv
import io
import os
import re
import select
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import wavfile

import jaxspec
from tests.support import X, decibels_apart, main, python

PNG = b"\x89PNG"
TEXT = "".join(f"{x}\n" for x in X)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("x.csv").write_text("x\n" + TEXT)


def numbers(text):
    return np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1, unpack=True)


def test_demo(capsys):
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    assert 10 < float(re.search(r"main period +(\S+) years", out)[1]) < 11.5
    assert 10 < float(re.search(r"by Welch +(\S+) years", out)[1]) < 12
    assert Path("sunspots.png").read_bytes().startswith(PNG)


def test_psd_prints_the_spectrum_and_its_band(capsys):
    assert main(["psd", "x.csv", "--fs", "10", "--nfft", "64", "--level", "0.8"]) == 0
    out, err = capsys.readouterr()
    f, density, *band = numbers(out)
    assert out.startswith("frequency,psd (x),low,high\n")
    assert_allclose([f, density, *band], jaxspec.psd(X, 10, nfft=64, level=0.8))
    assert "1000 samples" in err
    assert "resonance" in err


def test_cycles_prints_a_table_and_saves_its_columns(capsys):
    y = X + np.sin(2.5 * np.arange(len(X)))
    np.savetxt("y.csv", y)
    flags = ["--fs", "10", "--false-alarm", "0.05", "--output", "out.csv", "--plot", "out.png"]
    assert main(["cycles", "y.csv", *flags]) == 0
    found, saved = jaxspec.cycles(y, 10, 0.05), Path("out.csv").read_text()
    assert capsys.readouterr().out == f"{found}\n"
    assert saved.startswith(",".join(found.columns))
    assert_allclose(numbers(saved), list(found.columns.values()))
    assert Path("out.png").read_bytes().startswith(PNG)
    assert main(["cycles", "y.csv", "--fmax", "2"]) == 1
    assert "--fmax must lie" in capsys.readouterr().err


def test_psd_estimates_across_empty_cells(capsys):
    y = np.where(np.arange(1000) == 400, np.nan, X)
    Path("gap.csv").write_text(
        "t,y\n" + "".join(f"{t},{x}\n" for t, x in enumerate(y)).replace("nan", "")
    )
    assert main(["psd", "gap.csv"]) == 0
    out, err = capsys.readouterr()
    assert_allclose(numbers(out)[1], jaxspec.psd(y, missing="gaps")[1])
    assert "1 missing" in err


def test_psd_warns_of_a_glitch_and_can_fit_across_it(capsys):
    np.save("glitch.npy", X + 300 * (np.arange(1000) == 400))
    with warnings.catch_warnings(action="always"):
        assert main(["psd", "glitch.npy"]) == 0
        assert re.search(r"dominate.*sample 400;.*--outliers", capsys.readouterr().err)
        assert main(["psd", "glitch.npy", "--outliers"]) == 0
    out, err = capsys.readouterr()
    assert "fitted across sample 400" in err
    assert decibels_apart(numbers(out)[1], jaxspec.psd(X)[1]) < 0.2


def test_psd_takes_the_rate_of_a_wav(capsys):
    wavfile.write("x.wav", 8000, (3000 * X).astype(np.int16))
    assert main(["psd", "x.wav"]) == 0
    f, density, *_ = numbers(capsys.readouterr().out)
    assert abs(f[density.argmax()] - 0.155 * 8000) < 80


def test_the_time_column_gives_the_rate_and_the_gaps(capsys):
    kept, y = np.delete(np.arange(1000), [400, 401]), np.where(np.arange(1000) == 9, -1e30, X)
    np.savetxt("t.csv", np.c_[kept / 1200, y[kept]], delimiter=",", header="Time (s),v")
    assert main(["psd", "t.csv", "--time", "0", "--fill", "-1e30", "--plot", "t.svg", "--log"]) == 0
    out, err = capsys.readouterr()
    gappy = np.where(y < -1e9, np.nan, y)[kept]
    assert_allclose(numbers(out)[:2], jaxspec.psd(gappy, times=kept / 1200, missing="gaps"))
    assert "1000 samples, 3 missing, fs = 1200\n" in err
    assert all(text in Path("t.svg").read_text() for text in ("frequency (Hz)", "10^{2}"))
    np.savetxt("t.csv", np.c_[np.arange(1000) / 1200, X], delimiter=",", header="t,v")
    assert main(["psd", "t.csv"]) == 0
    assert "fs = 1; --time t would take the rate" in capsys.readouterr().err


def test_uneven_dates_with_errors_and_a_unit(capsys):
    rng = np.random.default_rng(0)
    days, errors = rng.exponential(1, 200).cumsum(), rng.uniform(0.2, 0.4, 200)
    dates = np.datetime64("2020-01-01T00:00:00") + (86_400 * days).astype(int).astype("m8[s]")
    y = np.sin(2 * np.pi * 3.3 * days) + errors * X[:200]
    rows = (f"{a},{b},{c}\n" for a, b, c in zip(dates, y, errors, strict=True))
    Path("t.csv").write_text("date,mag,err\n" + "".join(rows))
    flags = ["t.csv", "--time", "date", "--errors", "err", "--unit", "day"]
    assert main(["psd", *flags, "--plot", "t.svg"]) == 0
    out, err = capsys.readouterr()
    assert_allclose(numbers(out)[:2], jaxspec.psd(y, times=dates, errors=errors, unit="day"))
    assert "exact likelihood" in err and "(cycles per day)" in Path("t.svg").read_text()
    assert main(["cycles", *flags, "--fmax", "5"]) == 0
    assert re.search(r"\(per day\).*\n3\.(30|29)", capsys.readouterr().out)
    assert main(["psd", "x.csv", "--unit", "day"]) == 1
    assert "--unit needs --time" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc and /dev/full")
def test_a_bad_destination_is_named(capsys):
    assert main(["psd", "absent.csv", "--output", "/proc/out.csv"]) == 1
    assert "error: /proc/out.csv" in capsys.readouterr().err  # before the input is opened
    assert main(["psd", "x.csv", "--output", "/dev/full"]) == 1
    assert "error: /dev/full: No space left" in capsys.readouterr().err


def test_the_flags_are_parsed_before_jax_is_imported():
    code = "import sys, jaxspec.cli.main as m; m.arguments.parser(); "
    assert python("-c", code + "print({'jax', 'numpy'} & {*sys.modules})").stdout == "set()\n"


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_long_fit_shows_progress_and_stops_on_ctrl_c(tmp_path):
    np.save("long.npy", np.random.default_rng(0).standard_normal(300_000))
    Path("old.csv").write_text("old")
    ours, theirs = os.openpty()
    start = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); import runpy; "
    command = [sys.executable, "-c", start + "runpy.run_module('jaxspec', run_name='__main__')"]
    command += ["psd", "long.npy", "--order", "65536", "--output", "old.csv"]
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with (
        subprocess.Popen(command, stderr=theirs, env=env) as process,
        open(ours, "rb", 0) as screen,
    ):
        os.close(theirs)
        shown, wanted = b"", b"fitting 300,000 samples [00:0"
        while wanted not in shown and select.select([screen], [], [], 60)[0]:
            shown += screen.read(999)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    assert wanted in shown
    assert Path("old.csv").read_text() == "old"
    assert not list(Path().glob(".*.part"))


def test_names_stay_text(capsys):
    name = r"=1+1;@x $\nonsense{$"
    Path("odd.csv").write_text(f'"{name}"\n{TEXT}')
    assert main(["psd", "odd.csv", "--output", "out.csv", "--plot", "out.svg"]) == 0
    header = next(csv.reader(Path("out.csv").read_text().splitlines()))
    assert not any(part[0] in "=+-@" for cell in header for part in cell.split(";"))
    assert name in Path("out.svg").read_text()
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv: No such file"),
        (["."], "Is a directory"),
        (["flat.csv"], "constant"),
        (["x.csv", "--column", "y"], "no column 'y'"),
        (["x.csv", "--order", "5000", "--kernel", "di"], "at most 4096"),
        (["x.csv", "--order", "70000"], "at most 65536"),
        (["x.csv", "--order", "1000"], "record of 1000 samples"),
        (["x.csv", "--fs", "nan"], "--fs must be positive"),
        (["x.csv", "--level", "90"], "--level must be between"),
        (["x.csv", "--encoding", "hex"], "not a known text encoding"),
        (["x.csv", "--plot", "x.doc"], "end its name in .png"),
        (["x.csv", "--plot", "no/x.png"], "folder does not exist"),
        (["old.csv"], "would overwrite the input"),
    ],
)
def test_a_user_error_is_a_message_and_damages_nothing(arguments, message, capsys):
    Path("old.csv").write_text("old")
    Path("flat.csv").write_text("1\n" * 1000)
    assert main(["psd", *arguments, "--output", "old.csv"]) == 1
    assert message in capsys.readouterr().err
    assert Path("old.csv").read_text() == "old"


@pytest.mark.parametrize("writable", [True, False])
@pytest.mark.slow
@pytest.mark.jax_version
def test_standard_input_with_and_without_a_cache(writable, tmp_path):
    home = tmp_path / ("cache" if writable else "x.csv/cache")
    command = ["-m", "jaxspec", "psd", "-", "--order", "4", "--kernel", "di"]
    for _ in range(1 + writable):
        env = {"XDG_CACHE_HOME": str(home), "JAX_COMPILATION_CACHE_DIR": None}
        done = python(*command, input=TEXT, env=env)
        assert done.stderr.startswith("standard input: 1000 samples"), done.stderr
        assert abs(np.trapezoid(*numbers(done.stdout)[1::-1]) / X.var() - 1) < 0.05
    assert any(home.glob("jaxspec/*/*-atime")) == writable  # JAX keeps those to limit the size


@pytest.mark.slow
def test_study(capsys):
    assert main(["study", "--runs", "12", "--output", "out"]) == 0
    out, progress = capsys.readouterr()
    assert "prediction-error method" in out
    assert 'fitting records of "study-0.995"' in progress
    rows = list(csv.DictReader(Path("out/runs.csv").read_text().splitlines()))
    assert len(rows) == 3 * 5 * 12
    assert {row["status"] for row in rows if row["estimator"].startswith("ME")} == {"OK"}
    errors = [
        float(r["error"]) for r in rows if (r["process"], r["estimator"]) == ("study", "ME-DI")
    ]
    assert f"{np.median(errors):.3f} (" in out
    assert "10.81" in out
    assert [path.read_bytes()[:4] for path in Path("out").glob("*.png")] == [PNG] * 4
