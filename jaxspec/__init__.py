"""Kernel-based maximum-entropy spectral estimation in JAX.

The public API is the names below, and those in the `__all__` of `baselines`, `blocks`, `kernels`
and `study`. All else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxspec import baselines, blocks, kernels, study
    from jaxspec.api.cross import coherence, csd, transfer
    from jaxspec.api.cycles import cycles
    from jaxspec.api.density import psd, spectrogram
    from jaxspec.api.multichannel import fit_channels
    from jaxspec.api.single import fit, fit_lags
    from jaxspec.channels.model import ChannelFit
    from jaxspec.io.loading import load
    from jaxspec.model.ar import ARModel
    from jaxspec.model.fit import Fit
    from jaxspec.runtime.status import Status

__version__ = "0.2.0"

__all__ = [
    "ARModel",
    "ChannelFit",
    "Fit",
    "Status",
    "baselines",
    "blocks",
    "coherence",
    "csd",
    "cycles",
    "fit",
    "fit_channels",
    "fit_lags",
    "kernels",
    "load",
    "psd",
    "spectrogram",
    "study",
    "transfer",
]

# Each is imported on first use, so that the command line starts before JAX does.
_HOMES = {
    "ARModel": "model.ar",
    "ChannelFit": "channels.model",
    "Fit": "model.fit",
    "Status": "runtime.status",
    "coherence": "api.cross",
    "csd": "api.cross",
    "cycles": "api.cycles",
    "fit": "api.single",
    "fit_channels": "api.multichannel",
    "fit_lags": "api.single",
    "load": "io.loading",
    "psd": "api.density",
    "spectrogram": "api.density",
    "transfer": "api.cross",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxspec' has no attribute {name!r}")
    module = importlib.import_module(f"jaxspec.{_HOMES.get(name, name)}")
    importlib.import_module("jaxspec.io.exporting")
    return globals().setdefault(name, getattr(module, name) if name in _HOMES else module)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
