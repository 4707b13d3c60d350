"""Rounds of scoring on the exact likelihood, each followed by the default's shrinkage.

The ratio |eᴴ K⁻¹ y|² / eᴴ K⁻¹ e is a unit exponential where the spectrum S is right. So S times it
is a periodogram that does not leak, as in the iterative adaptive approach (P. Stoica, J. Li and
H. He, "Spectral analysis of nonuniformly sampled data", IEEE Trans. Signal Processing 57, 2009).
Its autocovariances give reflection coefficients, and shrinking those gives the next S. Each fast
part is multiplied by its own such ratio. At a fixed point the score balances the prior.

The transforms of the blocks are added in phase, so a long record keeps its resolution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxspec.burg import loudness
from jaxspec.burg.coefficients import Coefficients
from jaxspec.burg.recursion import burg_reflection
from jaxspec.incomplete import outliers
from jaxspec.incomplete.uneven import cells, likelihood
from jaxspec.incomplete.uneven.blocks import Blocks, Sizes
from jaxspec.incomplete.uneven.posterior import PROFILE
from jaxspec.inputs.checks import MIN_SAMPLES, Detrend
from jaxspec.inputs.detrending import Scaling, Trend, mean_trend, normalize
from jaxspec.lattice import model_averaging
from jaxspec.lattice.shrinkage import shrink
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import autocovariance_sums
from jaxspec.numerics.linalg import cholesky, invert_lower, matmul
from jaxspec.runtime.loops import scan
from jaxspec.runtime.sharding import match_varying

_ROUNDS = 8
# The start is Burg's fit of this order, as if the times were even, and each fast part at this share
# of its least density.
_FIRST_ORDER, _FIRST_FAST = 4, 0.1
_OUTLIER_INFLATION = 100.0  # an outlier gets so many times its squared error as its variance


class Options(NamedTuple):
    order: int
    detrend: Detrend
    gaps: bool
    robust: bool
    sizes: Sizes


class Estimate(NamedTuple):
    burg: Coefficients
    fast: Float[Array, "2"]  # as shares of the variance
    efficiency: Float[Array, " profile"]
    aliased: Float[Array, " profile"]  # the share of the density that is the fast parts'
    innovations: Inexact[Array, "segments N"]  # with NaN in gaps
    flagged: Bool[Array, "segments N"]


class _State(NamedTuple):
    reflection: Inexact[Array, " n"]  # before shrinkage
    variance: Float[Array, ""]
    fast: Float[Array, "2"]
    windows: Float[Array, " n"]  # the number that would give each coefficient its variance
    efficiency: Float[Array, " cells"]  # the information on a wave, over that of an even record
    outlier_variances: Float[Array, "segments N"]  # the variance that hides each outlier


def _without_trend(white: Inexact[Array, "blocks n columns"]) -> Inexact[Array, "columns columns"]:
    """The mix of the columns that gives the residual of the first, and an orthonormal trend.

    The latter's periodogram makes up for what the trend took (restricted maximum likelihood).
    """
    white = white.reshape(-1, white.shape[-1])[:, ::-1]
    gram = matmul(white.conj().T, white)
    own = gram.diagonal()
    gram += jnp.diag(jnp.where(own == 0, 1, likelihood.loading(gram.dtype) * own))
    mix = invert_lower(cholesky(gram)).conj().T[::-1, ::-1]
    return mix.at[:, 0].set(mix[:, 0] / mix[0, 0])


def _standardized(
    transform: Complex[Array, "segments blocks cells columns"],
    information: Float[Array, " cells"],
    blocks: Blocks,
    sizes: Sizes,
) -> Complex[Array, "segments*columns length"]:
    """Even records whose periodograms add up to the ratio."""
    ratios = jnp.moveaxis(transform, 3, 1).reshape(-1, *transform.shape[1:3])
    ratios *= lax.rsqrt(information)[None, None].astype(ratios.dtype)
    return cells.in_phase(ratios, blocks.starts, sizes.length)


def _fast_ratios(found: likelihood.Score, mix: Array) -> Float[Array, "2"]:
    """yᴴ K⁻¹ C K⁻¹ y / tr K⁻¹ C, which is one where a fast part has the right variance."""
    sums = mix[:, None].conj() * matmul(found.fast_sums.sum(1), mix[:, None])
    return jnp.abs(sums.sum((0, 2, 3)).real / found.fast_traces.sum((0, 1)))


def _outlier_variances(
    weighted: Array, precision: Array, outlier_variances: Array, seen: Array
) -> Array:
    """An outlier is a sample that all the others predict badly, as in `outliers.find`."""
    weighted, precision = lax.stop_gradient((weighted, jnp.where(seen, precision, 1)))
    error = abs2(weighted) / precision**2
    scores = error / jnp.maximum(1 / precision - outlier_variances, likelihood.loading(error.dtype))
    limit = outliers.threshold(weighted) * outliers.typical(scores, seen)
    return _OUTLIER_INFLATION * error * (seen & (scores > limit)).astype(error.dtype)


def _windows(white: Inexact[Array, "segments length"], count: Array, order: int) -> Array:
    """The sandwich variance of `burg.loudness`. Dense stretches weigh as loud ones do."""
    power = abs2(white) / jnp.sum(abs2(white))
    excess = count * autocovariance_sums(power, order) - 1
    return count / loudness.by_lag(count * excess, jnp.broadcast_to(count, excess.shape))[1:]


def _columns(y: Array, times: Array, detrend: Detrend) -> Inexact[Array, "segments N columns"]:
    """The record, and the terms of its trend."""
    count = (False, "constant", "linear").index(detrend)
    terms = [jnp.ones_like(times), times / times[-1]][:count]
    return jnp.stack([y, *(jnp.broadcast_to(x, y.shape).astype(y.dtype) for x in terms)], -1)


def _scaling(first: Scaling, trend: Array, seen: Array, span: Array, variance: Array) -> Scaling:
    offset, slope = jnp.pad(trend, ((0, 0), (0, 2 - trend.shape[1]))).T[..., None]
    offset, slope = mean_trend(Trend(offset, slope / span.astype(slope.dtype)), seen)
    # The loading is noise too, so a float32 spectrum that comes near it is IMPRECISE.
    rounding = jnp.maximum(first.quantization, 0.2 * likelihood.loading(variance.dtype) ** 0.5)
    inner = Scaling(offset, slope, jnp.sqrt(variance), rounding, first.code)
    return first._replace(quantization=rounding).then(inner)


def estimate(
    options: Options, record: tuple[Array, Array], times: Float[Array, " N"], blocks: Blocks
) -> Estimate:
    """`record` holds the samples of all segments, and their standard errors."""
    (samples, errors), sizes, order = record, options.sizes, options.order
    samples = jnp.where(jnp.isnan(samples) | ((errors >= 0) & (errors < jnp.inf)), samples, jnp.inf)
    y, scaling = normalize(samples, options.detrend, options.gaps, times)
    dtype, failed = scaling.scale.dtype, scaling.code != 0
    seen = ~jnp.isnan(samples) | failed
    variances = (jnp.where(seen & ~failed, errors, 0) / scaling.scale) ** 2
    columns = _columns(y, times, options.detrend)[:, blocks.samples]
    count = jnp.maximum(jnp.sum(seen), MIN_SAMPLES).astype(dtype)
    table = model_averaging.table(order, count)

    def step(state: _State, is_first: Array) -> tuple[_State, tuple[Array, ...]]:
        k = shrink(state.reflection, state.windows, table).reflection
        density = state.variance * cells.density(levinson.unit_polynomial(k), sizes)
        fast = jnp.where(is_first, _FIRST_FAST * density.min(), state.fast)
        process = likelihood.consistent(density, fast)
        each = likelihood.of_blocks(blocks, seen, variances + state.outlier_variances), columns
        one = jax.checkpoint(lambda x: likelihood.score(x[0], process, x[1]))
        found = lax.map(lambda segment: lax.map(one, segment), each)

        mix, information = jax.vmap(_without_trend)(found.white), found.information.sum((0, 1))
        white, weighted, transform = (matmul(x, mix[:, None].astype(x.dtype)) for x in found[:3])
        even = _standardized(transform, information, blocks, sizes)
        r = cells.autocovariances(even, process.density)[: order + 1]
        r = r.at[0].mul(1 + likelihood.loading(dtype))
        k = levinson.reflection_from_autocovariances(r if jnp.iscomplexobj(y) else r.real)

        efficiency, outlier_variances = (
            jnp.minimum(information * process.density / count, 1),
            state.outlier_variances,
        )
        windows = _windows(even[:: columns.shape[-1]], count * efficiency.mean(), order)
        if options.robust:
            weighted, precision = blocks.joined(weighted[..., 0]), blocks.joined(found.precision)
            outlier_variances = _outlier_variances(weighted, precision, outlier_variances, seen)
        fast = process.fast * _fast_ratios(found, mix)
        outputs = white[..., 0], -mix[:, 1:, 0], likelihood.aliased(process) / process.density
        return _State(k, r[0].real, fast, windows, efficiency, outlier_variances), outputs

    k = burg_reflection(y, min(_FIRST_ORDER, order))
    one, fast, windows, efficiency = (jnp.ones(x, dtype) for x in ((), 2, order, sizes.cells))
    k = jnp.pad(k, (0, order - len(k)))
    first = _State(k, one, fast, count * windows, efficiency, jnp.zeros_like(variances))
    first = match_varying(first, (y, variances))
    state, (white, trend, aliased) = scan(jax.checkpoint(step), first, np.arange(_ROUNDS) == 0)

    scaling = _scaling(scaling, trend[-1], seen, times[-1], state.variance)
    counts, level = count * windows, count * state.efficiency.mean() / state.windows[0]
    burg = Coefficients(
        state.reflection, counts, jnp.int32(order), count, scaling, state.windows / count, level
    )
    efficiency, aliased = (x.reshape(PROFILE, -1).mean(1) for x in (state.efficiency, aliased[-1]))
    flagged = state.outlier_variances > 0
    innovations: Any = jnp.where(seen & ~flagged, blocks.joined(white[-1]), jnp.nan)
    return Estimate(burg, state.fast / state.variance, efficiency, aliased, innovations, flagged)
