"""From the statistics of one record to its tuned estimate. Nothing here depends on N."""

import functools
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.core import batching, levinson
from jaxspec.core.linalg import abs2
from jaxspec.core.status import Code, first_of
from jaxspec.records import orders
from jaxspec.records.level import too_coarse
from jaxspec.records.statistics import Statistics
from jaxspec.yule_walker import implicit
from jaxspec.yule_walker.evidence import Posterior, Prior, Whittle
from jaxspec.yule_walker.kernels import DI, Boosted, Kernel
from jaxspec.yule_walker.search import Found, search
from jaxspec.yule_walker.surface import Surface

if TYPE_CHECKING:
    import optax

# The kernels of kernel="auto". DI also enters a second time, cut off at BIC's order.
AUTO = (DI, Boosted)
# The price of each tuned hyperparameter beyond λ, in nats. Akaike's price is 1, and it lets
# noise buy a richer kernel too often; Schwarz's is ½ log N, about 3, and it loses real gains.
_PRICE = 2.0
_FLOOR_STEP = 32.0
_ROUGH_FLOOR = 1e-10  # above it, rounding is not what stops a search from converging
_MAX_FLOOR = 1e-5
# Rounding changes the right-hand side of the equations by the fraction eps ‖b‖₁ b₀, and the power
# of a noise-free line by up to some tens of times that.
_MAX_ROUNDING = 4e-3


class Plan(NamedTuple):
    """How to tune. Hashable, so that it can be a static argument."""

    exact: bool = True
    pilot_order: int | None = None
    auto: bool = False
    fixed: frozenset[str] = frozenset()
    optimizer: "optax.GradientTransformation | None" = None


class Estimate(NamedTuple):
    """The tuned fit of one record. Only the hyperparameters are in the record's own units."""

    b: Inexact[Array, " n+1"]
    data: Whittle
    prior: Prior
    hyperparameters: dict[str, Float[Array, ""]]
    objective: Float[Array, ""]
    choice: Int[Array, ""]
    order: Int[Array, ""]
    limited: Bool[Array, ""]
    code: Int[Array, ""]


def pilot_gain(statistics: Statistics, order: int | None) -> Float[Array, ""]:
    """b̃₀ of the Yule-Walker model of this order, or of BIC's order, in normalized units."""
    k, support = statistics.reflection, statistics.support
    bic = orders.select(k, support.samples, "bic", least=1, most=support.order)
    return jnp.exp(-levinson.log_errors(k)[bic if order is None else order] / 2)


def _with_floor(surface: Surface, floor: Array) -> Surface:
    """Add white noise. Σ stays Toeplitz, which the minimum-phase guarantee needs."""
    add = lambda lags: lags.at[0].add(floor.astype(lags.dtype))  # noqa: E731
    return eqx.tree_at(lambda s: s.data.lags, surface, replace_fn=add)


def rough_power(reflection: Inexact[Array, " n"], order: Array) -> Float[Array, ""]:
    """‖b‖² at this order, if the signs of the reflection coefficients were random."""
    kept = jnp.arange(len(reflection), dtype=jnp.int32) < order
    growth = jnp.sum(jnp.log1p(abs2(reflection)), where=kept)
    return jnp.exp(jnp.minimum(growth - levinson.log_errors(reflection)[order], 36.0))


def _best(plan: Plan, surface: Surface, power: Array, penalties: Array) -> Found:
    if surface.has_freedom:
        return search(surface.prepared(), power, penalties, plan.optimizer)
    theta, index = jnp.zeros(1, surface.dtype), jnp.int32(0)
    if len(surface.picks) > 1:
        indices = jnp.arange(len(surface.picks), dtype=jnp.int32)
        values = lax.map(lambda i: surface.value(i, theta), indices)
        index = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf)).astype(jnp.int32)
    return Found(index, theta, theta[0], jnp.array(True))


