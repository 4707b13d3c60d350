"""A loop that, under a wide `vmap`, steps only the records that have not finished.

`vmap` of a loop steps every record until the slowest ends. In a large batch that one takes tens of
times the usual number of steps. So each turn here gathers some unfinished records, steps them, and
puts them back. Wide turns fill a GPU, and narrow ones serve the last few records.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jaxtyping import Array, Bool, Int

from jaxspec.runtime.sharding import match_varying

T = TypeVar("T")

_TURNS = 8  # so many wide turns step each record once
_NARROW = 1024  # records; with fewer, a turn on a GPU takes hardly less time


def _first(flags: Bool[Array, " size"], count: int) -> Int[Array, " count"]:
    """The places of the first flags that are set; then places past the end."""
    places = jnp.arange(len(flags), dtype=jnp.int32)
    ranks = jnp.where(flags, jnp.cumsum(flags, dtype=jnp.int32) - 1, count + places)
    spare = match_varying(len(flags) + places[:count], flags)
    return spare.at[ranks].set(places, mode="drop", unique_indices=True)


def _split(tree: Any) -> Any:
    """Complex arrays as pairs of real ones. A GPU would scatter complex128 a row at a time."""
    return jax.tree.map(lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else x, tree)


def _joined(pairs: Any, like: T) -> T:
    return jax.tree.map(lambda x, y: lax.complex(*y) if jnp.iscomplexobj(x) else y, like, pairs)


def _in_turns(going: Callable, step: Callable, state: T, given: Any, mapped: Any) -> T:
    """`going` and `step` take a batch of states, and what is `given`, of which some is `mapped`."""

    def turn(width: int, carried: tuple[Any, Array]) -> tuple[Any, Array]:
        rows = _first(carried[1], width)

        def taken(x: Array, is_mapped: bool = True) -> Array:
            return x.at[rows].get(mode="clip") if is_mapped else x

        def put(whole: Array, part: Array) -> Array:
            return whole.at[rows].set(part, mode="drop", unique_indices=True)

        own = jax.tree.map(taken, given, mapped)
        new = step(_joined(jax.tree.map(taken, carried[0]), state), own)
        return jax.tree.map(put, carried, (_split(new), going(new, own)))

    def until(left: int, width: int, carried: tuple[Any, Array]) -> tuple[Any, Array]:
        advance = functools.partial(turn, width)
        return lax.while_loop(lambda x: jnp.sum(x[1], dtype=jnp.int32) > left, advance, carried)

    carried = _split(state), going(state, given)
    if (wide := len(carried[1]) // _TURNS) > 2 * _NARROW:
        carried = until(2 * _NARROW, wide, carried)
    return _joined(until(0, _NARROW, carried)[0], state)


def _opened(function: Callable, state: Any, place: int) -> tuple[Callable, list]:
    """What a function closes over; and the function, which now finds that at `given[place]`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(state)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def opened(state: Any, given: tuple) -> Any:
        found = eval_jaxpr(jaxpr, given[place], *jax.tree.leaves(state))
        return jax.tree.unflatten(structure, found)

    return opened, list(closed.consts)


def gathering_loop(
    going: Callable[[T], Array], step: Callable[[T], T], state: T, *inputs: Any
) -> T:
    """`loops.while_loop`, for a costly step that has no loop of its own."""
    state = match_varying(state, inputs)
    test, tested = _opened(going, state, 0)
    advance, used = _opened(lambda x: match_varying(step(x), state), state, 1)

    def plain(state: T, given: tuple) -> T:
        return lax.while_loop(lambda x: test(x, given), lambda x: advance(x, given), state)

    def batched(size: int, mapped: list, state: T, given: tuple) -> tuple[T, Any]:
        def spread(x: Array, is_mapped: bool) -> Array:
            return x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))

        axes = 0, jax.tree.map(lambda x: 0 if x else None, mapped[1])
        state = jax.tree.map(spread, state, mapped[0])
        if isinstance(size, int) and size > 2 * _NARROW:  # `jax.export` allows a symbolic size
            found = _in_turns(
                jax.vmap(test, axes), jax.vmap(advance, axes), state, given, mapped[1]
            )
        else:
            found = jax.vmap(plain, axes)(state, given)
        return found, jax.tree.map(lambda _: True, found)

    loop = jax.custom_batching.custom_vmap(plain)
    loop.def_vmap(batched)
    return loop(state, (tested, used))


def only_if(needed: Bool[Array, ""], work: Callable[[], T], otherwise: T) -> T:
    """`loops.when`, with no derivative. Under a wide `vmap`, only the records that need it pay."""
    start = needed, otherwise
    return gathering_loop(lambda x: x[0], lambda x: (~x[0], work()), start)[1]
