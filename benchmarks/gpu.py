"""Check the default device against the CPU's float64, and time it beside two peers.

It is meant for a GPU, and needs only jaxspec's own dependencies. Its exit code counts the checks
that fail. On a CPU, try it with `--records 256 --runs 64`.
"""

import argparse
import functools
import itertools
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import linalg, signal

import jaxspec
from benchmarks.common import interleaved, machine, records, seconds, table
from jaxspec import study
from jaxspec.runtime import compiler

N, ORDER, CHECKED, LONG = 500, 50, 64, 131_072
FREQS = np.linspace(0, 0.5, 257)
FITS = {"default": jaxspec.fit, "ME-DI": study.PAPER_ESTIMATORS["ME-DI"]}
DOORS = "psd", "psd with gaps", "coherence", f"psd of {LONG:,} samples"
THREADS = ThreadPoolExecutor(16)
# Bounds on the median error, against the CPU's float64: of a spectrum in dB, or a relative one.
TOLERANCES = {"float32": 0.02, "float64": 1e-5}


def printed_formulas(y, steps=200):
    """ME-DI as the paper prints it, from a pilot of order 4, with Adam for the search."""
    lags = jnp.stack([y[k:] @ y[: N - k] for k in range(ORDER + 1)]) / N
    sigma, first = linalg.toeplitz(lags), jnp.eye(ORDER + 1, dtype=y.dtype)[0]
    pilot = jnp.sqrt(jnp.linalg.solve(sigma[:5, :5], first[:5])[0])
    lower = jnp.linalg.cholesky(sigma)
    phi = (N - ORDER) ** 0.5 * lower.T
    v = (N - ORDER) ** 0.5 / pilot * linalg.solve_triangular(lower, first, lower=True)

    def objective_and_b(x):
        prior = jnp.exp(x[0]) * jax.nn.sigmoid(x[1]) ** jnp.arange(1, ORDER + 2, dtype=y.dtype)
        factor = linalg.cho_factor(phi * prior @ phi.T + jnp.eye(ORDER + 1, dtype=y.dtype))
        weights = linalg.cho_solve(factor, v)
        return jnp.log(factor[0].diagonal()).sum() + v @ weights / 2, prior * (phi.T @ weights)

    def step(state, _):
        updates, inner = adam.update(jax.grad(objective_and_b, has_aux=True)(state[0])[0], state[1])
        return (state[0] + updates, inner), None

    adam, start = optax.adam(0.1), jnp.stack([2 * jnp.log(pilot), jnp.asarray(1.7, y.dtype)])
    b = objective_and_b(jax.lax.scan(step, (start, adam.init(start)), length=steps)[0][0])[1]
    return 1 / jnp.abs(jnp.fft.rfft(b, 2 * (len(FREQS) - 1))) ** 2


def decibels(name, y):
    return 10 * jnp.log10(FITS[name](y).spectrum(FREQS.astype(y.dtype)))


def compiled(name, gradient, y):
    function = functools.partial(decibels, name)
    mapped = jax.vmap(jax.grad(lambda y: function(y).mean()) if gradient else function)
    return jax.jit(mapped, compiler_options=dict(compiler.UNTUNED)).lower(y).compile()


def values(name, gradient, y):
    return np.asarray(compiled(name, gradient, y)(y))


def distances(name, y, truth):
    b = study.PAPER_ESTIMATORS[name](y).b
    return np.asarray(study.log_spectral_distance(np.abs(np.fft.rfft(b, 8192)) ** -2, truth))


def front_door(name, shorter=0):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((2, LONG + 1))
    x, y = (noise[:, 1:] + 0.5 * noise[:, :-1])[:, : (LONG if name == DOORS[-1] else N) - shorter]
    if name == "coherence":
        return functools.partial(jaxspec.coherence, x, x + y)
    if name == "psd with gaps":
        holed = np.where(rng.random(len(x)) < 0.1, np.nan, x)
        return functools.partial(jaxspec.psd, holed, missing="gaps")
    return functools.partial(jaxspec.psd, x)


def curve(name):
    return front_door(name)()[1]


def warm_time(name):
    return interleaved({name: front_door(name)}, 5)[name]


def without_gpu():
    jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore", RuntimeWarning)


