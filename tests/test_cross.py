"""`csd` and `coherence` beside SciPy's, and the command."""

import functools
import io
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxspec
from tests.support import AR2, arma, main

T, (NOISE, OTHER) = np.arange(600), arma([1], [1], (2, 600), 5)
X = arma([1], AR2, 600)
Y = signal.lfilter([0, 0, 1, -0.5], [1], X) + NOISE
ROWS = np.array([Y, OTHER, X + OTHER])


@pytest.mark.parametrize(
    ("x", "y", "arguments", "options"),
    [
        (X, Y, (50.0,), {"nperseg": 64}),
        (X, Y, (2, "hann", 33, 5, 45, "constant"), {}),
        (X, ROWS, (), {"nperseg": 32}),
        (X[:, None], ROWS.T, (), {"nperseg": 32, "axis": 0}),
        (X[None, None], ROWS[:, None], (), {"nperseg": 32, "axis": -1}),
        (X, np.append(Y, OTHER[:9]), (), {"window": np.hanning(40)}),
    ],
)
@pytest.mark.parametrize("name", ["csd", "coherence"])
def test_scipys_calls_give_scipys_grids_and_shapes(name, x, y, arguments, options):
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = (getattr(m, name)(x, y, *arguments, **options) for m in (jaxspec, signal))
    assert_allclose(ours[0], theirs[0])
    assert (ours[1].shape, ours[1].dtype) == (theirs[1].shape, theirs[1].dtype)


def test_the_sign_and_the_scale_are_scipys():
    x = arma([1], AR2, 100_000)
    y = signal.lfilter([0, 0, 1, -0.5], [1], x) + arma([1], [1], len(x), 1)
    for onesided in (True, False):
        options = {"fs": 20, "nperseg": 64, "detrend": False, "return_onesided": onesided}
        theirs = signal.csd(x, y, **options)[1]
        ours = jaxspec.csd(x, y, order=8, **options)[1]
        assert_allclose(ours, theirs, atol=0.05 * np.abs(theirs).max())
    theirs = signal.coherence(x, y, nperseg=64, detrend=False)[1]
    assert_allclose(
        jaxspec.coherence(x, y, nperseg=64, order=8, detrend=False)[1], theirs, atol=0.04
    )


@pytest.mark.parametrize("nfft", [None, 16, 45])
def test_bins_hold_a_narrow_line_and_its_coherence(nfft):
    x, y = np.sin(0.7 * T) + 1e-3 * NOISE, 3 * np.sin(0.7 * T - 1) + 1e-3 * OTHER
    f, cross = jaxspec.csd(x, y, 5, nfft=nfft)
    assert_allclose(cross.sum() * f[1], 1.5 * np.exp(-1j), rtol=0.02)
    assert jaxspec.coherence(x, y, 5, nfft=nfft)[1][np.argmax(np.abs(cross))] > 0.999


def test_a_channel_with_itself_and_the_grid_of_psd():
    (f, own), (grid, density) = jaxspec.csd(X, X), jaxspec.psd(X)
    assert_allclose(f, grid)
    assert_allclose(own.sum() * f[1], X.var(), rtol=1e-6)
    assert_allclose(own, density, rtol=0.2)
    assert_allclose(jaxspec.coherence(X, 2 * X)[1], 1)


def test_samples_and_bands_are_the_models():
    model = jaxspec.fit_channels([X, Y])
    f, cross = jaxspec.csd(X, Y, nfft=20, bins="sample", return_onesided=False)
    assert_allclose(cross, model.spectrum(f)[:, 1, 0])
    f, *curves = jaxspec.coherence(X, Y, nfft=20, bins="sample", level=0.8)
    assert_allclose(
        curves, np.array([model.coherence(f), *model.coherence_band(f, 0.8)])[..., 0, 1]
    )


def test_a_delay_loses_no_coherence_in_wide_bins():
    assert_allclose(
        jaxspec.coherence(OTHER, np.roll(OTHER, 20) + 0.3 * NOISE, nfft=8)[1], 0.92, 0.05
    )


