"""From a saved file back to a model."""

import os
import warnings
from typing import Any

import jax
import numpy as np

from jaxspec.core.status import Code, Status
from jaxspec.model import storage
from jaxspec.model.ar import ARModel
from jaxspec.model.tuned import PEM, Fit
from jaxspec.model.uncertainty import Basis
from jaxspec.yule_walker.evidence import Prior, Whittle

_AS_LONG_AS_B = ("b", "lags", "response", "log_weights")


def _build(header: dict[str, Any], arrays: dict[str, Any]) -> ARModel:
    shape = arrays["b"].shape
    for name, array in arrays.items():
        wanted = shape if name in _AS_LONG_AS_B else shape[:-1]
        if not shape or array.shape != wanted or array.dtype.kind not in "bifc":
            raise ValueError(f"{name} has shape {array.shape} and type {array.dtype}")
    if not np.isin(arrays["status"], list(Code)).all():
        raise ValueError("a status is unknown")
    rest = [arrays[name] for name in ("order_used", "offset", "slope")]
    fields: list[Any] = [arrays["b"], Status(arrays["status"]), *rest]
    if header["kind"] == "ar":
        return ARModel(*fields)
    names = ["lam", *(name[6:] for name in arrays if name.startswith("hyper."))]
    fields.append({name: arrays[f"hyper.{name}"] for name in names})
    if header["kind"] == "pem":
        fields.append(arrays["df"])
        return PEM(*fields)
    if header["kind"] != "fit":
        raise ValueError(f"its kind is {header['kind']!r}")
    fields += [arrays[name] for name in ("objective", "choice", "order_limited")]
    data = Whittle(arrays["lags"], arrays["count"], arrays.get("pilot"))
    prior = Prior(arrays.get("response"), arrays["log_weights"])
    fields += [tuple(header["candidates"]), Basis(data, prior, arrays["tuned"])]
    return Fit(*fields)


def load(path: str | os.PathLike) -> ARModel:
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
    warnings.warn(
        f"{os.fspath(path)} holds float64. Its arrays are kept whole, as NumPy arrays, but its "
        'methods compute in float32 until jax.config.update("jax_enable_x64", True)',
        stacklevel=2,
    )
    return model
