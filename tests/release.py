"""What a release has fixed: names, signatures, flags, numbers, and the types of its results.

`python -m tests.release FILE` writes them for the jaxspec that it imports. A release's file is
written once, by that release's own code.
"""

import inspect
import json
import sys

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxspec
from jaxspec import baselines, blocks, kernels, study
from jaxspec.cli import main

FREQS = np.array([0.0, 0.03, 0.077, 0.2, 0.5])
KERNELS = [kernels.DI, kernels.TC, kernels.DC, kernels.Sharp, kernels.Resonant, kernels.Boosted]
CLASSES = [jaxspec.ARModel, jaxspec.Fit, jaxspec.Status, kernels.Kernel, study.ARMA, study.Results]
CLASSES += [jaxspec.ChannelFit, study.Scores]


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


def of_lattice_blocks(y):
    k = blocks.burg_reflection(y, 60)
    return {"k": k, "shrunk": blocks.shrink_reflection(k, len(y)), "up": blocks.step_up(k)}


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
    "lattice blocks": of_lattice_blocks,
    "psd": lambda y: {"both": jaxspec.psd(y, 8.0, nfft=16, kernel="di", bins="sample")},
}


def member_names(kind):
    return sorted(
        x for x in {*dir(kind), *getattr(kind, "__dataclass_fields__", ())} if x[0] != "_"
    )


def every_member(model, y):
    """The value of each attribute, and the result of one call of each method but `save`."""
    key, several = jax.random.key(0), isinstance(model, jaxspec.ChannelFit)
    arguments = {
        "autocovariance": [5],
        "band_power": [0.1, 0.2],
        "forecast": [y, 3],
        "from_coefficients": [model.b],
        "impulse_response": [5],
        "log_likelihood": [y],
        "peaks": [],
        "plot": [Figure() if several else Figure().subplots()],
        "sample_spectra": [key, FREQS, 2],
        "simulate": [key, 7],
        "summary": [],
        "whiten": [y],
    }
    skipped = {"save", *(("peaks", "plot") if model.shape else ())}
    found = {
        name: getattr(model, name) for name in member_names(type(model)) if name not in skipped
    }
    found = {
        name: x(*arguments.get(name, [FREQS])) if callable(x) else x for name, x in found.items()
    }
    if "peaks" in found:  # their number depends on the estimate
        found["peaks"] = type(found["peaks"])(*(np.resize(x, 1) for x in found["peaks"]))
    return found


def default_fit(y):
    return every_member(jaxspec.fit(y), y)


def in_float32(function):
    def call(y):
        with jax.enable_x64(False):
            return function(y)

    return call


def messy_fit(y):
    model = jaxspec.fit(with_gaps(y), missing="gaps", outliers="gaps", times=np.arange(len(y)) / 4)
    return {name: getattr(model, name) for name in ("b", "outliers", "fs", "order_used", "offset")}


def of_channels(y):
    pair = np.stack([y, np.roll(y, 2) + y[::-1]])
    return every_member(jaxspec.fit_channels(pair, outliers="gaps"), pair)


def of_scipys_names(y):
    other = np.roll(y, 2) + y[::-1]
    return {
        "psd": jaxspec.psd(y),
        "psd with a band": jaxspec.psd(np.c_[y, other], nperseg=32, axis=0, level=0.9),
        "spectrogram": jaxspec.spectrogram(y, nperseg=100),
        "csd": jaxspec.csd(y, other),
        "coherence": jaxspec.coherence(y, other, level=0.9),
    }


def of_study(_):
    process = study.ARMA([1.0, 0.5], [1.0, -0.8])
    estimators = {"ME": lambda y: baselines.max_entropy(y, max_order=4)}
    results = study.run(process, estimators, runs=2, samples=50, progress=False)
    found = {"ma": process.ma, "ar": process.ar, "spectrum": process.spectrum(FREQS)}
    return found | {"simulate": process.simulate(jax.random.key(0), 9), "scores": results["ME"]}


# The default's numbers may improve, so of these calls only the types and shapes are fixed.
TYPED_CALLS = {
    "fit": default_fit,
    "complex batch in float32": in_float32(
        lambda y: default_fit((y + 1j * y[::-1]).reshape(2, -1))
    ),
    "messy fit": messy_fit,
    "fit_channels": of_channels,
    "SciPy's names": of_scipys_names,
    "blocks": lambda y: of_blocks(y) | of_lattice_blocks(y),
    "study in float32": in_float32(of_study),
}


def outline(x):
    """The type of a result and of all its parts, with the shape of each array."""
    if isinstance(x, jax.Array | np.ndarray):
        library = "jax" if isinstance(x, jax.Array) else "numpy"
        return f"{library} {'str' if x.dtype.kind == 'U' else x.dtype} {x.shape}"
    if isinstance(x, dict):
        return {name: outline(part) for name, part in x.items()}
    if isinstance(x, tuple | list):
        return [type(x).__name__, *getattr(x, "_fields", ()), *map(outline, x)]
    return type(x).__name__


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
        names |= {f"{kind.__name__}.{x}": getattr(kind, x, None) for x in member_names(kind)}
    results = (jaxspec.ARModel, jaxspec.Fit, jaxspec.ChannelFit)  # only an estimator builds one
    return {
        name: parameters(x) if callable(x) and x not in results else None
        for name, x in names.items()
    }


def flags():
    """Each command's flags, with their choices."""
    parser = getattr(main, "_parser", None) or main.arguments.parser  # the releases have the first
    commands = parser()._subparsers._group_actions[0].choices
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
    whole["types"] = {name: outline(call(record)) for name, call in TYPED_CALLS.items()}
    with open(sys.argv[1], "x") as file:
        rows = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in whole.items())
        file.write("{\n" + ",\n".join(rows) + "\n}\n")