def test_trouble_is_named():
    with pytest.warns(RuntimeWarning, match="row 1 .NaN.*constant"):
        found = jaxspec.coherence(X, ROWS * [[1], [0], [1]])[1]
    assert list(np.isnan(found).any(1)) == [False, True, False]
    with pytest.warns(UserWarning, match="longer is cut short"):
        jaxspec.csd(X, np.append(Y, 1))
    for y, options, message in [
        (0 * Y, {}, "in y, the record is constant"),
        (np.where(T == 9, np.nan, Y), {}, "y has a gap .* index 9"),
        (Y + 1j, {}, "y must be real"),
        (Y[:3], {}, "y is too short"),
        (Y, {"kernel": "di"}, "unexpected argument 'kernel'"),
        (Y, {"scaling": "spectrum"}, "scaling must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jaxspec.csd(X, y, **options)
    with pytest.raises(ValueError, match="cannot be broadcast"):
        jaxspec.csd(ROWS, ROWS[:2])


def test_every_front_door_warns_of_a_glitch(tmp_path, capsys):
    spike = 999 * (T == 400)
    for function in jaxspec.csd, jaxspec.coherence:
        with pytest.warns(RuntimeWarning, match=r"dominate.* y \(sample 400\);") as caught:
            function(X, Y - spike)
        assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match=r"x \(sample 400\), y \(sample 400\)"):
        jaxspec.coherence(NOISE + spike, OTHER + spike)
    with pytest.warns(UserWarning, match=r"fitted across: y \(sample 400\)"):
        assert jaxspec.coherence(X, Y - spike, outliers="gaps")[1].mean() > 0.4
    with pytest.warns(RuntimeWarning, match=r"dominate.* window 1 \(sample 176\);"):
        jaxspec.spectrogram(Y - spike)
    np.savetxt(path := tmp_path / "two.csv", np.c_[X, Y - spike], header="in out", comments="")
    with warnings.catch_warnings(action="always"):
        assert main(["coherence", str(path), "--nfft", "8"]) == 0
    assert "'out' (sample 400)" in capsys.readouterr().err


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("two.csv", np.c_[T, X, Y], delimiter=",", header="time,in,$out_", comments="")
    assert main(["coherence", "two.csv", "--fs", "4", "--nfft", "32", "--plot", "a.png"]) == 0
    out, err = capsys.readouterr()
    f, *curves, phase, there, back = np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1).T
    assert out.startswith("frequency,coherence,low,high,phase,influence (in on $out_),")
    assert_allclose([f, *curves], jaxspec.coherence(X, Y, 4, nfft=32, level=0.9))
    assert_allclose(np.exp(1j * phase), np.sign(jaxspec.csd(X, Y, nfft=32)[1]))
    assert there.mean() > 0.5 > 0.02 > back.mean()
    assert "columns 'in' and '$out_': 600 samples" in err
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")

    np.save("three.npy", np.c_[Y, 0 * T, X])
    assert main(["coherence", "three.npy", "--columns", "2", "0", "--output", "b.csv"]) == 0
    assert_allclose(
        np.loadtxt("b.csv", delimiter=",", skiprows=1)[:, 1], jaxspec.coherence(X, Y)[1]
    )
    for flags, message in [
        ((), "with --columns"),
        (("--columns", "0", "1"), "in 'y', the record is"),
    ]:
        assert main(["coherence", "three.npy", *flags]) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "x"),
    [
        (jaxspec.csd, X),
        (functools.partial(jaxspec.coherence, level=0.9), X),
        (functools.partial(jaxspec.coherence, missing="gaps"), np.where(T % 99, X, np.nan)),
        (jaxspec.transfer, X),
    ],
    ids=["csd", "coherence", "coherence with gaps", "transfer"],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_new_length_compiles_nothing(call, x, lowered):
    call(x, Y)
    lowered.clear()
    for length in 599, 551, 520:
        call(x[:length], Y[:length])
    assert lowered == []
