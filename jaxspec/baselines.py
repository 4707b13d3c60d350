"""The estimators that the paper compares with. They work under `jit` and `vmap`, as `fit` does."""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxspec.burg import orders
from jaxspec.inputs import checks
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.detrending import too_coarse
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.model.ar import ARModel, common_fields
from jaxspec.numerics import levinson
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.failures import nan_if_failed
from jaxspec.runtime.partition import Partitioned
from jaxspec.runtime.status import Code, first_of
from jaxspec.yule_walker import regression
from jaxspec.yule_walker.autocovariances import from_samples
from jaxspec.yule_walker.fit import as_kernel
from jaxspec.yule_walker.prior import Kernel

__all__ = ["kernel_pem", "max_entropy"]

_MIN_LOG_ERROR = -30.0  # 130 dB below the variance


def _max_entropy(static: tuple[RecordOptions, str, int], y: jnp.ndarray) -> ARModel:
    options, criterion, least = static
    _, k, support, scaling = from_samples(options, y)
    # On a noise-free record the error falls to rounding, and higher orders would fit only that.
    most = jnp.sum(levinson.log_errors(k)[1:] > _MIN_LOG_ERROR, dtype=jnp.int32)
    most = jnp.maximum(most, max(least, 1))
    order = orders.select(k, support.samples, criterion, least=least, most=most, lags=options.lags)
    a = levinson.polynomial_from_reflection(levinson.truncated(k, order))
    b = a * jnp.exp(-levinson.log_errors(k)[order] / 2).astype(a.dtype)
    code = first_of(
        (scaling.code != 0, scaling.code),
        (too_coarse(scaling, b), Code.IMPRECISE),
        (~levinson.is_minimum_phase(b), Code.NOT_MINIMUM_PHASE),  # by rounding, on pure lines
    )
    return ARModel(*common_fields(b, code, order, scaling))


def max_entropy(
    y: ArrayLike,
    *,
    max_order: int = 50,
    min_order: int = 1,
    criterion: Literal["bic", "aic", "cic"] = "bic",
    lags: Literal["biased", "burg"] = "biased",
    detrend: Detrend = "constant",
) -> ARModel:
    """Classical maximum entropy: Yule-Walker or Burg, at the order that a criterion chooses.

    Args:
        y: Records, shaped (..., N).
        max_order: The highest order to try. b has one entry more, with zeros after `order_used`.
        min_order: The lowest. Make both equal to fix the order.
        criterion: Schwarz's "bic", Akaike's "aic" or Broersen's "cic".
        lags: "biased" is Yule-Walker's method, and "burg" is Burg's.
        detrend: "constant", "linear" or False.

    Examples:
        >>> from jaxspec.baselines import max_entropy
        >>> max_entropy([1, -2, 2, -1], max_order=1).polynomial.round(2).tolist()
        [1.0, 0.8]
    """
    samples = checks.records(y)
    length = samples.shape[-1]
    most = checks.order(max_order, length, "max_order")
    least = checks.integer("min_order", min_order, 0, most, ", which is max_order")
    checks.one_of("lags", lags, ("biased", "burg"))
    options = RecordOptions(most, lags, checks.detrend(detrend), False)
    static = (options, checks.one_of("criterion", criterion, orders.CRITERIA), least)
    return map_records(
        _max_entropy, static, samples[..., None, :], batch=samples.shape[:-1], entries=length
    )


def _kernel_pem(_: None, sums: regression.Windows, kernel: Partitioned) -> ARModel:
    b, hyperparameters, df, code = regression.tune(sums, kernel.combined())
    return ARModel(
        *common_fields(b, code, jnp.int32(len(b) - 1), sums.scaling),
        hyperparameters={name: nan_if_failed(code, x) for name, x in hyperparameters.items()},
        _df=nan_if_failed(code, df),
    )


def kernel_pem(
    y: ArrayLike, *, order: int = 50, kernel: str | Kernel = "di", detrend: Detrend = "constant"
) -> ARModel:
    """The kernel-regularized prediction-error method: the paper's PEM-DI and PEM-TC.

    The predictor has the prior N(0, λK). The kernel and the noise variance maximize the marginal
    likelihood of the last N − order samples. Nothing keeps the result minimum phase: where it is
    not, `status` is NOT_MINIMUM_PHASE and `ok` is False, and `b` and `spectrum` are still given.
    The result has `hyperparameters`, whose λ has no unit.

    Args:
        y: Records, shaped (..., N).
        order: The length of the predictor.
        kernel: A kernel's name, or a `Kernel`.
        detrend: "constant", "linear" or False.
    """
    samples = checks.records(y)
    batch, length = samples.shape[:-1], samples.shape[-1]
    options = RecordOptions(checks.order(order, length), "biased", checks.detrend(detrend), False)
    shared, entries = (Partitioned(as_kernel(kernel)),), (options.order + 1) ** 2
    sums = map_records(
        regression.windows, options, samples[..., None, :], batch=batch, entries=length + entries
    )
    return map_records(_kernel_pem, None, sums, shared, batch=batch, entries=entries, looped=True)
