"""The paper's estimator over a batch: its options as a plan, and its result as a `Fit`."""

import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.inputs import checks
from jaxspec.model.ar import common_fields
from jaxspec.model.fit import Fit
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.failures import nan_if_failed
from jaxspec.runtime.partition import Partitioned
from jaxspec.yule_walker import candidates, tuning
from jaxspec.yule_walker.autocovariances import Autocovariances
from jaxspec.yule_walker.kernels import BY_NAME, from_matrix
from jaxspec.yule_walker.posterior import KernelPosterior, template_of
from jaxspec.yule_walker.prior import Kernel, all_ranges, ranges
from jaxspec.yule_walker.tuning import Plan

EVIDENCE = ("exact", "linearized")


def as_kernel(kernel: Any, batch: tuple[int, ...] = ()) -> Kernel:
    """One kernel; or, as a fit of this batch gives it back, one for each record."""
    if isinstance(kernel, str):
        return BY_NAME[checks.one_of("a kernel's name", kernel, BY_NAME)]()
    if not isinstance(kernel, Kernel):
        return from_matrix(kernel)
    shapes = {jnp.shape(x)[: len(batch)] for x in jax.tree.leaves(Partitioned(kernel))}
    for name in all_ranges(kernel):
        if jnp.shape(getattr(kernel, name)) != (batch if shapes == {batch} else ()):
            raise ValueError(f"the kernel's {name} must be a scalar; use jax.vmap for several")
    return kernel


def _fixed_names(fixed: Any, kernels: tuple[Kernel, ...]) -> frozenset[str]:
    known = sorted({"lam"}.union(*map(ranges, kernels)))
    if isinstance(fixed, bool):
        return frozenset(known if fixed else ())
    if not isinstance(fixed, Collection):
        raise TypeError(f"fixed must be True, False or names of hyperparameters, not {fixed!r}")
    names = [fixed] if isinstance(fixed, str) else fixed
    return frozenset(checks.one_of("a name in fixed", name, known) for name in names)


def planned(
    order: int,
    batch: tuple[int, ...],
    kernel: Any,
    evidence: Any,
    pilot_order: Any,
    optimizer: Any,
    fixed: Any,
) -> tuple[Plan, tuple[Kernel, ...]]:
    given = tuple(kernel) if isinstance(kernel, tuple | list) else (kernel,)
    if not given:
        raise ValueError("kernel is an empty tuple; give at least one")
    auto = isinstance(kernel, str) and checks.one_of("kernel", kernel, ["auto", *BY_NAME]) == "auto"
    kernels = (
        tuple(kind() for kind in candidates.AUTO_KERNELS)
        if auto
        else tuple(as_kernel(x, batch) for x in given)
    )
    names = _fixed_names(fixed, kernels)
    if names and any(isinstance(x, str) for x in given):
        raise ValueError(
            "fixed takes its values from a kernel object, as in "
            "kernel=jaxspec.kernels.DI(lam=1.0, beta=0.85)"
        )
    exact = checks.one_of("evidence", evidence, EVIDENCE) == "exact"
    if pilot_order is not None:
        if exact:
            raise ValueError('pilot_order needs evidence="linearized"; the exact one has no pilot')
        pilot_order = checks.integer("pilot_order", pilot_order, 0, order, ", the order")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be None or an Optax transformation, such as optax.adam(0.05), not "
            f"{optimizer!r}"
        )
    rule = candidates.automatic if auto else candidates.as_given
    return Plan(exact, pilot_order, rule, names, optimizer), kernels


def _fit_one(plan: Plan, record: tuple[Autocovariances, tuple], shared: tuple) -> Fit:
    statistics, own = record
    kernels = tuple((x or y).combined() for x, y in zip(own, shared, strict=True))
    found, scaling = tuning.tune(plan, statistics, kernels), statistics.scaling
    objective = found.objective
    if plan.exact:  # the exact evidence is a density of the samples, so it has units
        parts = 2 if jnp.iscomplexobj(found.b) else 1
        objective += parts * statistics.support.samples * jnp.log(scaling.scale)

    def chosen(name: str) -> Array:
        values = jnp.stack([x.get(name, jnp.nan) for x in found.hyperparameters])
        return nan_if_failed(found.code, values[found.choice])

    return Fit(
        *common_fields(found.b, found.code, found.order, scaling),
        hyperparameters={name: chosen(name) for x in found.hyperparameters for name in x},
        objective=nan_if_failed(found.code, objective),
        choice=found.choice,
        order_limited=found.limited,
        candidates=tuple(kernel.name for kernel in kernels),
        _posterior=KernelPosterior(
            found.data,
            found.prior,
            found.tuned,
            tuple(map(template_of, kernels)),
            statistics.support.samples,
        ),
    )


def fit(plan: Plan, statistics: Autocovariances, kernels: tuple[Kernel, ...]) -> Fit:
    *batch, size = statistics.values.shape
    own = tuple(Partitioned(x) if jnp.ndim(x.lam) else None for x in kernels)
    shared = tuple(None if jnp.ndim(x.lam) else Partitioned(x) for x in kernels)
    each = functools.partial(map_records, batch=tuple(batch), entries=size**2, looped=True)
    return each(_fit_one, plan, (statistics, own), (shared,))
