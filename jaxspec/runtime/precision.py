"""A float64 model computes in float64, even where JAX's precision is float32.

Rounded to float32, the polynomial of a sharp spectrum is another model, and often an unstable one.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer

from jaxspec.runtime.threads import check_process
from jaxspec.runtime.warning import warn

Kind = TypeVar("Kind", bound=type)


def precision_of(b: Any, *arguments: Any) -> contextlib.AbstractContextManager:
    """A block in which b keeps its precision. No derivative can pass through such a block."""
    dtype = getattr(b, "dtype", None)
    if dtype not in (np.dtype(float), np.dtype(complex)) or jax.config.read("jax_enable_x64"):
        return contextlib.nullcontext()
    if any(isinstance(x, Tracer) for x in jax.tree.leaves((b, arguments))):
        warn(
            "this float64 model is rounded to float32 inside a transformation, which can make it "
            'unstable; call jax.config.update("jax_enable_x64", True) first'
        )
        return contextlib.nullcontext()
    return jax.enable_x64(True)


def _wrapped(method: Callable) -> Callable:
    @functools.wraps(method)
    def run(self: Any, *args: Any, **options: Any) -> Any:
        check_process()
        with precision_of(self.b, args, options):
            return method(self, *args, **options)

    return run


def in_own_precision(kind: Kind) -> Kind:
    """Make the public methods and properties of a model's class keep the precision of its b."""
    for name, member in list(vars(kind).items()):
        if (name.startswith("_") and name != "__getitem__") or name in ("shape", "order", "fs"):
            continue
        if isinstance(member, property) and member.fget:
            setattr(kind, name, property(_wrapped(member.fget)))
        elif inspect.isfunction(member):
            setattr(kind, name, _wrapped(member))
    return kind
