"""`fit` and `fit_lags`: checking their options, and choosing the estimator."""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike

from jaxspec.burg import orders
from jaxspec.incomplete import fit as incomplete
from jaxspec.incomplete.uneven import fit as uneven
from jaxspec.inference.batches import checked, checked_exact, unchecked
from jaxspec.inputs import checks, layout
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.clock import JITTERED, UNEVEN, Unit
from jaxspec.inputs.layout import Records
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.lattice.fit import LATTICE
from jaxspec.lines import fit as line_fit
from jaxspec.model.fit import Fit
from jaxspec.runtime.batching import map_records
from jaxspec.yule_walker import fit as paper
from jaxspec.yule_walker.autocovariances import from_lags, from_samples
from jaxspec.yule_walker.kernels import BY_NAME
from jaxspec.yule_walker.prior import Kernel

if TYPE_CHECKING:
    import optax

Kernels = str | Kernel | ArrayLike | Sequence[str | Kernel]
KERNEL_NAMES = (LATTICE, "auto", *BY_NAME)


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


def _default(records: Records, options: RecordOptions, count: int, outliers: Any) -> Fit:
    """The continuum plus up to `count` lines. The check is of the continuum."""
    order, detrend, kind = options.order, options.detrend, records.clock.kind

    def exact(records: Records, robust: bool = False) -> Fit:
        def continuum(rest: Records) -> Fit:
            found = uneven.fit(rest, order, detrend, robust)
            flags = layout.as_given(rest, found.flagged) if robust else None
            return checked_exact(found, rest, detrend, _clock=rest.clock, outliers=flags)

        return line_fit.around(
            continuum, records, count, order, detrend, kind in (UNEVEN, JITTERED)
        )

    if records.errors is not None or kind == UNEVEN:
        if outliers is incomplete.AND_TRANSIENTS:
            records.check_on_grid('average="median"', 'outliers="gaps" leaves out glitches')
        return exact(records, incomplete.is_robust(outliers))
    records, fields = incomplete.without_outliers(records, detrend, outliers)
    options = options._replace(gaps=layout.has_gaps(records))

    def on_grid(rest: Records) -> Fit:
        return checked(incomplete.fit(options, rest.samples), rest, detrend, _clock=rest.clock)

    model = line_fit.around(on_grid, records._replace(gaps=options.gaps), count, order, detrend)
    if kind == JITTERED:
        model = uneven.where_jitter_shows(model, records, lambda: exact(records))
    return dataclasses.replace(model, **fields) if "outliers" in fields else model


