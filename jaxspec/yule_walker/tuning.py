"""From the statistics of one record to its tuned estimate. Nothing here depends on N."""

import functools
from typing import TYPE_CHECKING, NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.burg import orders
from jaxspec.inputs.detrending import too_coarse
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime import batching
from jaxspec.runtime.loops import select, when, while_loop
from jaxspec.runtime.partition import Partitioned
from jaxspec.runtime.status import Code, first_of
from jaxspec.yule_walker import descent, implicit
from jaxspec.yule_walker.autocovariances import Autocovariances
from jaxspec.yule_walker.candidates import Rule, as_given
from jaxspec.yule_walker.evidence import Prior, Whittle
from jaxspec.yule_walker.prior import Kernel, made_valid
from jaxspec.yule_walker.reparameterization import Reparameterization, Theta
from jaxspec.yule_walker.search import Found, nothing_found, search
from jaxspec.yule_walker.surface import Surface

if TYPE_CHECKING:
    import optax

_LOADING_STEP = 32.0
_ROUGH_LOADING = 1e-10  # above it, rounding is not what stops a search from converging
_MAX_LOADING = 1e-5
# Rounding changes the right-hand side of the equations by the fraction eps ‖b‖₁ b₀, and the power
# of a noise-free line by up to some tens of times that.
_MAX_ROUNDING = 4e-3
# A zero is at least about 1 / (n² ‖b‖²) from the circle. If eps is under this share of that, the
# estimate needs no check.
_NEEDS_CHECK = 1e-6
# In units of eps, by the bits of the float: the least distance of a zero from the circle.
_MARGINS = {32: 16, 64: 256}
_FIRST_LOADING = 4.0  # in units of eps √n, in float64
_MAX_LOG_POWER = 36.0  # 1 / eps of float64
# The linearized objective tends to zero as b → 0, so a minimum that is no lower is that one.
_COLLAPSE = -1e-4
_LAST_FREEDOM = 1.2  # a last pivot of A above this leaves that coefficient to the data
_WEIGHT_SLACK, _RESPONSE_SLACK = 1e3, 1e-5  # for rounding: of log w in units of eps, and of h₀


class Plan(NamedTuple):
    """How to tune. Hashable, so that it can be a static argument."""

    exact: bool = True
    pilot_order: int | None = None
    rule: Rule = as_given
    fixed: frozenset[str] = frozenset()
    optimizer: "optax.GradientTransformation | None" = None


class Estimate(NamedTuple):
    """The tuned fit of one record. Only the hyperparameters are in the record's own units."""

    b: Inexact[Array, " n+1"]
    data: Whittle
    prior: Prior
    hyperparameters: tuple[dict[str, Array], ...]  # of each kernel; the chosen one's hold
    objective: Float[Array, ""]
    choice: Int[Array, ""]
    tuned: Int[Array, ""]  # the number of tuned hyperparameters
    order: Int[Array, ""]
    limited: Bool[Array, ""]
    code: Int[Array, ""]


def pilot_gain(statistics: Autocovariances, order: int | None) -> Float[Array, ""]:
    """b̃₀ of the Yule-Walker model of this order, or of BIC's order, in normalized units."""
    k, support = statistics.reflection, statistics.support
    bic = orders.select(k, support.samples, "bic", least=1, most=support.order)
    return jnp.exp(-levinson.log_errors(k)[bic if order is None else order] / 2)


def _with_loading(surface: Surface, loading: Array) -> Surface:
    """Add white noise. Σ stays Toeplitz, which the minimum-phase guarantee needs."""
    data = cast(Whittle, surface.data)
    loaded = data.autocovariances.at[0].add(loading.astype(data.autocovariances.dtype))
    return Surface(Whittle(loaded, data.count, data.pilot), surface.reparams, surface.candidates)


def rough_power(reflection: Inexact[Array, " n"], order: Array) -> Float[Array, ""]:
    """‖b‖² at this order, if the signs of the reflection coefficients were random."""
    within_order = jnp.arange(len(reflection), dtype=jnp.int32) < order
    growth = jnp.sum(jnp.log1p(abs2(reflection)), where=within_order)
    return jnp.exp(jnp.minimum(growth - levinson.log_errors(reflection)[order], _MAX_LOG_POWER))


class _Attempt(NamedTuple):
    found: Found
    loading: Float[Array, ""]
    again: Bool[Array, ""]


def _locate(plan: Plan, surface: Surface, power: Array) -> _Attempt:
    """The best candidate and θ, and the diagonal loading that its estimate needs.

    On noise-free lines Σ is singular to rounding: the objective is rough, and the zeros of b lie
    closer to the unit circle than a float can tell. The loading starts near machine precision,
    and rises until the search converges, the zeros are clearly inside, and their distance from
    the circle, which sets the power of a line, is not the work of rounding. Float32 is spared the
    last test, as it gets a status for that.
    """
    info, size, by_newton = jnp.finfo(surface.dtype), surface.data.size, plan.optimizer is None
    eps, double = float(info.eps), info.bits == 64
    descend = descent.newton
    if plan.optimizer is not None:
        descend = functools.partial(descent.with_optax, plan.optimizer)

    def attempt(last: _Attempt) -> _Attempt:
        loading = last.loading * _LOADING_STEP
        loaded = _with_loading(surface, loading)
        found = search(loaded, power, descend, wanted=last.again)

        def needs_more() -> Array:
            b, _ = (posterior := loaded.posterior(found.candidate, found.theta)).estimate()
            stuck = ~found.converged & by_newton & (loading < _ROUGH_LOADING)
            rounded = double & (eps * jnp.sum(jnp.abs(b)) * b[0].real > _MAX_ROUNDING)
            unstable = ~levinson.is_minimum_phase(b, _MARGINS[info.bits] * eps)
            return stuck | rounded | (unstable & _is_proved(posterior.prior))

        again = when(power * size**2 * eps > _NEEDS_CHECK, needs_more, jnp.array(False))
        return _Attempt(found, loading, again & (loading < _MAX_LOADING))

    first = eps * (_FIRST_LOADING * size**0.5 if double else 1)
    before = jnp.asarray(first / _LOADING_STEP, surface.dtype)
    start = _Attempt(nothing_found(surface), before, jnp.array(True))
    return while_loop(lambda last: last.again, attempt, start, surface)


