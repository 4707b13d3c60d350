"""One program: eager, traced and padded calls agree, and a new length seldom compiles."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspec
from tests.support import AR2, FREQS, X, arma, on_cpu, python, slow

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")

T = np.arange(1000)
TONE = X + np.sin(T)
Y = np.roll(X, 2) + arma([1], [1], 1000, 1)
HOLED = np.where(np.random.default_rng(0).random(1000) < 0.1, np.nan, X)
CALLS = {
    "psd": lambda n: jaxspec.psd(X[:n], level=0.9),
    "psd of a batch": lambda n: jaxspec.psd(arma([1], AR2, (40, n)) + np.sin(T[:n])),
    "psd with short gaps": lambda n: jaxspec.psd(HOLED[:n], missing="gaps"),
    "psd with a long gap": lambda n: jaxspec.psd(
        np.where(T // 100 == 2, np.nan, X)[:n], missing="gaps"
    ),
    "psd with a glitch": lambda n: jaxspec.psd((X + 99 * (T == 9))[:n], outliers="gaps"),
    "cycles": lambda n: jaxspec.cycles(TONE[:n]),
    "cycles with gaps": lambda n: jaxspec.cycles((HOLED + np.sin(T))[:n], missing="gaps"),
    "spectrogram": lambda n: jaxspec.spectrogram(np.tile(TONE[:n], 3), nperseg=n),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_new_length_compiles_nothing(name, lowered):
    CALLS[name](1000)
    lowered.clear()
    for length in 999, 901, 800:
        CALLS[name](length)
    assert lowered == []


SHORT_CALLS = {
    "psd": lambda n: jaxspec.psd(TONE[:n])[1],
    "spectrogram": lambda n: jaxspec.spectrogram(TONE[: 20 * n - 4300], nperseg=48)[2],
    "coherence": lambda n: jaxspec.coherence(TONE[:n], (Y + np.sin(T))[:n])[1],
}


@on_cpu
@pytest.mark.parametrize("name", ["psd", slow("spectrogram"), slow("coherence")])
def test_nor_does_it_with_a_gpu_as_the_default_backend(name, lowered, monkeypatch):
    expected = SHORT_CALLS[name](245)
    lowered.clear()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    SHORT_CALLS[name](243)
    assert lowered  # the programs for a GPU have other options
    lowered.clear()
    assert_allclose(SHORT_CALLS[name](245), expected, rtol=1e-7)
    assert lowered == []


def assert_same(eager, traced):
    for ours, theirs in zip(jax.tree.leaves(eager), jax.tree.leaves(traced), strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_short_gaps_and_glitches_get_the_fit_that_jit_gives():
    y = (HOLED + 99 * np.isin(T, [9, 898]) + T / 300)[:900]
    fit = functools.partial(jaxspec.fit, missing="gaps", outliers="gaps")
    model = fit(y)
    assert_array_equal(np.flatnonzero(model.outliers), [9, 898])
    assert_same(model, jax.jit(fit)(y))


@pytest.mark.slow
def test_channels_get_the_fit_that_jit_gives():
    y, fit = np.array([X, Y])[:, :900], jax.jit(jaxspec.fit_channels)
    hit, late = 99 * (T[:900] == [[20], [23]]), [X[:900], np.roll(X, 300)[:900]]
    for record in y, y + np.sin(T[:900]), y + hit, late:
        assert_same(jaxspec.fit_channels(np.array(record)), fit(np.array(record)))


@pytest.mark.slow
def test_a_huge_record_gets_the_fit_that_jit_gives():
    y = arma([1], AR2, 2**20 + 9)
    fit = functools.partial(jaxspec.fit, order=192, missing="gaps")
    traced = jax.jit(lambda y: fit(y).b)
    for record in y, np.where(np.arange(len(y)) == 999, np.nan, y):
        assert_allclose(fit(record).b, traced(record), atol=1e-9)


def test_lax_map_takes_a_model_of_low_order():
    y, fit = arma([1], AR2, (4, 60)), functools.partial(jaxspec.fit, order=8)
    assert_allclose(jax.lax.map(fit, y, batch_size=2).spectrum(FREQS), fit(y).spectrum(FREQS))


@pytest.mark.slow
def test_the_commands_say_when_a_gpu_fails_to_start(tmp_path):
    np.save(tmp_path / "x.npy", X)
    code = f"""
import importlib.util, sys
from jaxspec.__main__ import main

class Present:
    def find_spec(self, name, *_):
        if name == "jax._src.xla_bridge":
            from jax._src import hardware_utils
            hardware_utils.has_visible_nvidia_gpu = lambda: True

sys.meta_path.insert(0, Present())
main(["psd", {str(tmp_path / "x.npy")!r}])
"""
    env = {"JAX_PLATFORMS": None, "TF_CPP_MIN_LOG_LEVEL": None, "CUDA_VISIBLE_DEVICES": ""}
    said = python("-c", code, env=env).stderr
    assert "Falling back to cpu" in said
    assert "machine feature" not in said.lower()
