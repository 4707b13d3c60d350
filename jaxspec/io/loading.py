"""From a saved file back to a model."""

import os
from typing import Any

import jax
import numpy as np

from jaxspec.channels.model import ChannelFit
from jaxspec.channels.system import ChannelPosterior
from jaxspec.incomplete.uneven.posterior import OWN, PROFILE, UnevenPosterior
from jaxspec.inputs.clock import Clock
from jaxspec.io import storage
from jaxspec.lattice.model_averaging import PROFILE_SIZE
from jaxspec.lattice.octaves import by_octave, octaves
from jaxspec.lattice.posterior import LatticePosterior
from jaxspec.lattice.priors import RESONANT_LAGS
from jaxspec.lattice.shrinkage import Covariance
from jaxspec.model.ar import ARModel
from jaxspec.model.findings import Findings
from jaxspec.model.fit import Fit
from jaxspec.model.lines import FittedLines
from jaxspec.model.posterior import SpectrumPosterior
from jaxspec.runtime.status import Code, Status
from jaxspec.runtime.warning import warn
from jaxspec.yule_walker.evidence import Prior, Whittle
from jaxspec.yule_walker.posterior import KernelPosterior, template_by_name

Shape = tuple[int, ...]


def _lengths(arrays: dict[str, Any], order: int) -> dict[str, int]:
    """The length of the last axis of each array that has one more than the batch."""
    lengths: dict[str, int] = dict.fromkeys(("b", "lags", "response", "log_weights"), order + 1)
    if "reflection" in arrays:
        real = not np.iscomplexobj(arrays["b"])
        lengths |= dict.fromkeys(("reflection", "spread.noise", "spread.lags"), order)
        lengths["spread.lines"] = sum(len(x.bin_counts(real)) for x in octaves(order))
        lengths |= {
            "spread.resonant": min(order, RESONANT_LAGS),
            "spread.profile": PROFILE_SIZE // 2 + 1,
            "fast": 2,
            "efficiency": PROFILE,
            "aliased": PROFILE,
        }
    if "lines.power" in arrays:
        count = arrays["lines.power"].shape[-1:] or (0,)
        lengths |= {f"lines.{name}": count[0] for name in FittedLines._fields}
        lengths["lines.continuum"] = order + 1
    return lengths


def _posterior(header: dict[str, Any], arrays: dict[str, Any]) -> SpectrumPosterior:
    if header["kind"] in (LatticePosterior.kind, UnevenPosterior.kind):
        *spread, lines = (arrays[f"spread.{name}"] for name in Covariance._fields)
        lines = by_octave(lines, arrays["b"].shape[-1] - 1, np.isrealobj(arrays["b"]))
        covariance = Covariance._make([*spread, lines])
        later = (
            arrays.get(x, np.ones_like(arrays["samples"])) for x in ("seen", "level_inflation")
        )
        own = [arrays["reflection"], covariance, arrays["df"], arrays["samples"], *later]
        if header["kind"] == LatticePosterior.kind:
            return LatticePosterior(*own)
        return UnevenPosterior(*own, *(arrays[name] for name in OWN))
    if header["kind"] != KernelPosterior.kind:
        raise ValueError(f"its kind is {header['kind']!r}")
    data = Whittle(arrays["lags"], arrays["count"], arrays.get("pilot"))
    prior = Prior(arrays.get("response", arrays.get("factor")), arrays["log_weights"])
    templates = tuple(map(template_by_name, header["candidates"]))
    return KernelPosterior(data, prior, arrays["tuned"], templates, arrays.get("samples"))


