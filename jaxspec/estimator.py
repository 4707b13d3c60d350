"""From records, or from lags, to a model: by the lattice, or by the paper's estimator."""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike

from jaxspec.core import checks
from jaxspec.core.batching import map_records
from jaxspec.core.checks import Detrend
from jaxspec.core.packing import Packed
from jaxspec.core.threads import is_plain
from jaxspec.lattice.completion import Filling, as_seen, complete, is_incomplete, of_copies
from jaxspec.lattice.estimate import estimate
from jaxspec.model import template
from jaxspec.model.ar import common_fields
from jaxspec.model.kernel_basis import KernelBasis
from jaxspec.model.lattice_basis import LatticeBasis
from jaxspec.model.members import blank
from jaxspec.model.tuned import Fit
from jaxspec.records import given, orders
from jaxspec.records.given import Given
from jaxspec.records.lines import is_predictable, second_look
from jaxspec.records.outliers import find
from jaxspec.records.residual import correlated_beyond
from jaxspec.records.statistics import (
    Reading,
    Reflections,
    Statistics,
    from_lags,
    from_samples,
    reflections,
)
from jaxspec.yule_walker import candidates, tuning
from jaxspec.yule_walker.kernels import BY_NAME, Kernel, all_ranges, ranges
from jaxspec.yule_walker.tuning import Plan

if TYPE_CHECKING:
    import optax

Kernels = str | Kernel | Sequence[str | Kernel]
LATTICE = "lattice"
KERNEL_NAMES = (LATTICE, "auto", *BY_NAME)
_EVIDENCE = ("exact", "linearized")
_TABLE_ENTRIES = 2**11  # the working memory of the lattice's priors, for one record of a chunk
_BANDED_ENTRIES = 64  # that of filling gaps, for each sample


def as_kernel(kernel: Any, batch: tuple[int, ...] = ()) -> Kernel:
    """One kernel; or, as a fit of this batch gives it back, one for each record."""
    if isinstance(kernel, str):
        return BY_NAME[checks.one_of("a kernel's name", kernel, BY_NAME)]()
    if not isinstance(kernel, Kernel):
        raise TypeError(f"a kernel is a name or an instance, such as kernels.DI(), not {kernel!r}")
    shapes = {jnp.shape(x)[: len(batch)] for x in jax.tree.leaves(Packed(kernel))}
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


