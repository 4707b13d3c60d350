"""The priors on the AR polynomial, and what it takes to write another.

A kernel's fields are its hyperparameters, as in `DI(lam=1.0, beta=0.85)`. All have the scale `lam`
and the decay `beta`. `DC` adds `rho`, `Sharp` adds `gamma`, `Resonant` adds `rho` and `omega`, and
`Boosted` adds `boost` to those. `Kernel` defines the h and w of their formulas.
"""

from jaxspec.yule_walker.kernels import DC, DI, SS, TC, Boosted, Resonant, Sharp
from jaxspec.yule_walker.prior import Kernel, hyperparameter

__all__ = ["DC", "DI", "SS", "TC", "Boosted", "Kernel", "Resonant", "Sharp", "hyperparameter"]
