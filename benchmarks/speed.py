"""The time of the default, with nothing given, over that of a peer in the same run.

The two take turns, and each ratio is of medians over the rounds.
"""

import argparse
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from memspectrum import MESA
from scipy import signal

import jaxspec
from benchmarks.common import in_new_process, interleaved, machine, records, table

STARTUP = """
from time import perf_counter as now
start = now(); import jax; imported = now()
import jaxspec, numpy as np
for length in range(400, 601, 5):
    jaxspec.psd(np.random.default_rng(length).standard_normal(length))
print(now() - start, imported - start)
"""


def coloured(samples):
    noise = np.random.default_rng(0).standard_normal(samples)
    return signal.lfilter([1], [1, -0.75, 0.5], noise)


def speech(seconds=60, fs=16_000):
    """Pulses at a wandering pitch and some breath, through three formants, in syllables."""
    rng, t = np.random.default_rng(0), np.arange(seconds * fs) / fs
    y = np.diff(np.floor(np.cumsum(130 + 30 * np.sin(3 * t)) / fs), prepend=0)
    y += 0.02 * rng.standard_normal(len(t))
    for formant in (600, 1400, 2600):
        y = signal.lfilter([1], [1, -1.94 * np.cos(2 * np.pi * formant / fs), 0.94], y)
    return y * np.sin(12 * t).clip(0) + 0.1 * rng.standard_normal(len(t))


def loss(y):
    return jnp.sum(jnp.log(jaxspec.fit(y).spectrum(jnp.array([0.1, 0.3]))))


def cases(size, folder):
    """Each case's name, our call, the peer's name, and its call."""
    batch, _ = records("study", 500, size)

    def whole(name, y):
        return name, lambda: jaxspec.psd(y), "welch", lambda: signal.welch(y)

    def beside_mesa(name, y):
        return name, lambda: jaxspec.psd(y), "memspectrum", lambda: MESA().solve(y)

    name = f"fit of {size:,} records at N = 500"
    yield name, lambda: jaxspec.fit(batch), "one welch", lambda: signal.welch(batch)
    few = batch[:100]
    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    yield "value and gradient of 100", lambda: both(few), "the value", lambda: value(few)
    yield beside_mesa("psd of 131,072 samples of AR(2)", coloured(131_072))
    if folder:
        virgo, eeg = (np.load(folder / f"{x}.npy").astype(float) for x in ("virgo", "eeg64"))
        yield beside_mesa("psd of 131,072 samples of virgo", virgo.ravel())
        yield whole("psd of the 64 rows of eeg64", eeg)
    sound, name = speech(), "spectrogram of a minute at 16 kHz"
    yield name, lambda: jaxspec.spectrogram(sound), "SciPy's", lambda: signal.spectrogram(sound)
    yield whole("psd of ten million samples", long := coloured(10**7))
    yield whole("the same, over 100 dB", signal.sosfilt(signal.butter(4, 0.05, output="sos"), long))


def row(name, ours, peer, theirs):
    return name, f"{ours:.3f}", peer, f"{theirs:.3f}", f"{ours / theirs:.2f}"


def rows(size, rounds, folder):
    for name, ours, peer, theirs in cases(size, folder):
        times = interleaved({"ours": ours, "theirs": theirs}, rounds)
        yield row(name, times["ours"], peer, times["theirs"])
    ours, theirs = np.median([in_new_process(STARTUP) for _ in range(rounds)], 0)
    yield row("41 lengths, in a new process", ours, "import jax", theirs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="with virgo.npy and eeg64.npy")
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # of the cap on the order, and memspectrum's
    print(machine())
    header = ["case", "seconds", "peer", "its seconds", "ratio"]
    table(header, rows(arguments.batch, arguments.rounds, arguments.folder))