def _is_proved(prior: Prior) -> Array:
    """Whether the prior meets the conditions under which every estimate is minimum phase."""
    s, h = prior.log_weights, prior.response
    if prior.is_dense:
        return jnp.array(False)
    falls = jnp.all(s[1:] <= s[:-1] + _WEIGHT_SLACK * jnp.finfo(s.dtype).eps)
    return falls if h is None else falls & (jnp.abs(h[0] - 1) < _RESPONSE_SLACK)


def _surface(
    plan: Plan, statistics: Autocovariances, kernels: tuple[Kernel, ...]
) -> tuple[Surface, Array]:
    """The surface, and a rough ‖b‖²."""
    k, support = statistics.reflection, statistics.support
    if plan.exact:
        data = Whittle(statistics.values, support.samples, None)
    else:
        data = Whittle(statistics.values, support.windows, pilot_gain(statistics, plan.pilot_order))
    low = orders.select(k, support.samples, "bic", least=0, most=support.order)
    log_variance = 2 * jnp.log(statistics.scaling.scale)
    reparams = tuple(Reparameterization(Partitioned(x), log_variance, plan.fixed) for x in kernels)
    return Surface(data, reparams, plan.rule(reparams, support.order, low)), rough_power(k, low)


def _hyperparameters(surface: Surface, choice: Array, theta: Theta) -> tuple[dict[str, Array], ...]:
    """θ means nothing to the kernels that lost, so they are read at the origin."""
    points = (select(choice == i, theta, surface.origin) for i in range(len(surface.reparams)))
    return tuple(x.hyperparameters(y) for x, y in zip(surface.reparams, points, strict=True))


def tune(plan: Plan, statistics: Autocovariances, kernels: tuple[Kernel, ...]) -> Estimate:
    """Tune each candidate by its evidence, choose one, and solve for b."""
    kernels, in_range = zip(*map(made_valid, kernels), strict=True)
    surface, power = _surface(plan, statistics, kernels)
    locate = functools.partial(_locate, plan)
    if plan.optimizer is None:  # an optimizer may hold traced values, which the loop cannot take
        locate = batching.looped_on_cpu(locate)
    found, loading, _ = lax.stop_gradient(locate(*lax.stop_gradient((surface, power))))

    surface, index, theta = _with_loading(surface, loading), found.candidate, found.theta
    if surface.has_freedom:
        theta = implicit.minimizer(surface, index, theta)
    posterior = surface.posterior(index, theta)
    b, objective = posterior.estimate()
    choice, order = surface.of(index, lambda x: x.kernel), surface.of(index, lambda x: x.order)
    within_order = jnp.arange(len(b), dtype=jnp.int32) <= order
    b = jnp.where(within_order, b, 0).at[0].set(b[0].real.astype(b.dtype))
    hyperparameters = _hyperparameters(surface, choice, theta)

    scaling, tunes_scale = statistics.scaling, surface.reparams[0].tunes_scale
    lam = jnp.stack([x["lam"] for x in hyperparameters])[choice]
    lost = (loading >= _MAX_LOADING) | ~(lam > 0) | (jnp.isinf(lam) & tunes_scale)
    # If rounding stopped the search, b is over-smoothed, so take the dynamic range from the pilot.
    lost |= ~found.converged & too_coarse(scaling, jnp.sqrt(power)[None])
    finite = (jnp.all(jnp.isfinite(x)) for x in posterior.prior if x is not None)
    valid, plain = jnp.all(jnp.stack([*in_range, *finite])), lax.stop_gradient(b)
    stable = when(
        ~_is_proved(posterior.prior), lambda: levinson.is_minimum_phase(plain), jnp.array(True)
    )
    code = first_of(
        (scaling.code > Code.ORDER_LOWERED.value, scaling.code),
        (~valid, Code.INVALID_KERNEL),
        ((objective > _COLLAPSE) & (tunes_scale and not plan.exact), Code.COLLAPSED),
        (lost | too_coarse(scaling, b, loading), Code.IMPRECISE),
        (~stable, Code.NOT_MINIMUM_PHASE),
        (~found.converged, Code.NOT_CONVERGED),
        (True, scaling.code),
    )
    limited = posterior.factor.diagonal().real[statistics.support.order] ** 2 > _LAST_FREEDOM
    return Estimate(
        b,
        cast(Whittle, surface.data),
        posterior.prior,
        hyperparameters,
        objective,
        choice,
        surface.of(index, lambda x: len(surface.reparams[x.kernel].free) + tunes_scale),
        order,
        limited | surface.of(index, lambda x: x.order_limited, bool),
        code,
    )
