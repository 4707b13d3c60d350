"""Control flow that stays cheap under `grad` and `vmap`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

_MOST_STORED = 2**22  # array entries, over all the steps


@jax.custom_batching.custom_vmap
def _anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`jnp.any`, over the axes of every enclosing `vmap` too."""
    return jnp.any(flags)


_anywhere.def_vmap(lambda _, __, flags: (_anywhere(flags), False))


def when(needed: Bool[Array, ""], work: Callable[[], Any], otherwise: Any) -> Any:
    """`work()` if needed. Unlike `lax.cond`, it is skipped under `vmap` if no record needs it."""
    done = lax.cond(_anywhere(needed), work, lambda: otherwise)
    return jax.tree.map(lambda new, old: jnp.where(needed, new, old), done, otherwise)


def scan(step: Callable, state: Any, xs: Any, *, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`. The gradient of a long one keeps about 2 √steps states, and redoes the rest."""
    steps = len(jax.tree.leaves(xs)[0])
    if steps * sum(x.size for x in jax.tree.leaves(state)) <= _MOST_STORED:
        return lax.scan(step, state, xs, reverse=reverse)

    def flip(tree: Any) -> Any:
        return jax.tree.map(lambda x: x[::-1], tree) if reverse else tree

    width = 1 << (math.isqrt(steps).bit_length() - 1)
    whole, xs = steps - steps % width, flip(xs)
    blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, width, *x.shape[1:]), xs)
    block = jax.checkpoint(lambda state, xs: lax.scan(step, state, xs), prevent_cse=False)
    state, ys = lax.scan(block, state, blocks)
    ys = jax.tree.map(lambda y: y.reshape(whole, *y.shape[2:]), ys)
    if whole < steps:
        state, rest = lax.scan(step, state, jax.tree.map(lambda x: x[whole:], xs))
        ys = jax.tree.map(lambda *parts: jnp.concatenate(parts), ys, rest)
    return state, flip(ys)
