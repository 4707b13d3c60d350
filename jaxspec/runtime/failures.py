"""Keeping a failed record from spoiling its batch: NaN in its results, and zero in its gradient."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxspec.runtime import batching
from jaxspec.runtime.sharding import match_varying
from jaxspec.runtime.status import LAST_OK, lacks_estimate


def is_ok(code: Int[Array, "*batch"]) -> Array:
    return code <= int(LAST_OK)


def nan_if_failed(code: Int[Array, ""], x: Array) -> Array:
    """x, or NaN if there is no estimate. As the last step, it gives that record a zero gradient."""
    return jnp.where(lacks_estimate(code), jnp.nan, x)


def guard_gradient(code: Int[Array, ""], x: Any) -> Any:
    """The identity, with a gradient that drops NaN and infinity where the record is not ok.

    A mask sends zero back into a bad record, and zero times its NaN or infinity is NaN, which would
    spoil whatever the records share. The identity is put as a linear solve, since that is JAX's one
    way to give a map its own transpose and still keep forward derivatives.
    """
    if not eqx.is_inexact_array(x):
        return x
    x, ok = match_varying((x, is_ok(code)))

    def backward(_: Any, gradient: Array) -> Array:
        return jnp.where(ok | jnp.isfinite(gradient), gradient, 0)

    return lax.custom_linear_solve(lambda x: x, x, lambda _, x: x, backward)


def _one(options: tuple[Callable, tuple], record: tuple[Array, tuple], *shared: Any) -> Any:
    (function, static), (code, own) = options, record
    return function(*jax.tree.map(lambda x: guard_gradient(code, x), (*own, *shared)), *static)


def over_batch(
    function: Callable, code: Int[Array, "*batch"], own: tuple, *shared: Any, static: tuple = ()
) -> Any:
    """`function(*own, *shared, *static)` for each record. `code` holds their statuses."""
    return batching.vectorized(_one, (function, static), (code, own), shared, batch=code.shape)
