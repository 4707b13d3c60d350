"""Gathers and sums by index, whose values and gradients repeat bit for bit on a GPU.

A GPU adds the terms of a scatter in any order, and the gradient of a gather is a scatter. So here
each use of an entry reads its own copy of the array, and a plain sum joins the copies' gradients.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int


def of_copies(x: Inexact[Array, "... n"], copy: Any, count: int, index: Any) -> Array:
    """`x[..., index]`, each from its `copy` among so many."""
    copies = jnp.broadcast_to(x[..., None, :], (*x.shape[:-1], count, x.shape[-1]))
    return copies.at[..., copy, index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _copies(index: Int[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
    return (np.arange(len(index)) - np.searchsorted(index, index)).astype(np.int32)


def rising(x: Inexact[Array, "... n"], index: Int[np.ndarray, " m"]) -> Inexact[Array, "... m"]:
    """`x[..., index]`, for indices that never fall."""
    return of_copies(x, copy := _copies(index), copy.max() + 1, index)


def sums(x: Inexact[Array, " m"], index: Int[np.ndarray, " m"]) -> Inexact[Array, " n"]:
    """The sum of the entries that have each index. The indices never fall."""
    table = np.full(((copy := _copies(index)).max() + 1, index[-1] + 1), len(x), np.int32)
    table[copy, index] = np.arange(len(x))
    return x.at[table].get(mode="fill", fill_value=0).sum(0)


def interpolated(
    values: Inexact[Array, " n"], places: Float[Array, "*shape"], apart: int = 1
) -> Array:
    """The values at fractional indices: linearly, and round the circle.

    Rows of places share a copy if they are so many rows `apart`, and should then share no cell.
    """
    below, copy = jnp.floor(places), np.indices(places.shape, np.int32, sparse=True)
    cells = ((below.astype(jnp.int32) + i) % len(values) for i in (0, 1))
    low, high = (of_copies(values, copy[0] % apart if copy else 0, apart, x) for x in cells)
    return low + (places - below).astype(low.dtype) * (high - low)
