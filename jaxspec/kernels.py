"""The priors on the AR polynomial, and what it takes to write another."""

from jaxspec.yule_walker.kernels import DC, DI, TC, Boosted, Resonant, Sharp
from jaxspec.yule_walker.prior import Kernel, hyperparameter

__all__ = ["DC", "DI", "TC", "Boosted", "Kernel", "Resonant", "Sharp", "hyperparameter"]
