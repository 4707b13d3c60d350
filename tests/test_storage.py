"""Saving and loading."""

import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspec
from jaxspec import ARModel, kernels
from tests.support import FREQS, PAPER, X

SMALL = ARModel.from_coefficients([1.0, -0.5])
STORED = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    "make",
    [
        lambda: jaxspec.fit(X),
        lambda: jaxspec.fit(X + 99 * (np.arange(1000) == 7)),
        lambda: jaxspec.fit(X + np.sin(np.arange(1000)), lines=8),
        lambda: jaxspec.fit([X[:9] + 1j, 0 * X[:9]]),
        lambda: jaxspec.fit([X, 0 * X], order=4, kernel=kernels.DI(), fixed=True, **PAPER),
        lambda: jaxspec.baselines.max_entropy(X),
        lambda: jaxspec.fit_channels(np.resize(X, (2, 2, 600)), times=np.arange(600) / 3),
        lambda: jaxspec.baselines.kernel_pem(X[:500]),
    ],
)
def test_round_trip_is_whole(make, tmp_path):
    model = make()
    model.save(tmp_path / "model")
    loaded = jaxspec.load(tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    for got, expected in zip(jax.tree.leaves(loaded), jax.tree.leaves(model), strict=True):
        assert_array_equal(got, expected, strict=True)


@pytest.mark.parametrize("kind", ["fit", "pem", "ar"])
def test_files_of_format_1_still_open(kind):
    """These files were written once, and must never be written again."""
    model = jaxspec.load(STORED / f"format-1-{kind}.npz")
    expected = json.loads((STORED / "format-1.json").read_text())[kind]
    assert_allclose(model.spectrum([0.1, 0.3]), expected["spectrum"], rtol=1e-10)
    assert_allclose(model.df, expected["df"], rtol=1e-10)
    if kind == "fit":
        assert_allclose(model.band([0.1, 0.3]), expected["band"], rtol=1e-9)
        assert model.kernel == expected["kernel"]


@pytest.mark.parametrize("kind", ["real", "complex", "messy"])
def test_files_of_format_2_still_open(kind):
    """These files were written once, and must never be written again."""
    model = jaxspec.load(STORED / f"format-2-{kind}.npz")
    expected = json.loads((STORED / f"format-2{'-messy' * (kind == 'messy')}.json").read_text())[
        kind
    ]
    if kind == "messy":
        assert_allclose(model.fs, 1 / 86_400)
        assert list(np.flatnonzero(model.outliers)) == [20]
    assert model.kernel == "lattice"
    assert_allclose(model.spectrum(expected["freqs"]), expected["spectrum"], rtol=1e-9)
    assert_allclose(model.band(expected["freqs"]), expected["band"], rtol=1e-9)
    assert_allclose([model.df, model.lam, model.beta], expected["df, lam, beta"], rtol=1e-12)


def test_the_file_of_several_channels_still_opens():
    """This file was written once, and must never be written again."""
    model = jaxspec.load(STORED / "format-2-channels.npz")
    expected = json.loads((STORED / "format-2-channels.json").read_text())
    assert_allclose(
        model.coherence_band(expected["freqs"]), expected["band"], rtol=1e-9, atol=1e-12
    )
    assert_allclose(model.granger(expected["freqs"]), expected["granger"], rtol=1e-9, atol=1e-12)
    assert_allclose(model.log_likelihood(expected["y"]), expected["log_likelihood"], rtol=1e-9)
    assert np.argwhere(model.outliers).tolist() == expected["outliers"]


@pytest.mark.parametrize("kind", ["lattice", "channels"])
def test_files_of_format_3_still_open(kind):
    """These files were written once, and must never be written again."""
    model = jaxspec.load(STORED / f"format-3-{kind}.npz")
    expected = json.loads((STORED / "format-3.json").read_text())[kind]
    band = model.band if kind == "lattice" else model.coherence_band
    assert_allclose(np.abs(model.spectrum([0.1, 0.3])), expected["spectrum"], rtol=1e-9)
    assert_allclose(band([0.1, 0.3]), expected["band"], rtol=1e-9, atol=1e-12)
    assert "sample 20" in model.summary()


def test_the_file_of_format_4_still_opens():
    """This file was written once, and must never be written again."""
    model = jaxspec.load(STORED / "format-4-lines.npz")
    expected = json.loads((STORED / "format-4.json").read_text())
    assert_allclose(model.lines(), expected["lines"], rtol=1e-12)
    assert_allclose(model.continuum([0.01, 0.3]), expected["continuum"], rtol=1e-9)
    assert_allclose(model.band([0.01, 0.3]), expected["band"], rtol=1e-9)


def test_the_files_of_channels_with_lines_and_of_a_dense_kernel_still_open():
    """These files were written once, and must never be written again."""
    pair, dense = (jaxspec.load(STORED / f"format-4-{x}.npz") for x in ("channels", "matrix"))
    freqs, *expected = json.loads((STORED / "format-4-more.json").read_text()).values()
    assert_allclose(pair.coherence_band(freqs), expected[0]["band"], rtol=1e-7, atol=1e-9)
    assert_allclose(pair.granger(freqs), expected[0]["granger"], rtol=1e-7, atol=1e-9)
    assert_allclose(dense.band(freqs), expected[1]["band"], rtol=1e-9)
    assert_allclose(dense.log_evidence, expected[1]["log_evidence"], rtol=1e-9)


def test_the_file_of_named_channels_with_their_direct_estimate_still_opens():
    """This file was written once, and must never be written again."""
    model = jaxspec.load(STORED / "format-3-direct.npz")
    expected = json.loads((STORED / "format-3-direct.json").read_text())
    assert_allclose(model.coherence_band([0.1, 0.3]), expected["band"], rtol=1e-9, atol=1e-12)
    assert_allclose(model.phase_band([0.1, 0.3]), expected["phase_band"], rtol=1e-9, atol=1e-6)
    assert "rain and flow" in model.summary()


def test_the_file_of_uneven_times_still_opens():
    """This file was written once, and must never be written again."""
    model = jaxspec.load(STORED / "format-3-uneven.npz")
    expected = json.loads((STORED / "format-3-uneven.json").read_text())
    assert_allclose(model.band([0.1, 0.3]), expected["band"], rtol=1e-9)
    assert all(text in model.summary() for text in ("exact likelihood", "cycles per day"))


@pytest.mark.parametrize("path", sorted(STORED.glob("*.npz")), ids=lambda x: x.stem)
@pytest.mark.jax_version
def test_an_old_file_is_saved_again_whole_in_the_newest_format(path, tmp_path):
    jaxspec.load(path).save(tmp_path / "model.npz")
    with np.load(path) as old, np.load(tmp_path / "model.npz") as new:
        assert json.loads(str(new["header"]))["version"] == 4
        for name in set(old) - {"header"}:
            assert_array_equal(new[name], old[name], err_msg=name, strict=True)


def test_damage_anywhere_is_an_error_or_harmless(tmp_path):
    path = tmp_path / "model"
    SMALL.save(path)
    whole = path.read_bytes()
    flips = [whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in range(0, len(whole), 3)]
    refused = 0
    for data in [b"", b"text", whole[:-30], *flips]:
        path.write_bytes(data)
        try:
            assert_array_equal(jaxspec.load(path).b, SMALL.b)
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused > len(flips) / 2


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 5}, {}, "version 5, which is newer"),
        ({"kind": "fit"}, {}, "lacks"),
        ({}, {"offset": np.zeros(3)}, "offset has shape"),
        ({}, {"status": np.array(99)}, "status is unknown"),
        ({}, {"b": np.array([1, None])}, "allow_pickle"),
    ],
)
def test_other_files_are_refused(header, arrays, message, tmp_path):
    path = tmp_path / "model.npz"
    SMALL.save(path)
    with np.load(path) as archive:
        content = dict(archive)
    content["header"] = json.dumps(json.loads(str(content["header"])) | header)
    np.savez(path, **content | arrays)
    with pytest.raises(ValueError, match=message):
        jaxspec.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(stream, **_):
        stream.write(b"half")
        raise OSError("no space left")

    path = tmp_path / "model"
    path.write_text("old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        SMALL.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_a_draft_is_never_more_open_than_the_file_that_it_replaces(tmp_path, monkeypatch):
    (path := tmp_path / "model").touch(0o600)
    modes = []
    monkeypatch.setattr(np, "savez", lambda x, **_: modes.append(os.fstat(x.fileno()).st_mode))
    SMALL.save(path)
    assert [x & 0o777 for x in (*modes, path.stat().st_mode)] == [0o600] * 2


def test_float64_stays_whole_when_jax_is_in_float32():
    whole = jaxspec.load(STORED / "format-1-fit.npz")
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="float64"):
            model = jaxspec.load(STORED / "format-1-fit.npz")
        band = model.band(FREQS)
    assert_array_equal(model.b, whole.b, strict=True)
    assert_allclose(band, whole.band(FREQS), rtol=1e-3)