def fit_records(
    records: Records,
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
    lines: Any,
) -> Fit:
    """`fit`, on records that are already laid out."""
    checks.one_of("lags", lags, ("burg", "biased"))
    robust = incomplete.is_robust(outliers)
    if lags == "biased" and (robust or (records.gaps and not records.ragged)):
        raise ValueError(
            'missing="gaps", outliers="gaps" and holes in times need lags="burg": biased lags '
            "would fill gaps with zeros"
        )
    *batch, segments, length = records.samples.shape
    each = functools.partial(map_records, batch=tuple(batch), entries=segments * length)
    papers = {
        'lags="biased"': lags == "biased",
        'evidence="linearized"': checks.one_of("evidence", evidence, paper.EVIDENCE) != "exact",
        "pilot_order": pilot_order is not None,
        "optimizer": optimizer is not None,
        "fixed": fixed is not False,
    }
    default, detrend = _is_lattice(kernel, papers), checks.detrend(detrend)
    if order is None and getattr(kernel, "ndim", 0) == 2:
        order = len(kernel) - 1
    if order is None:
        expected = orders.default_order(records.total, length)
        order = orders.lattice_order(records.total, length) if default else expected
    else:
        expected = order = checks.order(order, length, lattice=default)
    options = RecordOptions(order, lags, detrend, records.gaps, expected)
    count = line_fit.slots(lines, order)
    if default:
        return _default(records, options, count, outliers)
    if lines:
        raise ValueError("lines belongs to the default estimator; the paper's fits no lines")

    kernel = "auto" if kernel is None else kernel
    plan, kernels = paper.planned(
        order, tuple(batch), kernel, evidence, pilot_order, optimizer, fixed
    )
    records.check_on_grid("the paper's estimator", "use the default kernel, with no option of it")
    records, fields = incomplete.without_outliers(records, detrend, outliers)
    options = options._replace(gaps=layout.has_gaps(records))
    model = paper.fit(plan, each(from_samples, options, records.samples), kernels)
    return checked(model, records, detrend, **fields)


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
    unit: Unit | None = None,
    errors: ArrayLike | None = None,
    lines: int | None = None,
) -> Fit:
    """Fit a minimum-phase AR model of high order, with a prior in place of a choice of order.

    The default, "lattice", shrinks Burg's reflection coefficients, averaging over a table of
    priors by their evidence. Any other kernel gives the estimator of M. Zorzi, "A new kernel-based
    approach for spectral estimation" (arXiv:2004.14184). It solves (Σ + (MλK)⁻¹) b ∝ (1, 0, …, 0),
    where Σ is the Toeplitz autocovariance matrix and λK maximizes the marginal likelihood.

    Both work under `jit`, `vmap`, `grad` and `jvp`, in JAX's precision. Wrong shapes and options
    raise; bad data sets the record's `status`.

    Args:
        y: Real or complex records, shaped (..., N). Leading axes are independent records.
        order: n. For the lattice it is by default N / 4 or a little more, up to 8,192, and at most
            65,536. For other kernels it is by default about 2.5 √N, up to 512, and at most 4,096.
        kernel: "lattice"; or "auto", a name, a `Kernel`, a matrix, or a tuple of those to choose
            from by evidence. None is "lattice", unless `lags`, `evidence`, `pilot_order`,
            `optimizer` or `fixed` is changed: those belong to the paper's estimator, and make it
            "auto".
        lags: How the autocovariances are estimated: from Burg's reflection coefficients ("burg"),
            or as the paper does ("biased").
        evidence: The marginal likelihood: "exact", with M = N; or the paper's "linearized", with
            M = N − n.
        pilot_order: The order of the first estimate, about which the likelihood is linearized. By
            default the Bayesian information criterion chooses it.
        detrend: "constant", "linear" or False.
        missing: With "gaps", NaN and masked samples are gaps to estimate across. With "raise"
            they set the status NON_FINITE, since compiled code cannot raise.
        optimizer: An Optax transformation to use in place of the Newton search. Reuse one object,
            since each new one compiles.
        fixed: True holds all hyperparameters at the kernel object's values; names hold those
            alone. The values of the others are not used, not even as a starting point.
        pool: Fit one model to all segments: y is (..., segments, N), or a list of any lengths.
        outliers: With "gaps", samples that their neighbours cannot predict become gaps. The
            result's `outliers` flags them.
        times: The time of each sample, as numbers, datetimes or durations, in any order. On a grid,
            holes become gaps. Other times get the exact likelihood, which needs the lattice. They
            give the model's `fs`. All records share them, and they cannot be traced.
        unit: With dates or durations, frequencies are in cycles per "second", which is the default,
            or per "minute", "hour", "day", "week", "month" or "year".
        errors: The known standard error of each sample, or of all. That noise is left out of the
            spectrum. It takes the exact likelihood, on a grid too.
        lines: The most sinusoids that the lattice takes out, and fits apart from the continuum.
            It sets the shape of the model's `lines()`. By default it is half the order, up
            to 512. With 0 the fit is a continuum alone.

    Returns:
        The model, with the batch shape of y.

    Examples:
        >>> import jaxspec, numpy as np
        >>> noise = np.random.default_rng(0).standard_normal(500)
        >>> model = jaxspec.fit(np.sin(2 * np.pi * 0.2 * np.arange(500)) + noise)
        >>> bool(model.ok), round(float(model.peaks().frequency[0]), 2)
        (True, 0.2)
    """
    return fit_records(
        layout.segments(y, pool, missing, times, unit, errors),
        order=order,
        kernel=kernel,
        lags=lags,
        evidence=evidence,
        pilot_order=pilot_order,
        detrend=detrend,
        optimizer=optimizer,
        fixed=fixed,
        outliers=outliers,
        lines=lines,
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
    """The paper's estimator, from autocovariances of your own.

    Args:
        lags: r₀ … rₙ, with rₖ = E y[t + k] y[t]*, shaped (..., n + 1). Their number sets the order.
        samples: N, the number of samples behind them, which weighs them against the prior.

    The options are those of `fit`, but the kernel cannot be "lattice".
    """
    values = checks.inexact(lags, "lags")
    batch, size = values.shape[:-1], values.shape[-1]
    order = checks.order(size - 1, size, "the order, which is one less than the number of lags,")
    count = checks.numeric(samples, "samples")
    if count.shape not in ((), batch):
        raise ValueError(f"samples must be a number or have shape {batch}, not {count.shape}")
    if not isinstance(count, Tracer) and not np.all(count > order):
        raise ValueError(f"samples must exceed the order, {order}; got {samples}")
    plan, kernels = paper.planned(order, batch, kernel, evidence, pilot_order, optimizer, fixed)
    both = (values, jnp.broadcast_to(jnp.asarray(count, values.real.dtype), batch))
    statistics = map_records(from_lags, None, both, batch=batch, entries=size)
    return unchecked(paper.fit(plan, statistics, kernels))
