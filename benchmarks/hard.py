"""Records that strain an AR fit: the default must be ok on nearly all, and right where it is ok."""

import argparse

import numpy as np

import jaxspec
from benchmarks.common import machine, table
from tests.hard import KINDS, exact_variance, hard_records

LENGTHS = (30, 100, 500, 2000)


def report(count, seed, dtype):
    rows, totals = [], np.zeros(3, int)
    for kind in KINDS:
        found, worst = np.zeros(3, int), 0.0
        for samples in LENGTHS:
            y = hard_records(kind, -(-count // len(KINDS) // len(LENGTHS)), samples, seed, dtype)
            model = jaxspec.fit(y)
            ok = np.asarray(model.ok)
            error = np.abs(exact_variance(np.asarray(model.b)[ok]) / y[ok].var(1, float) - 1)
            found += len(y), np.sum(~ok), np.sum(~(error < 0.1))
            worst = max(worst, np.max(error, initial=0))
        totals += found
        rows.append([kind, *found, f"{worst:.2%}"])
    table(["kind", "records", "not ok", "ok but wrong", "worst variance error"], rows)
    print(
        f"\n{1 - totals[1] / totals[0]:.2%} of {totals[0]:,} are ok; {totals[2]} are ok but wrong."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    arguments = parser.parse_args()
    print(machine())
    report(arguments.records, arguments.seed, arguments.dtype)
