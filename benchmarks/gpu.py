"""Check the default device against the CPU's float64, and time it beside two peers.

It is meant for a GPU, and needs only jaxspec's own dependencies. Its exit code counts the checks
that fail. On a CPU, try it with `--records 256 --runs 64`.
"""

import argparse
import functools
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import linalg, signal

import jaxspec
from benchmarks.common import interleaved, machine, records, seconds, table
from jaxspec import study

N, ORDER, CHECKED, LONG = 500, 50, 64, 131_072
FREQS = np.linspace(0, 0.5, 257)
FITS = {"default": jaxspec.fit, "ME-DI": study.PAPER_ESTIMATORS["ME-DI"]}
# Bounds on the median error, against the CPU's float64: of a spectrum in dB, or a relative one.
TOLERANCES = {"float64": 1e-5, "float32": 0.02}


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


@functools.cache
def compiled(name, gradient):
    function = functools.partial(decibels, name)
    return jax.jit(jax.vmap(jax.grad(lambda y: function(y).mean()) if gradient else function))


def on_cpu(function, *arguments):
    with jax.default_device(jax.devices("cpu")[0]):
        return jax.device_get(function(*arguments))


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

    def add(self, rows, *row):
        rows.append(row)
        print(f"[{time.monotonic() - self.start:3.0f} s]", *row, sep="  ", flush=True)


def fits(report, batch):
    for name in FITS:
        reference = {x: on_cpu(compiled(name, x), batch[:CHECKED]) for x in (False, True)}
        times = {}
        for dtype, tolerance in TOLERANCES.items():
            y = jax.device_put(batch.astype(dtype))
            for gradient in (False, True):
                call = functools.partial(compiled(name, gradient), y)
                label = f"{name}, {dtype}" + ", gradient" * gradient
                first, second = (np.asarray(call()) for _ in range(2))
                report.check(
                    label, apart(first[:CHECKED], reference[gradient], gradient), tolerance
                )
                changed = np.mean((first != second) & ~np.isnan(first))
                report.check(f"{label}: the share that differs in a rerun", (changed, changed), 0)
                times[dtype, gradient] = interleaved({label: call}, 3)[label]
                report.time(label, 1e6 * times[dtype, gradient] / len(y), "µs a record")
        single = times["float32", False]
        report.time(f"{name}: a gradient, over its value", times["float32", True] / single)
        report.time(f"{name}: float64, over float32", times["float64", False] / single)


def peers(report, batch):
    y = jax.device_put(batch.astype("float32"))
    welch, printed = jax.jit(lambda y: signal.welch(y)[1]), jax.jit(jax.vmap(printed_formulas))
    for name, function, x in [
        ("jax.scipy.signal.welch", welch, y),
        ("the printed formulas with Adam", printed, y[: max(len(y) // 16, 1)]),
    ]:
        took = interleaved({name: functools.partial(function, x)}, 3)[name]
        report.time(f"{name}, float32", 1e6 * took / len(x), "µs a record")


def front_doors(report, batch):
    holed = np.where(np.random.default_rng(0).random(N) < 0.1, np.nan, batch[0])
    long = np.random.default_rng(0).standard_normal(LONG + 1)
    long = long[1:] + 0.5 * long[:-1]
    calls = {
        "psd": lambda n: jaxspec.psd(batch[0, :n])[1],
        "psd with gaps": lambda n: jaxspec.psd(holed[:n], missing="gaps")[1],
        "coherence": lambda n: jaxspec.coherence(batch[0, :n], (batch[0] + batch[1])[:n])[1],
        f"psd of {LONG:,} samples": lambda n: jaxspec.psd(long[: LONG - N + n])[1],
    }
    for name, call in calls.items():
        report.check(name, apart(call(N), on_cpu(call, N), True), TOLERANCES["float64"])
        report.time(f"{name}, at a new length", seconds(functools.partial(call, N - 1)), "s")
        both = {"here": functools.partial(call, N), "cpu": functools.partial(on_cpu, call, N)}
        times = interleaved(both, 3)
        report.time(f"{name}, over the CPU", times["here"] / times["cpu"])


def studies(report, runs):
    run = functools.partial(study.run, "study", study.PAPER_ESTIMATORS, progress=False)
    errors = {}
    for dtype in TOLERANCES:
        start = time.monotonic()
        results = run(runs=runs, dtype=dtype)
        report.time(
            f"a study of {runs:,} runs, {dtype}, with compiling", time.monotonic() - start, "s"
        )
        report.time("its failed fits", sum(x.failed.sum() for x in results.values()))
        errors[dtype] = {name: x.distance[:CHECKED, None] for name, x in results.items()}
    y, truth = on_cpu(records, "study", N, min(runs, CHECKED), 0, 4097)
    for name, estimator in study.PAPER_ESTIMATORS.items():
        b = on_cpu(lambda fit=estimator: fit(y).b)
        distance = study.log_spectral_distance(np.abs(np.fft.rfft(b, 8192)) ** -2, truth)
        for dtype, tolerance in TOLERANCES.items():
            found = apart(errors[dtype][name], np.asarray(distance)[:, None])
            report.check(f"the study's {name}, {dtype}", found, tolerance)


def main():
    parts = {x.__name__: x for x in (fits, studies, front_doors, peers)}
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--records", type=int, default=65_536, help="in the timed batch")
    parser.add_argument("--runs", type=int, default=100_000, help="of the study")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options, report = parser.parse_args(), Report()
    warnings.simplefilter("ignore", RuntimeWarning)
    print(machine(), flush=True)
    batch = records("study", N, options.records, grid=2)[0]
    for name in options.only:
        parts[name](report, options.runs if name == "studies" else batch)
    table(["check", "median error", "largest", "bound", ""], report.checks)
    table(["time", ""], report.times)
    sys.exit(sum(row[-1] != "ok" for row in report.checks))


if __name__ == "__main__":
    main()