def _locate(
    plan: Plan, surface: Surface, power: Array, penalties: Array
) -> tuple[Found, Float[Array, ""]]:
    """The best candidate and θ, and the white floor that its estimate needs.

    On noise-free lines Σ is singular to rounding: the objective is rough, and the zeros of b lie
    closer to the unit circle than a float can tell. The floor starts near machine precision, and
    rises until the search converges, the zeros are clearly inside, and their distance from the
    circle, which sets the power of a line, is not the work of rounding. Float32 is spared the last
    test, as it gets a status for that.
    """
    eps, size = float(jnp.finfo(surface.dtype).eps), surface.data.size
    double = surface.dtype == jnp.float64
    least, margin = (4 * size**0.5, 256) if double else (1, 16)
    # A zero is at least about 1 / (n² ‖b‖²) from the circle, so most records need no check.
    doubtful = power * size**2 * eps > 1e-6

    def attempt(state: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        floor = state[1] * _FLOOR_STEP
        floored = _with_floor(surface, floor)
        found = _best(plan, floored, power, penalties)

        def unsound() -> Array:
            b, _ = floored.posterior(found.candidate, found.theta).estimate()
            stuck = ~found.converged & (plan.optimizer is None) & (floor < _ROUGH_FLOOR)
            rounded = double & (eps * jnp.sum(jnp.abs(b)) * b[0].real > _MAX_ROUNDING)
            return stuck | rounded | ~levinson.is_minimum_phase(b, margin * eps)

        again = lax.cond(doubtful, unsound, lambda: jnp.array(False))
        return found, floor, again & (floor < _MAX_FLOOR)

    theta = jnp.zeros(surface.dimension, surface.dtype)
    nothing = Found(jnp.int32(0), theta, theta[0], jnp.array(False))
    start = (nothing, jnp.asarray(least * eps / _FLOOR_STEP, surface.dtype), jnp.array(True))
    return lax.while_loop(lambda state: state[2], attempt, start)[:2]


def _valid(prior: Prior) -> Array:
    s, h = prior.log_weights, prior.response
    valid = jnp.all(s[1:] <= s[:-1] + 1e3 * jnp.finfo(s.dtype).eps)
    return valid if h is None else valid & jnp.all(jnp.isfinite(h)) & (jnp.abs(h[0] - 1) < 1e-5)


def _limited(posterior: Posterior, order: Array) -> Array:
    """Whether the prior still leaves the last coefficient to the data, and so wants more."""
    return posterior.factor.diagonal().real[order] ** 2 > 1.2


def tune(plan: Plan, statistics: Statistics, kernels: tuple[Kernel, ...]) -> Estimate:
    """Tune each kernel by its evidence, choose one, and solve for b."""
    k, support, level = statistics.reflection, statistics.support, statistics.level
    if plan.exact:
        data = Whittle(statistics.lags, support.samples, None)
    else:
        data = Whittle(statistics.lags, support.windows, pilot_gain(statistics, plan.pilot_order))
    low = orders.select(k, support.samples, "bic", least=0, most=support.order)
    picks = tuple(range(len(kernels))) + (0,) * plan.auto
    each = jnp.stack([support.order] * len(kernels) + [low] * plan.auto)
    surface = Surface(data, kernels, picks, each, 2 * jnp.log(level.scale), plan.fixed)

    penalties = jnp.array([_PRICE * len(surface.free(x)) for x in kernels], surface.dtype)
    if plan.auto:
        # The boost is free, as it only unties b₀ from the rest. The cut-off pays for its order p
        # as under a prior that falls like 1 / (1 + p), and has a head start of one nat.
        cut_off = jnp.log1p(low.astype(surface.dtype)) - 1
        penalties = jnp.stack([penalties[0], penalties[1] - _PRICE, cut_off])

    locate = batching.looped_on_cpu(functools.partial(_locate, plan))
    found, floor = locate(*lax.stop_gradient((surface, rough_power(k, low), penalties)))
    surface = _with_floor(surface, floor)
    index, theta = found.candidate, found.theta
    if surface.has_freedom:
        theta = implicit.minimizer(surface, index, theta)
    posterior = surface.posterior(index, theta)
    b, objective = posterior.estimate()
    kept = jnp.arange(len(b), dtype=jnp.int32) <= each[index]
    b = jnp.where(kept, b, 0).at[0].set(b[0].real.astype(b.dtype))
    hyperparameters = surface.hyperparameters(index, theta)

    # The linearized objective tends to zero as b → 0, so a minimum that is no lower is that one.
    collapsed = objective > -1e-4 if not plan.exact and "lam" not in plan.fixed else False
    lam = hyperparameters["lam"]
    lost = (floor >= _MAX_FLOOR) | ~(lam > 0) | (jnp.isinf(lam) & ("lam" not in plan.fixed))
    code = first_of(
        (level.code > Code.ORDER_LOWERED.value, level.code),
        (~_valid(posterior.prior), Code.INVALID_KERNEL),
        (collapsed, Code.COLLAPSED),
        (lost | too_coarse(level, b, floor), Code.IMPRECISE),
        (~found.converged, Code.NOT_CONVERGED),
        (True, level.code),
    )
    limited = _limited(posterior, support.order)
    if plan.auto:  # a cut-off in the last quarter of the range has had little room to choose
        limited |= (index == len(kernels)) & (4 * low > 3 * support.order)
    return Estimate(
        b,
        cast(Whittle, surface.data),
        posterior.prior,
        hyperparameters,
        objective,
        jnp.array(picks, jnp.int32)[index],
        each[index],
        limited,
        code,
    )
