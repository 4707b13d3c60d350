"""Records that are sharded over devices: where they lie, and how to work on them there.

A record's work needs no other record, so each device takes its own, under `shard_map`. Left to
itself, XLA would keep the devices in step at every turn of a loop, and in JAX 0.9 it would gather
the whole batch for each FFT.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

T = TypeVar("T")


class Place(NamedTuple):
    """The mesh axes over which each axis of a batch is split."""

    mesh: AbstractMesh
    spec: PartitionSpec


def _varying(x: Any) -> frozenset:
    kind: Any = jax.typeof(x)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def match_varying(tree: T, *others: Any) -> T:
    """Under `shard_map`, mark all of a tree as varying wherever any of it, or of `others`, does.

    A loop must end with the type that it began with, and so cannot begin with a plain constant.
    """
    traced = (x for x in jax.tree.leaves((tree, others)) if isinstance(x, Tracer))
    axes = frozenset().union(*map(_varying, traced))
    if not axes:
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - _varying(x)), to="varying"), tree)


def _sharding(x: Any) -> NamedSharding | None:
    sharding = jax.typeof(x).sharding if isinstance(x, Tracer) else getattr(x, "sharding", None)
    spread = isinstance(sharding, NamedSharding) and sharding.mesh.size > 1
    return sharding if spread and not sharding.mesh.manual_axes else None  # pyright: ignore


def place_of(tree: Any, batch: tuple[int, ...]) -> Place | None:
    """Where a batch lies, if it is split over devices.

    Inside `jit` an array shows its Auto axes, but not how it lies on them. It is then taken to lie
    along the first axis that they divide. If it does not, XLA moves it there.
    """
    leaves = [(x, found) for x in jax.tree.leaves(tree) if (found := _sharding(x))]
    for _, found in leaves:
        if any(spec := tuple(found.spec)[: len(batch)]):
            return Place(found.mesh.abstract_mesh, PartitionSpec(*spec))
    for x, found in leaves:
        mesh = found.mesh.abstract_mesh
        count = math.prod(mesh.shape[name] for name in mesh.auto_axes)
        divided = [axis for axis, size in enumerate(batch) if size and size % count == 0]
        if isinstance(x, Tracer) and count > 1 and divided:
            return Place(mesh, PartitionSpec(*[None] * divided[0], mesh.auto_axes))
    return None


def _typed_as(tree: T, mesh: AbstractMesh, spec: PartitionSpec) -> T:
    """Explicit axes are part of an array's type, so JAX wants to be told of any change in them."""
    if not mesh.explicit_axes:
        return tree
    names = (x if isinstance(x, tuple) else (x,) for x in spec)
    explicit = (tuple(name for name in axes if name in mesh.explicit_axes) for axes in names)
    return jax.sharding.reshard(tree, NamedSharding(mesh, PartitionSpec(*explicit)))


def unsplit(x: Any) -> Any:
    """x, in a form that can be indexed anywhere."""
    found = _sharding(x)
    return _typed_as(x, found.mesh.abstract_mesh, PartitionSpec()) if found else x


def with_any_sharding(function: Callable[..., T], *given: Any) -> T:
    """Call a function of one record, which may be under a `shard_map` or a sharded `vmap`.

    Many of JAX's rules for `vmap` refuse an Explicit axis, so for the call those become Auto.
    """
    meshes = (found.mesh.abstract_mesh for x in jax.tree.leaves(given) if (found := _sharding(x)))
    if (mesh := next((x for x in meshes if x.explicit_axes), None)) is None:
        return function(*match_varying(given))
    with jax.sharding.use_abstract_mesh(mesh):
        free: Any = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        return free(*given)


def map_shards(function: Callable, place: Place | None, records: Any, shared: Any) -> Any:
    """`function(records, shared)`, on each device's part of the batch."""
    if place is None:
        return with_any_sharding(function, records, shared)
    (mesh, spec), everywhere = place, PartitionSpec()
    local = functools.partial(with_any_sharding, function)
    mapped = jax.shard_map(local, mesh=mesh, in_specs=(spec, everywhere), out_specs=spec)
    return mapped(_typed_as(records, mesh, spec), _typed_as(shared, mesh, everywhere))


def may_be_split() -> bool:
    """Whether XLA may yet split what is being traced over several devices."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().are_all_axes_manual


def broadcast(x: Any, shape: tuple[int, ...]) -> Any:
    """`jnp.broadcast_to`, which leaves alone what has the shape already."""
    return x if x.shape == shape else jnp.broadcast_to(x, shape)
