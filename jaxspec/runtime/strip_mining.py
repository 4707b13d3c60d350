"""Strip mining: the user's `vmap` of a function runs as a loop over groups of records.

`vmap` gives each operation the whole batch. On the CPU, a loop over groups that fit the cache is
several times faster; on a GPU, one over wide groups bounds the memory. JAX's `custom_vmap` could
ask for that loop, but it has no reverse derivative. So the function is called through a primitive.

The primitive holds the program of one record. `vmap` only notes its axis there, and a derivative is
the primitive of that record's derivative. The axes become loops or vectors when it is lowered, so
only the form that the device needs is ever traced.
"""

import functools
import itertools
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxspec.runtime.loops import in_groups

_call = core.Primitive("strip_mined")
_call.multiple_results = True


class _Axis(NamedTuple):
    """A leading axis of the arguments that are `mapped`, and of all the results."""

    size: int
    mapped: tuple[bool, ...]


Axes = tuple[_Axis, ...]  # the outermost first


class Widths(NamedTuple):
    """The most records in a group, on the CPU and on other devices.

    If `ranked`, the first argument is a number by which the records are sorted, so that those in
    one group need much the same work.
    """

    cpu: int
    other: int = sys.maxsize
    ranked: bool = False


def strip_mined(function: Callable[..., Any], widths: Widths, *args: Any) -> Any:
    """`function(*args)`, of which a `vmap` takes a group at a time."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    if any(isinstance(x, Tracer) for x in closed.consts):  # a primitive cannot hold those
        return function(*args)
    found = _call.bind(*jax.tree.leaves(args), call_jaxpr=closed, widths=widths, axes=())
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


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


def _along(function: Callable, axis: _Axis, width: int, ranked: bool, *args: Any) -> list:
    size, mapped = axis
    if size <= width or not any(mapped):
        return jax.vmap(function, [0 if x else None for x in mapped], axis_size=size)(*args)
    rows = _chosen(args, mapped)
    each = functools.partial(in_groups, lambda row: function(*_replaced(args, mapped, row)))
    if not (ranked and rows[0].ndim == 1):
        return each(rows, width)
    back = jnp.argsort(order := jnp.argsort(rows[0]))
    return [x[back] for x in each([x[order] for x in rows], width)]


def _expand(on_cpu: bool, *args: Any, call_jaxpr: Any, widths: Widths, axes: Axes) -> list:
    function, most = core.jaxpr_as_fun(call_jaxpr), widths.cpu if on_cpu else widths.other
    for axis in reversed(axes):
        function = functools.partial(_along, function, axis, most, widths.ranked and most > 1)
        most = max(1, most // axis.size)
    return function(*args)


def _run(*args: Any, **params: Any) -> list:
    """`_expand`, where the device is not yet known."""
    looped, whole = (functools.partial(_expand, x, **params) for x in (True, False))
    if not params["axes"]:
        return whole(*args)
    return lax.platform_dependent(*args, cpu=looped, default=whole)


def _result_types(*_: Any, call_jaxpr: Any, widths: Widths, axes: Axes) -> list:
    def with_axes(kind: Any) -> Any:
        spec = jax.P(*(None for _ in axes), *kind.sharding.spec)
        shape = (*(axis.size for axis in axes), *kind.shape)
        return kind.update(shape=shape, sharding=kind.sharding.update(spec=spec))

    return [with_axes(x) if axes else x for x in call_jaxpr.out_avals]


def _batch(args: Sequence, places: Sequence, *, axes: Axes, **params: Any) -> tuple[list, list]:
    mapped = tuple(place is not None for place in places)
    args = [x if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(args, places, strict=True)]
    size, varying = _chosen(args, mapped)[0].shape[0], _reached(params["call_jaxpr"].jaxpr, mapped)
    in_axes, out_axes = ([0 if x else None for x in flags] for flags in (mapped, varying))
    if not isinstance(size, int) or size == 0:  # `jax.export` allows a symbolic size
        whole = functools.partial(_expand, False, axes=axes, **params)
        return jax.vmap(whole, in_axes, out_axes)(*args), out_axes
    found = _call.bind(*args, axes=(_Axis(size, mapped), *axes), **params)
    return [x if own else x[0] for x, own in zip(found, varying, strict=True)], out_axes


def _jvp(
    primals: Sequence, tangents: Sequence, *, call_jaxpr: Any, widths: Widths, axes: Axes
) -> tuple:
    """The derivative redoes the function, as `jax.checkpoint` would, so a batch stores nothing."""
    moving, types = [not isinstance(x, ad.Zero) for x in tangents], call_jaxpr.in_avals

    def linear(primals: list, changes: list) -> list:
        def run(*inputs: Any) -> list:
            return core.jaxpr_as_fun(call_jaxpr)(*_replaced(primals, moving, inputs))

        return jax.jvp(run, _chosen(primals, moving), changes)[1]

    closed = jax.make_jaxpr(linear)(types, [x.to_tangent_aval() for x in _chosen(types, moving)])
    moved = _reached(closed.jaxpr, [False] * len(moving) + [True] * sum(moving))
    wider = tuple(_Axis(size, (*mapped, *_chosen(mapped, moving))) for size, mapped in axes)
    given = *primals, *_chosen(tangents, moving)
    changes = _call.bind(*given, call_jaxpr=closed, widths=widths, axes=wider)
    found = _call.bind(*primals, call_jaxpr=call_jaxpr, widths=widths, axes=axes)
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in found)
    return found, _replaced(zeros, moved, _chosen(changes, moved))


def _transpose(
    cotangents: Sequence, *args: Any, call_jaxpr: Any, widths: Widths, axes: Axes
) -> list:
    linear = list(map(ad.is_undefined_primal, args))
    known, used = [not x for x in linear], [not isinstance(x, ad.Zero) for x in cotangents]
    nothing, types = [None] * len(args), call_jaxpr.in_avals

    def backward(values: list, cotangents: list) -> tuple:
        def run(*inputs: Any) -> list:
            given = _replaced(_replaced(nothing, known, values), linear, inputs)
            return _chosen(core.jaxpr_as_fun(call_jaxpr)(*given), used)

        zeros = map(ad.zeros_like_aval, _chosen(types, linear))
        return jax.linear_transpose(run, *zeros)(cotangents)

    closed = jax.make_jaxpr(backward)(_chosen(types, known), _chosen(call_jaxpr.out_avals, used))
    own = tuple(_Axis(size, (*_chosen(x, known), *[True] * sum(used))) for size, x in axes)
    given = *_chosen(args, known), *_chosen(cotangents, used)
    found = _call.bind(*given, call_jaxpr=closed, widths=widths, axes=own)
    # What the records of an axis share gets the sum of their cotangents.
    shared = ([n for n, x in enumerate(axes) if not x.mapped[i]] for i in range(len(args)))
    return _replaced(nothing, linear, map(jnp.sum, found, _chosen(shared, linear)))


def _without_dead_code(*given: Any) -> tuple[list[bool], Any]:
    needed, equation = partial_eval.dce_jaxpr_closed_call_rule(*given)
    if equation is None:
        return needed, None
    axes = tuple(_Axis(size, tuple(_chosen(x, needed))) for size, x in equation.params["axes"])
    return needed, equation.replace(params=equation.params | {"axes": axes})


_call.def_impl(_run)
_call.def_abstract_eval(_result_types)
# JAX 0.12 lowers in two steps, and this is the first.
_call.to_lojax = _run  # pyright: ignore[reportAttributeAccessIssue]
mlir.register_lowering(_call, mlir.lower_fun(functools.partial(_expand, False)))
mlir.register_lowering(_call, mlir.lower_fun(functools.partial(_expand, True)), "cpu")
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call], ad.primitive_transposes[_call] = _jvp, _transpose
partial_eval.dce_rules[_call] = _without_dead_code
