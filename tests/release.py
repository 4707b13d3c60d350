"""The calls whose results a release has fixed, and the public names with their signatures.

`python -m tests.release FILE` writes them for the jaxspec that it imports. A release's file is
written once, by that release's own code.
"""

import inspect
import json
import sys

import jax
import numpy as np
import optax

import jaxspec
from jaxspec import baselines, blocks, kernels, study
from jaxspec.cli import main

FREQS = np.array([0.0, 0.03, 0.077, 0.2, 0.5])
KERNELS = [kernels.DI, kernels.TC, kernels.DC, kernels.Sharp, kernels.Resonant, kernels.Boosted]
CLASSES = [jaxspec.ARModel, jaxspec.Fit, jaxspec.Status, kernels.Kernel, study.ARMA, study.Results]


def of_model(model):
    found = {name: getattr(model, name) for name in ("b", "order_used", "df", "offset", "slope")}
    found |= {"status": model.status.code, "spectrum": model.spectrum(FREQS)}
    found |= getattr(model, "hyperparameters", {})
    if isinstance(model, jaxspec.Fit):
        found |= {name: getattr(model, name) for name in ("objective", "choice", "order_limited")}
        found["band"] = model.band(FREQS)
    return found


def of_members(y):
    model = jaxspec.fit(y, kernel="di", detrend="linear")
    return of_model(model) | {
        "peaks": model.peaks(),
        "band_power": [model.band_power(0.05, 0.1), model.band_power(0.4, 0.5)],
        "reflection": model.reflection,
        "poles": np.abs(model.poles[:2]),  # the small ones rest on rounding
        "autocovariance": model.autocovariance(40),
        "whiten": model.whiten(y),
        "log_likelihood": model.log_likelihood(y),
        "forecast": model.forecast(y, 40),
    }


def of_blocks(y):
    lags, kernel = blocks.biased_lags(y, 8), kernels.TC(2.0, 0.7)
    pilot = blocks.pilot_gain(lags, len(y))
    return {
        "biased": lags,
        "burg": blocks.burg_lags(y, 8),
        "pilot": pilot,
        "objective": [
            blocks.neg_log_marginal_likelihood(lags, kernel, 90, x) for x in (None, pilot)
        ],
        "b": [blocks.solve_yule_walker(lags, kernel, 90, x) for x in (None, pilot)],
        "df": blocks.degrees_of_freedom(lags, kernel, 90),
    }


def fitted(**options):
    return lambda y: of_model(jaxspec.fit(y, **options))


def with_gaps(y):
    return np.where(np.arange(len(y)) % 70 == 69, np.nan, y)


CALLS = {
    "auto": fitted(kernel="auto"),
    "paper": fitted(kernel="tc", lags="biased", evidence="linearized", detrend=False),
    "tuple": fitted(kernel=("dc", "sharp", "resonant")),
    "kernels": lambda _: {kind.__name__: kind().matrix(3) for kind in KERNELS},
    "members": of_members,
    "biased": fitted(lags="biased"),
    "linearized": fitted(evidence="linearized", pilot_order=4),
    "optimizer": fitted(optimizer=optax.adam(0.05), order=8),
    "fixed": fitted(kernel=(kernels.DI(2.0, 0.6), kernels.TC(1.0, 0.8)), fixed=True),
    "gaps": lambda y: fitted(kernel="di", missing="gaps")(with_gaps(y)),
    "pool": lambda y: fitted(kernel="di", pool=True)([y[:90], y[90:]]),
    "complex": lambda y: fitted(kernel="di")(y + 1j * y[::-1]),
    "fit_lags": lambda y: of_model(jaxspec.fit_lags(blocks.biased_lags(y, 32), len(y))),
    "max_entropy": lambda y: of_model(baselines.max_entropy(y)),
    "burg": lambda y: of_model(baselines.max_entropy(y, lags="burg", criterion="cic")),
    "kernel_pem": lambda y: of_model(baselines.kernel_pem(y, order=20)),
    "blocks": of_blocks,
    "psd": lambda y: {"both": jaxspec.psd(y, 8.0, nfft=16, kernel="di", bins="sample")},
}


def real_numbers(x):
    x = np.asarray(x)
    return np.stack([x.real, x.imag]) if np.iscomplexobj(x) else x.astype(float)


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
    ]


def public():
    """Every public name, with its parameters if it is a function, a method or a kernel."""
    names = {}
    for module in (jaxspec, baselines, blocks, kernels, study):
        names |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for kind in CLASSES:
        members = [*dir(kind), *getattr(kind, "__dataclass_fields__", ())]
        names |= {f"{kind.__name__}.{x}": getattr(kind, x, None) for x in members if x[0] != "_"}
    results = (jaxspec.ARModel, jaxspec.Fit)  # only an estimator builds one
    return {
        name: parameters(x) if callable(x) and x not in results else None
        for name, x in names.items()
    }


def flags():
    """Each command's flags, with their choices."""
    commands = main._parser()._subparsers._group_actions[0].choices
    return {
        f"{name} {flag}": list(action.choices or ())
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    from tests.support import example

    jax.config.update("jax_enable_x64", True)
    record = example(200).round(4)
    numbers = {
        name: {key: real_numbers(x).tolist() for key, x in call(record).items()}
        for name, call in CALLS.items()
    }
    whole = {"record": {"y": record.tolist()}, "public": public(), "flags": flags(), **numbers}
    with open(sys.argv[1], "x") as file:
        rows = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in whole.items())
        file.write("{\n" + ",\n".join(rows) + "\n}\n")