def cpu_process():
    """JAX runs there as it would on a machine with no GPU."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), without_gpu)


def apart(found, expected, relative=False):
    """The median and the largest, over the records, of the RMS difference."""
    found, expected = np.atleast_2d(found, expected)
    errors = np.sqrt(np.mean((found - expected) ** 2, -1))
    errors /= np.sqrt(np.mean(expected**2, -1)) if relative else 1
    return np.median(errors), errors.max()


class Report:
    """Each row is printed as it comes, so that a run that is cut short loses nothing."""

    def __init__(self):
        self.checks, self.times, self.start = [], [], time.monotonic()

    def check(self, name, errors, tolerance):
        verdict = "ok" if errors[0] <= tolerance and np.isfinite(errors[1]) else "FAILED"
        self.add(self.checks, name, *(f"{x:.2g}" for x in (*errors, tolerance)), verdict)

    def time(self, name, value, unit=""):
        self.add(self.times, name, f"{value:.3g} {unit}".strip())

    def each(self, name, call, count):
        """The median of three calls, per record."""
        took = np.median([seconds(call) for _ in range(3)])
        self.time(name, 1e6 * took / count, "µs a record")
        return took

    def add(self, rows, *row):
        rows.append(row)
        print(f"[{time.monotonic() - self.start:3.0f} s]", *row, sep="  ", flush=True)


def studies(report, batch, runs):
    """It comes first, so that it compiles with nothing else at work."""
    run = functools.partial(study.run, "study", study.PAPER_ESTIMATORS, progress=False)
    found = {}
    for dtype in TOLERANCES:
        start = time.monotonic()
        found[dtype] = results = run(runs=runs, dtype=dtype)
        label = f"the paper's study, {runs:,} runs, {dtype}, with compiling"
        report.time(label, time.monotonic() - start, "s")
        failed = np.mean([x.failed for x in results.values()])
        report.check(f"the study, {dtype}: the share of fits that fail", (failed, failed), 1e-3)
    given, cpu = records("study", N, min(runs, CHECKED), 0, 4097), cpu_process()
    expected = {name: cpu.submit(distances, name, *given) for name in study.PAPER_ESTIMATORS}
    yield expected.values()
    for (dtype, tolerance), name in itertools.product(TOLERANCES.items(), expected):
        errors = apart(
            found[dtype][name].distance[:CHECKED, None], expected[name].result()[:, None]
        )
        report.check(f"the study's {name}, {dtype}", errors, tolerance)


def fits(report, batch, runs):
    cases = list(itertools.product(FITS, (True, False)))
    cpus = {x: cpu_process() for x in cases}
    expected = {x: cpus[x].submit(values, *x, batch[:CHECKED]) for x in cases}
    given = {dtype: jax.device_put(batch.astype(dtype)) for dtype in TOLERANCES}
    programs = {(*x, y): THREADS.submit(compiled, *x, given[y]) for x in cases for y in given}
    yield [*expected.values(), *programs.values()]
    white = jax.device_put(np.random.default_rng(0).standard_normal(batch.shape, "float32"))
    call = functools.partial(programs["default", False, "float32"].result(), white)
    report.each("default, float32, on white noise", call, len(white))
    times = {}
    for dtype, gradient, name in itertools.product(TOLERANCES, (False, True), FITS):
        call = functools.partial(programs[name, gradient, dtype].result(), given[dtype])
        label = f"{name}, {dtype}" + ", gradient" * gradient
        first, second = call(), call()
        errors = apart(first[:CHECKED], expected[name, gradient].result(), gradient)
        report.check(label, errors, TOLERANCES[dtype])
        changed = float(jnp.mean(first != second))
        report.check(f"{label}: the share that differs in a rerun", (changed, changed), 0)
        times[name, gradient, dtype] = report.each(label, call, len(batch))
    for name in FITS:
        single = times[name, False, "float32"]
        report.time(f"{name}: a gradient, over its value", times[name, True, "float32"] / single)
        report.time(f"{name}: float64, over float32", times[name, False, "float64"] / single)


def millions(report, batch, runs):
    """Sixteen copies of the batch in one call, with the check of each record."""
    y = jnp.tile(jax.device_put(batch.astype("float32")), (16, 1))
    calls = FITS | {"lines=0": functools.partial(jaxspec.fit, lines=0)}
    yield [THREADS.submit(lambda: [bool(fit(y).ok[0]) for fit in calls.values()])]
    for name, fit in calls.items():
        took = seconds(functools.partial(fit, y))
        report.time(f"{name}, float32: `fit` of {len(y):,} records", took, "s")


def front_doors(report, batch, runs):
    cpus = {name: cpu_process() for name in DOORS}
    expected = {name: cpus[name].submit(curve, name) for name in DOORS}
    found = {name: THREADS.submit(curve, name) for name in DOORS}
    yield [*expected.values(), *found.values()]
    for name in DOORS:
        errors = apart(found[name].result(), expected[name].result(), True)
        report.check(name, errors, TOLERANCES["float64"])
        report.time(f"{name}, at a new length", 1e3 * seconds(front_door(name, 1)), "ms")
        ratio = warm_time(name) / cpus[name].submit(warm_time, name).result()
        report.time(f"{name}, over the CPU", ratio)


def peers(report, batch, runs):
    y = jax.device_put(batch.astype("float32"))
    calls = {
        "jax.scipy.signal.welch": (jax.jit(lambda y: signal.welch(y)[1]), y),
        "the printed formulas with Adam": (jax.jit(jax.vmap(printed_formulas)), y[::8]),
    }
    yield [THREADS.submit(*call) for call in calls.values()]
    for name, (function, x) in calls.items():
        report.each(f"{name}, float32", functools.partial(function, x), len(x))


def main():
    """Each part yields what it has to wait for. So all compile at once, and are timed in peace."""
    parts = {x.__name__: x for x in (studies, fits, front_doors, millions, peers)}
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--records", type=int, default=65_536, help="in the timed batch")
    parser.add_argument("--runs", type=int, default=100_000, help="of the study")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options, report = parser.parse_args(), Report()
    warnings.simplefilter("ignore", RuntimeWarning)
    print(machine(), flush=True)
    batch = records("study", N, options.records, grid=2)[0]
    started = [parts[name](report, batch, options.runs) for name in options.only]
    for job in [job for part in started for job in next(part)]:
        job.result()
    for part in started:
        next(part, None)
    table(["check", "median error", "largest", "bound", ""], report.checks)
    table(["time", ""], report.times)
    sys.exit(sum(row[-1] != "ok" for row in report.checks))


if __name__ == "__main__":
    main()
