"""Strip mining: on the CPU, the user's `vmap` of a function runs a few records at a time.

`vmap` gives each operation the whole batch, so every intermediate array goes out to main memory. A
loop over groups that fit the cache is several times faster. `jax.custom_batching.custom_vmap` could
ask for that loop, but it has no reverse derivative. So the function is called through a primitive,
whose only effect is its rule for `vmap`. Its other rules leave the work to JAX's transformations,
and wrap what those return in the same primitive, so that a derivative is strip-mined too.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxspec.runtime.loops import in_groups

_call = core.Primitive("strip_mined")
_call.multiple_results = True


def strip_mined(function: Callable[..., Any], width: int, *args: Any) -> Any:
    """`function(*args)`, of which a `vmap` on the CPU takes `width` at a time."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    if any(isinstance(x, Tracer) for x in closed.consts):  # a primitive cannot hold those
        return function(*args)
    found = _call.bind(*jax.tree.leaves(args), call_jaxpr=closed, width=width)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _run(*args: Any, call_jaxpr: Any, **_: Any) -> list:
    return core.jaxpr_as_fun(call_jaxpr)(*args)


def _chosen(items: Iterable, flags: Iterable[bool]) -> list:
    return list(itertools.compress(items, flags))


def _replaced(items: Iterable, flags: Iterable[bool], new: Iterable) -> list:
    new = iter(new)
    return [next(new) if flag else x for x, flag in zip(items, flags, strict=True)]


def _reached(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on these inputs."""
    reached = set(map(id, _chosen(jaxpr.invars, inputs)))
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [id(x) in reached for x in jaxpr.outvars]


def _batch(args: Sequence, axes: Sequence, *, call_jaxpr: Any, width: int) -> tuple[list, list]:
    mapped = [axis is not None for axis in axes]
    args = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(args, axes, strict=True)]
    size, varying = _chosen(args, mapped)[0].shape[0], _reached(call_jaxpr.jaxpr, mapped)
    in_axes, out_axes = ([0 if x else None for x in flags] for flags in (mapped, varying))

    def looped(*args: Any) -> list:
        def one(row: list) -> list:
            return _call.bind(*_replaced(args, mapped, row), call_jaxpr=call_jaxpr, width=width)

        rows = _chosen(args, mapped)
        found = in_groups(lambda row: _chosen(one(row), varying), rows, width)
        # What all records share is worked out once. The rest of that call is dead code.
        return _replaced(one([x[0] for x in rows]), varying, found)

    whole = jax.vmap(core.jaxpr_as_fun(call_jaxpr), in_axes, out_axes)
    if not isinstance(size, int):  # as `jax.export` allows
        return whole(*args), out_axes
    if size > width:
        whole = functools.partial(lax.platform_dependent, cpu=looped, default=whole)
    return strip_mined(whole, max(1, width // max(size, 1)), *args), out_axes


def _jvp(primals: Sequence, tangents: Sequence, *, call_jaxpr: Any, width: int) -> tuple:
    """The derivative redoes the function, as `jax.checkpoint` would, so a batch stores nothing."""
    moving = [not isinstance(x, ad.Zero) for x in tangents]
    given = [*primals, *_chosen(tangents, moving)]

    def run(primals: Sequence, *inputs: Any) -> list:
        return _run(*_replaced(primals, moving, inputs), call_jaxpr=call_jaxpr)

    def linear(*given: Any) -> list:
        primals, changes = given[: len(moving)], given[len(moving) :]
        return jax.jvp(functools.partial(run, primals), _chosen(primals, moving), [*changes])[1]

    closed = jax.make_jaxpr(linear)(*given)
    moved = _reached(closed.jaxpr, [i >= len(moving) for i in range(len(given))])
    changes = strip_mined(lambda *x: _chosen(_run(*x, call_jaxpr=closed), moved), width, *given)
    zeros = (ad.Zero(x.to_tangent_aval()) for x in call_jaxpr.out_avals)
    found = _call.bind(*primals, call_jaxpr=call_jaxpr, width=width)
    return found, _replaced(zeros, moved, changes)


def _transpose(cotangents: Sequence, *args: Any, call_jaxpr: Any, width: int) -> list:
    linear = list(map(ad.is_undefined_primal, args))
    used = [not isinstance(x, ad.Zero) for x in cotangents]
    nothing, types = [None] * len(args), [x.aval for x in _chosen(args, linear)]

    def backward(known: list, cotangents: list) -> tuple:
        def run(*inputs: Any) -> list:
            return _chosen(_run(*_replaced(known, linear, inputs), call_jaxpr=call_jaxpr), used)

        return jax.linear_transpose(run, *map(ad.zeros_like_aval, types))(cotangents)

    given = _replaced(args, linear, nothing), _chosen(cotangents, used)
    return _replaced(nothing, linear, strip_mined(backward, width, *given))


_call.def_impl(_run)
_call.def_abstract_eval(lambda *_, call_jaxpr, width: call_jaxpr.out_avals)
# JAX 0.12 lowers in two steps, and this is the first.
_call.to_lojax = _run  # pyright: ignore[reportAttributeAccessIssue]
mlir.register_lowering(_call, mlir.lower_fun(_run))
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call], ad.primitive_transposes[_call] = _jvp, _transpose
partial_eval.dce_rules[_call] = partial_eval.dce_jaxpr_closed_call_rule