def _plan(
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
    exact = checks.one_of("evidence", evidence, _EVIDENCE) == "exact"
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


def _fit_one(plan: Plan, record: tuple[Statistics, tuple], shared: tuple) -> Fit:
    statistics, own = record
    kernels = tuple((x or y).unpacked() for x, y in zip(own, shared, strict=True))
    found, level = tuning.tune(plan, statistics, kernels), statistics.level
    objective = found.objective
    if plan.exact:  # the exact evidence is a density of the samples, so it has units
        parts = 2 if jnp.iscomplexobj(found.b) else 1
        objective += parts * statistics.support.samples * jnp.log(level.scale)

    def chosen(name: str) -> Array:
        values = jnp.stack([x.get(name, jnp.nan) for x in found.hyperparameters])
        return blank(found.code, values[found.choice])

    return Fit(
        *common_fields(found.b, found.code, found.order, level),
        hyperparameters={name: chosen(name) for x in found.hyperparameters for name in x},
        objective=blank(found.code, objective),
        choice=found.choice,
        order_limited=found.limited,
        candidates=tuple(kernel.name for kernel in kernels),
        _basis=KernelBasis(found.data, found.prior, found.tuned),
        _kernels=tuple(map(template.of, kernels)),
    )


def _tuned(plan: Plan, statistics: Statistics, kernels: tuple[Kernel, ...]) -> Fit:
    *batch, size = statistics.lags.shape
    own = tuple(Packed(x) if jnp.ndim(x.lam) else None for x in kernels)
    shared = tuple(None if jnp.ndim(x.lam) else Packed(x) for x in kernels)
    each = functools.partial(map_records, batch=tuple(batch), entries=size**2, looped=True)
    return each(_fit_one, plan, (statistics, own), (shared,))


def _lattice_one(
    _: None, parts_of_record: tuple[Reflections, Filling | None], samples: Array | None
) -> Fit:
    record, filling = parts_of_record
    seen = jnp.ones_like(record.samples)
    if filling is not None:
        seen = filling.seen
        record = as_seen(record, seen)._replace(level=filling.level.then(record.level))
    found = estimate(record, record.samples if samples is None else samples)
    code, level, posterior = found.code, record.level, found.posterior
    parts = 2 if jnp.iscomplexobj(found.b) else 1
    return Fit(
        *common_fields(found.b, code, record.order, level),
        hyperparameters={name: blank(code, x) for name, x in found.hyperparameters.items()},
        objective=blank(code, found.objective + parts * record.samples * jnp.log(level.scale)),
        choice=jnp.int32(0),
        order_limited=found.limited,
        candidates=(LATTICE,),
        _basis=LatticeBasis(
            posterior.reflection, posterior.spread, posterior.df + 1, record.samples, seen
        ),
    )


def _lattice(reading: Reading, samples: Any) -> Fit:
    *batch, segments, length = samples.shape
    size = segments * length
    # Alone, a long record takes only its own branches and steps.
    each = functools.partial(
        map_records, batch=tuple(batch), entries=size, looped=reading.order >= orders.LATTICE_CAP
    )
    later, whole, filling = reading, samples, None
    if is_incomplete(reading, segments):
        later = of_copies(reading, segments)
        whole, filling = each(
            complete, reading, samples, entries=_BANDED_ENTRIES * size, looped=True
        )
    record = each(reflections, later, whole)
    if not is_plain(record) or is_predictable(jax.device_get(record)).any():
        record = each(second_look, later, (whole, record))
    count = None if reading.gaps else np.asarray(size, record.samples.dtype)
    entries = _TABLE_ENTRIES + 32 * reading.order
    model = each(_lattice_one, None, (record, filling), (count,), entries=entries, looped=False)
    if not orders.is_capped(reading.order, length):
        return model
    beyond = each(correlated_beyond, reading, (samples, model.b), looped=False)
    return eqx.tree_at(lambda x: x.order_limited, model, model.order_limited | beyond)


def _is_lattice(kernel: Any, papers: dict[str, bool]) -> bool:
    """`papers` tells which options of the paper's estimator were given."""
    given = [name for name, is_given in papers.items() if is_given]
    if not isinstance(kernel, str):
        return kernel is None and not given
    if checks.one_of("kernel", kernel, KERNEL_NAMES) == LATTICE and given:
        raise ValueError(
            f'{given[0]} belongs to the paper\'s estimator; leave it out, or pass kernel="auto"'
        )
    return kernel == LATTICE


def prepared(records: Given, detrend: Detrend, outliers: Any) -> tuple[Given, dict[str, Any]]:
    """The records with gaps for their outliers, if asked; and the fields that tell of them."""
    extras: dict[str, Any] = {} if records.grid is None else {"_clock": records.grid.clock}
    if checks.one_of("outliers", outliers, ("keep", "gaps")) == "keep":
        return records, extras
    *batch, segments, length = records.samples.shape
    size = {"batch": tuple(batch), "entries": _BANDED_ENTRIES * segments * length}
    taken = map_records(find, detrend, records.samples, **size, looped=True).taken
    return given.without(records, taken), extras | {"outliers": given.as_given(records, taken)}


def fit_given(
    records: Given,
    *,
    order: Any,
    kernel: Any,
    lags: Any,
    evidence: Any,
    pilot_order: Any,
    detrend: Any,
    optimizer: Any,
    fixed: Any,
    outliers: Any,
) -> Fit:
    """`fit`, on records that are already laid out."""
    checks.one_of("lags", lags, ("burg", "biased"))
    robust = checks.one_of("outliers", outliers, ("keep", "gaps")) == "gaps"
    if lags == "biased" and (robust or (records.gaps and not records.ragged)):
        raise ValueError(
            'missing="gaps", outliers="gaps" and holes in times need lags="burg": biased lags '
            "would fill gaps with zeros"
        )
    *batch, segments, length = records.samples.shape
    each = functools.partial(map_records, batch=tuple(batch), entries=segments * length)
    papers = {
        'lags="biased"': lags == "biased",
        'evidence="linearized"': checks.one_of("evidence", evidence, _EVIDENCE) != "exact",
        "pilot_order": pilot_order is not None,
        "optimizer": optimizer is not None,
        "fixed": fixed is not False,
    }
    lattice, detrend = _is_lattice(kernel, papers), checks.detrend(detrend)
    if order is None:
        expected = orders.default_order(records.total, length)
        order = orders.lattice_order(records.total, length) if lattice else expected
    else:
        expected = order = checks.order(order, length, lattice=lattice)
    kernel = "auto" if kernel is None else kernel
    paper = (
        None
        if lattice
        else _plan(order, tuple(batch), kernel, evidence, pilot_order, optimizer, fixed)
    )

    records, extras = prepared(records, detrend, outliers)
    reading = Reading(order, lags, detrend, given.has_gaps(records), expected)
    if paper is None:
        model = _lattice(reading, records.samples)
    else:
        model = _tuned(paper[0], each(from_samples, reading, records.samples), paper[1])
    return dataclasses.replace(model, **extras) if extras else model


def fit(
    y: ArrayLike | Sequence,
    *,
    order: int | None = None,
    kernel: Kernels | None = None,
    lags: Literal["burg", "biased"] = "burg",
    evidence: Literal["exact", "linearized"] = "exact",
    pilot_order: int | None = None,
    detrend: Detrend = "constant",
    missing: Literal["raise", "gaps"] = "raise",
    optimizer: "optax.GradientTransformation | None" = None,
    fixed: bool | Collection[str] = False,
    pool: bool = False,
    outliers: Literal["keep", "gaps"] = "keep",
    times: Any = None,
) -> Fit:
    """Fit a minimum-phase AR model of high order, with a prior in place of a choice of order.

    The default, "lattice", shrinks Burg's reflection coefficients, averaging over a table of
    priors by their evidence. Any other kernel gives the estimator of M. Zorzi, "A new kernel-based
    approach for spectral estimation" (arXiv:2004.14184). It solves (Σ + (MλK)⁻¹) b ∝ (1, 0, …, 0),
    where Σ is the Toeplitz matrix of the lags and λK maximizes the marginal likelihood.

    Both work under `jit`, `vmap`, `grad` and `jvp`, in JAX's precision. Wrong shapes and options
    raise; bad data sets the record's `status`.

    Args:
        y: Real or complex records, shaped (..., N). Leading axes are independent records.
        order: n. For the lattice it is by default N / 4 or a little more, up to 8,192, and at most
            65,536. For other kernels it is by default about 2.5 √N, up to 512, and at most 4,096.
        kernel: "lattice"; or "auto", a name, a `Kernel`, or a tuple of those to choose from by
            evidence. None is "lattice", unless `lags`, `evidence`, `pilot_order`, `optimizer` or
            `fixed` is changed: those belong to the paper's estimator, and make it "auto".
        lags: "burg", or the paper's "biased".
        evidence: "exact", with M = N; or the paper's "linearized", with M = N − n.
        pilot_order: The order of the pilot of the linearized evidence. By default BIC's.
        detrend: "constant", "linear" or False.
        missing: With "gaps", NaN and masked samples are gaps to estimate across. With "raise"
            they set the status NON_FINITE, since compiled code cannot raise.
        optimizer: An Optax transformation to use in place of the Newton search.
        fixed: True holds all hyperparameters at the kernel object's values; names hold those
            alone. The values of the others are not used.
        pool: Fit one model to all segments: y is (..., segments, N), or a list of any lengths.
        outliers: With "gaps", samples that their neighbours cannot predict become gaps. The
            result's `outliers` flags them.
        times: The time of each sample, as numbers or datetimes on a regular grid, oldest or newest
            first. Holes become gaps. They give the model's `fs`, which for datetimes is in hertz.
            All records share them, and they cannot be traced.

    >>> import jaxspec, numpy as np
    >>> noise = np.random.default_rng(0).standard_normal(500)
    >>> model = jaxspec.fit(np.sin(2 * np.pi * 0.2 * np.arange(500)) + noise)
    >>> bool(model.ok), round(float(model.peaks().frequency[0]), 2)
    (True, 0.2)
    """
    return fit_given(
        given.segments(y, pool, missing, times),
        order=order,
        kernel=kernel,
        lags=lags,
        evidence=evidence,
        pilot_order=pilot_order,
        detrend=detrend,
        optimizer=optimizer,
        fixed=fixed,
        outliers=outliers,
    )


def fit_lags(
    lags: ArrayLike,
    samples: ArrayLike,
    *,
    kernel: Kernels = "auto",
    evidence: Literal["exact", "linearized"] = "exact",
    pilot_order: int | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    fixed: bool | Collection[str] = False,
) -> Fit:
    """The paper's estimator, from lags of your own.

    Args:
        lags: r₀ … rₙ, with rₖ = E y[t + k] y[t]*, shaped (..., n + 1). Their number sets the order.
        samples: N, the number of samples behind them, which weighs them against the prior.
        kernel, evidence, pilot_order, optimizer, fixed: As in `fit`, but for "lattice".
    """
    values = checks.inexact(lags, "lags")
    batch, size = values.shape[:-1], values.shape[-1]
    order = checks.order(size - 1, size, "the order, which is one less than the number of lags,")
    count = checks.numeric(samples, "samples")
    if count.shape not in ((), batch):
        raise ValueError(f"samples must be a number or have shape {batch}, not {count.shape}")
    if not isinstance(count, Tracer) and not np.all(count > order):
        raise ValueError(f"samples must exceed the order, {order}; got {samples}")
    plan, kernels = _plan(order, batch, kernel, evidence, pilot_order, optimizer, fixed)
    both = (values, jnp.broadcast_to(jnp.asarray(count, values.real.dtype), batch))
    statistics = map_records(from_lags, None, both, batch=batch, entries=size)
    return _tuned(plan, statistics, kernels)
