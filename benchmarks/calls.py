"""The calls that `benchmarks.speed` times. They use only names that every release has.

As a script, it makes each call that is named on a line of its input, and prints the seconds that
it took and the peak memory so far. So any commit can serve them, in a process of its own.
"""

import functools
import inspect
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

import jaxspec

BATCH, N = 1024, 500
CONTINUUM = {"lines": 0} if "lines" in inspect.signature(jaxspec.fit).parameters else {}
FREQS = np.linspace(0, 0.5, 65)


def coloured(*shape):
    noise = np.random.default_rng(0).standard_normal(shape)
    return signal.lfilter([1], [1, -0.75, 0.5], noise)


def me_di(y):
    return jaxspec.fit(
        y, order=50, kernel="di", lags="biased", evidence="linearized", detrend=False
    )


def log_spectrum(y):
    return jnp.sum(jnp.log(jaxspec.fit(y).spectrum(FREQS)))


def on_batch(function):
    return functools.partial(function, jnp.asarray(coloured(BATCH, N)))


def looped(function, count):
    rows = coloured(count, N)
    return lambda: [function(y) for y in rows]


def long_record(samples, gaps=0, hole=0):
    y = coloured(samples)
    y[samples // 3 :][:hole] = np.nan
    y[np.random.default_rng(1).choice(samples, gaps, replace=False)] = np.nan
    return lambda: jaxspec.psd(y, missing="gaps")


def pair(function):
    x, noise = coloured(2, 8000)
    return lambda: function(x, np.roll(x, 3) + noise)


def with_gaps(count):
    rows = coloured(count, N)
    rows[np.random.default_rng(1).random(rows.shape) < 0.1] = np.nan
    return lambda: [jaxspec.psd(y, missing="gaps") for y in rows]


CALLS = {
    "a loop of welch calls": lambda: looped(signal.welch, BATCH),
    "welch on the batch": lambda: functools.partial(signal.welch, coloured(BATCH, N)),
    "fit of a batch": lambda: on_batch(jaxspec.fit),
    "jit(vmap(fit))": lambda: on_batch(jax.jit(jax.vmap(jaxspec.fit))),
    "jit(vmap(grad))": lambda: on_batch(jax.jit(jax.vmap(jax.grad(log_spectrum)))),
    "ME-DI of a batch": lambda: on_batch(me_di),
    "psd of one record": lambda: looped(jaxspec.psd, 40),
    "the same with lines=0": lambda: looped(functools.partial(jaxspec.psd, **CONTINUUM), 40),
    "welch of one record": lambda: looped(signal.welch, 40),
    "psd with 10% gaps": lambda: with_gaps(40),
    "psd of 128,000 samples": lambda: long_record(128_000),
    "welch of 128,000 samples": lambda: functools.partial(signal.welch, coloured(128_000)),
    "the same with one NaN": lambda: long_record(128_000, 1),
    "128,000 with a gap of 1,000": lambda: long_record(128_000, hole=1000),
    "psd of a million samples": lambda: long_record(1_000_000),
    "a million with 10% gaps": lambda: long_record(1_000_000, 100_000),
    "psd of 12 million samples": lambda: long_record(12_000_000),
    "welch of 12 million samples": lambda: functools.partial(signal.welch, coloured(12_000_000)),
    "12 million with one NaN": lambda: long_record(12_000_000, 1),
    "coherence of 8,000 samples": lambda: pair(jaxspec.coherence),
    "SciPy's coherence": lambda: pair(signal.coherence),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    made = functools.cache(lambda name: CALLS[name]())
    for line in sys.stdin:
        call, start = made(line.strip()), time.perf_counter()
        jax.block_until_ready(call())
        peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
        print(time.perf_counter() - start, int(peak) / 1024, flush=True)
