"""The objective as a function of unconstrained coordinates θ, over one or more kernels.

θ₀ is the log of the first weight, which unlike λ stays finite as β → 0 or 1. Each further
coordinate is the logit of a hyperparameter within its range. All kernels share one θ, padded to
the longest, and a traced index picks the candidate: one compiled search serves them all.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxspec.core.levinson import impulse
from jaxspec.core.linalg import abs2
from jaxspec.yule_walker import curvature
from jaxspec.yule_walker.evidence import MAX_LOG_WEIGHT, Likelihood, Posterior, Prior, prior_of
from jaxspec.yule_walker.kernels import Kernel, is_diagonal, ranges, response_fields

# The forecast of a seed holds df fixed, so it overstates the gain. This share of it is believed.
_TRUST = 0.8
_MAX_LOGIT = 12.0
_LOG_WEIGHT_RANGE = (-30.0, MAX_LOG_WEIGHT - 10)

Theta = Float[Array, " p"]
Index = Int[Array, ""]


class Grid(NamedTuple):
    """The seeds. `sides` holds each one's two neighbours on a line, or else itself twice."""

    candidates: Int[Array, " s"]
    points: Float[Array, "s p"]
    sides: Int[Array, "s 2"]


class Surface(eqx.Module):
    """The objective of one record.

    Attributes:
        data: The likelihood, in units that make r₀ = 1.
        kernels: Their fields hold the values of the fixed hyperparameters.
        picks: The kernel of each candidate.
        orders: The order of each candidate.
        log_variance: The log of r₀ in the record's own units, which a fixed λ refers to.
        fixed: The names of the hyperparameters that are not tuned.
        gram: M HᵀΣH if it is the same all over the surface, and `prepared` has been called.
        branching: Whether to branch on the kernel, and not to compute all and select. It is
            faster, but JAX cannot transpose a vmapped branch inside a custom derivative.
    """

    data: Likelihood
    kernels: tuple[Kernel, ...]
    picks: tuple[int, ...] = eqx.field(static=True)
    orders: Int[Array, " c"]
    log_variance: Float[Array, ""]
    fixed: frozenset[str] = eqx.field(static=True)
    gram: Array | None = None
    branching: bool = eqx.field(default=False, static=True)

    def free(self, kernel: Kernel) -> list[str]:
        """The tuned hyperparameters of a kernel, λ apart, with those that move H first."""
        names = [name for name in ranges(kernel) if name not in self.fixed]
        return sorted(names, key=lambda name: name not in response_fields(kernel))

    def _moving(self, kernel: Kernel) -> int:
        return len(set(response_fields(kernel)) - self.fixed)

    @property
    def dimension(self) -> int:
        return 1 + max(len(self.free(kernel)) for kernel in self.kernels)

    @property
    def has_freedom(self) -> bool:
        """Whether there is anything to tune."""
        return self.dimension > 1 or "lam" not in self.fixed

    @property
    def dtype(self) -> np.dtype:
        return self.log_variance.dtype

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The box that θ stays in."""
        box = [_LOG_WEIGHT_RANGE] + [(-_MAX_LOGIT, _MAX_LOGIT)] * (self.dimension - 1)
        low, high = np.array(box, self.dtype).T
        return low, high

    def seeds(self) -> Grid:
        """Every point on the kernels' seed grids, with θ₀ = 0."""
        candidates, points, sides = [], [], []
        for index, kernel in enumerate(self.kernels[pick] for pick in self.picks):
            spans = [ranges(kernel)[name] for name in self.free(kernel)]
            order = self.data.size - 1
            axes = [[np.log((x - s.low) / (s.high - x)) for x in s.seeds_at(order)] for s in spans]
            for point in itertools.product(*axes):
                inner = len(point) == 1 and min(axes[0]) < point[0] < max(axes[0])
                sides.append([len(points) - inner, len(points) + inner])
                candidates.append(index)
                points.append([0.0, *point] + [0.0] * (self.dimension - 1 - len(point)))
        return Grid(
            jnp.array(candidates, jnp.int32), jnp.array(points, self.dtype), jnp.array(sides)
        )

    def _place(self, kernel: Kernel, theta: Theta) -> tuple[Kernel, Float[Array, ""]]:
        """The kernel with its tuned fields set from θ, and its log λ in normalized units."""
        names = self.free(kernel)
        spans = [ranges(kernel)[name] for name in names]
        values = [
            span.low + (span.high - span.low) * jax.nn.sigmoid(theta[1 + i])
            for i, span in enumerate(spans)
        ]
        if names:
            kernel = eqx.tree_at(lambda k: [getattr(k, name) for name in names], kernel, values)
        if "lam" in self.fixed:
            return kernel, jnp.log(kernel.lam).astype(self.dtype) + self.log_variance
        return kernel, theta[0] - kernel.log_decay(jnp.zeros(1, self.dtype))[0].astype(self.dtype)

    def _switch(self, index: Index, branch: Callable[[Kernel], Any]) -> Any:
        if len(self.kernels) == 1:
            return branch(self.kernels[0])
        branches = [functools.partial(branch, kernel) for kernel in self.kernels]
        pick = jnp.array(self.picks, jnp.int32)[index]
        if self.branching:
            return lax.switch(pick, branches)
        return jax.tree.map(lambda *xs: lax.select_n(pick, *xs), *(each() for each in branches))

    def _needs(self, index: Index, test: Callable[[Kernel], bool]) -> Array | bool:
        """Whether to do the work for kernels that pass `test`; a Python bool if it can be."""
        table = [test(self.kernels[pick]) for pick in self.picks]
        return jnp.array(table)[index] if self.branching and len(set(table)) > 1 else any(table)

    def _prior(self, kernel: Kernel, index: Index, theta: Theta) -> Prior:
        prior = prior_of(*self._place(kernel, theta), self.data.size, self.orders[index])
        if prior.response is None and not all(map(is_diagonal, self.kernels)):
            return prior._replace(response=impulse(self.data.size, self.dtype))
        return prior

    def prior(self, index: Index, theta: Theta) -> Prior:
        return self._switch(index, lambda kernel: self._prior(kernel, index, theta))

    def hyperparameters(self, index: Index, theta: Theta) -> dict[str, Float[Array, ""]]:
        """The hyperparameters in the record's own units; NaN for those of other kernels."""
        names = {name for kernel in self.kernels for name in ranges(kernel)}

        def read(kernel: Kernel) -> dict[str, Array]:
            kernel, log_lam = self._place(kernel, theta)
            values = {n: getattr(kernel, n) if n in ranges(kernel) else jnp.nan for n in names}
            lam = kernel.lam if "lam" in self.fixed else jnp.exp(log_lam - self.log_variance)
            return {n: jnp.asarray(x, self.dtype) for n, x in {"lam": lam, **values}.items()}

        return self._switch(index, read)

    def prepared(self) -> "Surface":
        """This surface, made faster for a search. It is not to be differentiated in the record."""
        gram = None
        kinds = {type(kernel).response for kernel in self.kernels}
        if len(kinds) == 1 and not response_fields(self.kernels[0]):
            origin = jnp.zeros(self.dimension, self.dtype)
            gram = self._prior(self.kernels[0], jnp.int32(0), origin).gram(self.data.covariance())
        return dataclasses.replace(self, gram=gram, branching=True)

    def _posterior(self, index: Index, prior: Prior) -> Posterior:
        shaped = self._needs(index, lambda kernel: not is_diagonal(kernel))
        if self.gram is not None or isinstance(shaped, bool):
            return Posterior(self.data, prior, self.gram)
        gram = lax.cond(shaped, prior.gram, lambda x: x, self.data.covariance())
        return Posterior(self.data, prior, gram)

    def posterior(self, index: Index, theta: Theta) -> Posterior:
        return self._posterior(index, self.prior(index, theta))

    def value(self, index: Index, theta: Theta) -> Float[Array, ""]:
        return self.posterior(index, theta).estimate()[1]

    def expand(self, index: Index, theta: Theta) -> curvature.Local:
        """The objective to second order about θ."""
        basis = jnp.eye(self.dimension, dtype=self.dtype)

        def jet(kernel: Kernel) -> tuple[Prior, Prior, Prior]:
            def slopes(theta: Theta) -> tuple[Prior, Prior]:
                prior = functools.partial(self._prior, kernel, index)
                along = lambda v: jax.jvp(prior, (theta,), (v,))  # noqa: E731
                return jax.vmap(along, out_axes=(None, 0))(basis)

            bend = lambda v: jax.jvp(slopes, (theta,), (v,))  # noqa: E731
            (prior, first), (_, second) = jax.vmap(bend, out_axes=(None, 0))(basis)
            return prior, first, second

        prior, first, second = self._switch(index, jet)
        moves = self._needs(index, lambda kernel: self._moving(kernel) > 0)
        moving = max(map(self._moving, self.kernels))
        return curvature.expand(self._posterior(index, prior), first, second, moving, moves)

    def probe(self, index: Index, theta: Theta, power: Float[Array, ""]) -> tuple[Theta, Array]:
        """Find a good θ₀ for a seed, and forecast the objective there, from one factorization.

        The first guess spreads `power`, a rough ‖b‖², over the weights. MacKay's update then
        rescales λ by the ratio of the estimate's squared prior norm to its degrees of freedom.
        """
        prior = self.prior(index, theta)
        if "lam" in self.fixed:
            return theta, self._posterior(index, prior).estimate()[1]
        log_weights = prior.log_weights
        tuned = jnp.arange(self.data.size, dtype=jnp.int32) <= self.orders[index]
        guess = jnp.log(power / jnp.sum(jnp.exp(log_weights)))
        log_weights = jnp.where(tuned, log_weights + guess, log_weights)
        posterior = self._posterior(index, prior._replace(log_weights=log_weights))
        u, g = posterior.solve()
        df = jnp.sum(1 - posterior.factor.diagonal().real ** -2) + 1e-6
        ratio = (self.data.gain(g) ** 2 * jnp.sum(abs2(u)) + 1e-6) / df
        gain = posterior.parts * df / 2 * (ratio - 1 - jnp.log(ratio))
        theta = jnp.clip(theta.at[0].set(guess + jnp.log(ratio)), *self.bounds())
        return theta, posterior.objective(g) - _TRUST * gain
