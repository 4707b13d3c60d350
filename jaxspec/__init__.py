"""Kernel-based maximum-entropy spectral estimation in JAX.

The public API is the names below, and those in the `__all__` of `baselines`, `blocks`, `kernels`
and `study`. All else is internal.
"""

from jaxspec import baselines, blocks, kernels, study
from jaxspec.core.status import Status
from jaxspec.cross import coherence, csd
from jaxspec.density import psd, spectrogram
from jaxspec.estimator import fit, fit_lags
from jaxspec.model.ar import ARModel
from jaxspec.model.channels import ChannelFit
from jaxspec.model.loading import load
from jaxspec.model.tuned import Fit
from jaxspec.multichannel import fit_channels

__version__ = "0.1.0"

__all__ = [
    "ARModel",
    "ChannelFit",
    "Fit",
    "Status",
    "baselines",
    "blocks",
    "coherence",
    "csd",
    "fit",
    "fit_channels",
    "fit_lags",
    "kernels",
    "load",
    "psd",
    "spectrogram",
    "study",
]
