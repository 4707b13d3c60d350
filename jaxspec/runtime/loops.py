"""Control flow that stays cheap under `grad` and `vmap`, and keeps its types under `shard_map`."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxspec.runtime.sharding import match_varying
from jaxspec.runtime.stragglers import gathering_loop

T = TypeVar("T")

_MAX_STORED = 2**16  # array entries, over all the steps
_GPU_UNROLL = 16  # steps of a long loop; a GPU waits longer for each turn than a small step takes


@jax.custom_batching.custom_vmap
def _anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`jnp.any`, over the axes of every enclosing `vmap` too."""
    return jnp.any(flags)


_anywhere.def_vmap(lambda _, __, flags: (_anywhere(flags), False))


def select(condition: Array, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def when(needed: Bool[Array, ""] | bool, work: Callable[[], T], otherwise: T) -> T:
    """`work()` if needed. Unlike `lax.cond`, it is skipped under `vmap` if no record needs it."""
    if isinstance(needed, bool | np.bool_):
        return work() if needed else otherwise
    otherwise = match_varying(otherwise, needed)
    done = lax.cond(_anywhere(needed), lambda: match_varying(work(), otherwise), lambda: otherwise)
    return select(needed, done, otherwise)


def when_on_cpu(needed: Bool[Array, ""], work: Callable[[], T], otherwise: T) -> T:
    """`when`, for so little work that on a GPU it costs less than to ask whether it is needed."""
    return lax.platform_dependent(
        cpu=lambda: when(needed, work, otherwise), default=lambda: select(needed, work(), otherwise)
    )


def while_loop(going: Callable[[T], Array], step: Callable[[T], T], state: T, *inputs: Any) -> T:
    """`lax.while_loop`, whose state varies under `shard_map` as the `inputs` of its step do."""
    state = match_varying(state, inputs)
    return lax.while_loop(going, lambda x: match_varying(step(x), state), state)


def scan(
    step: Callable, state: Any, xs: Any, *, reverse: bool = False, unroll: int = 1
) -> tuple[Any, Any]:
    """`lax.scan`. The gradient of a long one keeps about 2 √steps states, and redoes the rest.

    XLA copies a state that a step cannot update in place. With `unroll=2` it needs no copy. On
    NumPy's arrays alone it is a loop in Python, which compiles nothing.
    """
    if not reverse and all(isinstance(x, np.ndarray) for x in jax.tree.leaves((state, xs))):
        ys = []
        for x in zip(*xs, strict=True) if isinstance(xs, tuple) else xs:
            state, y = step(state, x)
            ys.append(y)
        return state, np.array(ys)
    steps, state = len(jax.tree.leaves(xs)[0]), match_varying(state, xs)
    if steps * sum(x.size for x in jax.tree.leaves(state)) <= _MAX_STORED:
        return lax.scan(step, state, xs, reverse=reverse, unroll=unroll)

    def flip(tree: Any) -> Any:
        return jax.tree.map(lambda x: x[::-1], tree) if reverse else tree

    width = 1 << (math.isqrt(steps).bit_length() - 1)
    whole, xs = steps - steps % width, flip(xs)
    blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, width, *x.shape[1:]), xs)
    block, long = (functools.partial(lax.scan, step, unroll=x) for x in (unroll, _GPU_UNROLL))
    if unroll > 1 and width > _GPU_UNROLL:
        block = functools.partial(lax.platform_dependent, cpu=block, default=long)
    state, ys = lax.scan(jax.checkpoint(block, prevent_cse=False), state, blocks)
    ys = jax.tree.map(lambda y: y.reshape(whole, *y.shape[2:]), ys)
    if whole < steps:
        state, rest = lax.scan(step, state, jax.tree.map(lambda x: x[whole:], xs))
        ys = jax.tree.map(lambda *parts: jnp.concatenate(parts), ys, rest)
    return state, flip(ys)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def repeat(step: Callable, most: int, count: Int[Array, ""], state: Any, given: Any) -> Any:
    """`state = step(index, state, given)`, `count` times; with derivatives, unlike `lax.fori_loop`.

    Those go through `most` steps, and skip the last. `step` must close over no traced value.
    """

    def advance(carried: tuple[Array, Any]) -> tuple[Array, Any]:
        return carried[0] + 1, step(*carried, given)

    return gathering_loop(lambda x: x[0] < count, advance, (jnp.int32(0), state), count, given)[1]


@repeat.defjvp
def _repeat_jvp(step: Callable, most: int, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    def scanned(state: Any, given: Any) -> Any:
        def advance(state: Any, index: Array) -> tuple[Any, None]:
            # Redone within its branch, a step that is skipped hands on nothing but its inputs.
            work = functools.partial(jax.checkpoint(step, prevent_cse=False), index, state, given)
            return when(index < primals[0], work, state), None

        state, indices = match_varying(state, primals), jnp.arange(most, dtype=jnp.int32)
        return scan(jax.checkpoint(advance, prevent_cse=False), state, indices)[0]

    return jax.jvp(scanned, primals[1:], tangents[1:])


def in_groups(function: Callable, xs: Any, width: int) -> Any:
    """`jax.vmap`, over this many at a time.

    The last group is filled up with copies, where `lax.map` would compile the function again.
    """
    size = len(jax.tree.leaves(xs)[0])
    if size <= width:
        return jax.vmap(function)(xs)
    if width == 1:
        return lax.map(function, xs)
    groups = -(-size // width)
    width = -(-size // groups)

    def grouped(x: Array) -> Array:
        spare = jnp.repeat(x[-1:], groups * width - size, 0)
        return jnp.concatenate([x, spare]).reshape(groups, width, *x.shape[1:])

    found = lax.map(jax.vmap(function), jax.tree.map(grouped, xs))
    return jax.tree.map(lambda x: x.reshape(groups * width, *x.shape[2:])[:size], found)