def _shapes(kind: str, arrays: dict[str, Any]) -> tuple[Shape, dict[str, Shape]]:
    """The batch, and the further axes of each array that has any."""
    shape, axes = arrays["b"].shape, 3 if kind == "channels" else 1
    if len(shape) < axes or shape[-axes] < 2:
        raise ValueError(f"b has shape {shape}")
    order, size = shape[-axes] - 1, shape[-1]
    if kind != "channels":
        lengths = {name: (x,) for name, x in _lengths(arrays, order).items()}
        return shape[:-1], lengths | {"factor": (size, size)}
    further: dict[str, Shape] = dict.fromkeys(("offset", "slope", "scale", "codes"), (size,))
    further |= dict.fromkeys(("whitener", "linked", "lines.probability"), (size, size))
    further |= dict.fromkeys(("theta", "variance"), (order, size, size))
    if "direct.looks" in arrays:
        bins = max((2, *arrays["direct.looks"].shape[-3:-2]))
        curves = "coherency", "looks", "trials", "across"
        further |= {f"direct.{x}": (bins, size, size) for x in curves}
    count = arrays.get("lines.frequency", np.empty(0)).shape[-1:]
    further |= dict.fromkeys(("lines.frequency", "lines.frequency_error", "lines.unheld"), count)
    further |= {"lines.covariance": (*count, size, size), "lines.continuum": shape[-3:]}
    return shape[:-3], further | {"b": (order + 1, size, size)}


def _build(header: dict[str, Any], arrays: dict[str, Any]) -> ARModel | ChannelFit:
    batch, further = _shapes(header["kind"], arrays)
    nothing = Findings.nothing(further.get("scale", ()))
    further |= {f"found.{name}": x.shape for name, x in nothing._asdict().items()}
    for name, array in arrays.items():
        wanted = (*batch, *further.get(name, ()))
        if name == "outliers" and array.dtype == bool and array.ndim > len(batch):
            wanted = (*batch, *array.shape[len(batch) :][: 2 + len(further.get("scale", ()))])
        if array.shape != wanted or array.dtype.kind not in "bifc":
            raise ValueError(f"{name} has shape {array.shape} and type {array.dtype}")
    if not np.isin(arrays["status"], list(Code)).all():
        raise ValueError("a status is unknown")
    rest = [arrays[name] for name in ("order_used", "offset", "slope")]
    fields: list[Any] = [arrays["b"], Status(arrays["status"]), *rest]
    if header["kind"] == "ar":
        return ARModel(*fields)
    clock = Clock.from_stored(header)
    absent = Findings.nothing(batch + nothing.lag.shape)._asdict()
    found = Findings(*(arrays.get(f"found.{name}", x) for name, x in absent.items()))
    if header["kind"] == "channels":
        own = ChannelPosterior.from_arrays(arrays)
        fields += [arrays["linked"], arrays["lag_beyond"], own, arrays.get("outliers")]
        if len(names := tuple(map(str, header.get("names", ())))) not in (0, own.scale.shape[-1]):
            raise ValueError(f"it has {len(names)} names of channels")
        return ChannelFit(*fields, _clock=clock, _findings=found, _names=names)
    tuned = {x.removeprefix("hyper."): arrays[x] for x in arrays if x.startswith("hyper.")}
    if header["kind"] in ("fit", "pem") and "lam" not in tuned:
        raise KeyError("hyper.lam")
    if header["kind"] == "pem":
        return ARModel(*fields, hyperparameters=tuned, _df=arrays["df"])
    posterior = _posterior(header, arrays)
    fields += [arrays[name] for name in ("objective", "choice", "order_limited")]
    fields += [tuple(header["candidates"]), posterior, arrays.get("outliers")]
    names = [f"lines.{name}" for name in FittedLines._fields]
    lines = FittedLines(*(arrays[x] for x in names)) if arrays.keys() & names else None
    return Fit(*fields, hyperparameters=tuned, _clock=clock, _findings=found, _lines=lines)


def load(path: str | os.PathLike) -> ARModel | ChannelFit:
    """Read a model that its `save` method wrote. No code in the file is run.

    Raises:
        ValueError: If the file is damaged, is not a model, or has a newer format version.
    """
    header, arrays = storage.read(path)
    try:
        model = _build(header, arrays)
    except KeyError as error:
        raise storage.damaged(path, f"it lacks {error}") from None
    except (ValueError, TypeError) as error:
        raise storage.damaged(path, error) from None
    if jax.dtypes.canonicalize_dtype(model.b.dtype) == model.b.dtype:
        return jax.device_put(model)
    warn(
        f"{os.fspath(path)} holds float64. Its arrays are kept whole, as NumPy arrays, but under "
        'jit or grad they are float32 until jax.config.update("jax_enable_x64", True)'
    )
    return model
