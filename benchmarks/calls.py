"""The calls that `benchmarks.paths` times. They use only names that every release has.

As a script, it makes each call that is named on a line of its input, and prints the seconds that
it took and the peak memory so far. So any commit can serve them, in a process of its own.
"""

import functools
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


def pair(function, **options):
    x, noise = coloured(2, 8000)
    return lambda: function(x, np.roll(x, 3) + noise, **options)


def over_devices():
    mesh, rows = jax.make_mesh((jax.device_count(),), ("i",)), jax.P("i")
    mapped = jax.shard_map(jax.vmap(jaxspec.fit), mesh=mesh, in_specs=rows, out_specs=rows)
    y = jax.device_put(coloured(BATCH, N), jax.NamedSharding(mesh, rows))
    return functools.partial(jax.jit(mapped), y)


CALLS = {
    "welch loop": lambda: looped(signal.welch, BATCH),
    "eager": lambda: on_batch(jaxspec.fit),
    "jit(vmap(fit))": lambda: on_batch(jax.jit(jax.vmap(jaxspec.fit))),
    "jit(fit)": lambda: on_batch(jax.jit(jaxspec.fit)),
    "jit(vmap(grad))": lambda: on_batch(jax.jit(jax.vmap(jax.grad(log_spectrum)))),
    "shard_map": over_devices,
    "100 psd": lambda: looped(jaxspec.psd, 100),
    "100 welch": lambda: looped(signal.welch, 100),
    "128,000": lambda: long_record(128_000),
    "128,000, one NaN": lambda: long_record(128_000, 1),
    "128,000, a hole of 1,000": lambda: long_record(128_000, hole=1000),
    "a million": lambda: long_record(1_000_000),
    "a million, 10% gaps": lambda: long_record(1_000_000, 100_000),
    "12 million": lambda: long_record(12_000_000),
    "12 million, one NaN": lambda: long_record(12_000_000, 1),
    "coherence": lambda: pair(jaxspec.coherence),
    "coherence, level": lambda: pair(jaxspec.coherence, level=0.9),
    "SciPy's coherence": lambda: pair(signal.coherence),
    "ME-DI": lambda: on_batch(me_di),
    "jit(vmap(ME-DI))": lambda: on_batch(jax.jit(jax.vmap(me_di))),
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
