"""The objective of one record, as a function of a candidate and of θ.

All candidates share one θ, as long as the longest needs, and a traced index picks among them. So
one compiled search serves them all.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxspec.numerics.levinson import impulse
from jaxspec.runtime.loops import when
from jaxspec.runtime.sharding import match_varying
from jaxspec.yule_walker import curvature
from jaxspec.yule_walker.candidates import Candidate
from jaxspec.yule_walker.evidence import Likelihood, Posterior, Prior
from jaxspec.yule_walker.reparameterization import Box, Reparameterization, Theta, box

T = TypeVar("T")
Index = Int[Array, ""]


class Surface(eqx.Module):
    """The problem that the search solves.

    Attributes:
        data: The likelihood, in units that make r₀ = 1.
        gram: M HᵀΣH if H is the same all over the surface, and else MΣ.
    """

    data: Likelihood
    reparams: tuple[Reparameterization, ...]
    candidates: tuple[Candidate, ...]
    gram: Inexact[Array, "n+1 n+1"]

    def __init__(
        self,
        data: Likelihood,
        reparams: tuple[Reparameterization, ...],
        candidates: tuple[Candidate, ...],
    ) -> None:
        self.data, self.reparams, self.candidates = data, reparams, candidates
        gram = data.covariance()
        if self._has_one_shape:
            gram = reparams[0].prior(self.origin, data.size, data.size).gram(gram)
        self.gram = gram

    @property
    def _has_one_shape(self) -> bool:
        return len(self.reparams) == 1 and not (self.reparams[0].moving or self._is_dense)

    @property
    def _is_dense(self) -> bool:
        return any(reparam.dense for reparam in self.reparams)

    @property
    def dimension(self) -> int:
        return 1 + max(len(reparam.free) for reparam in self.reparams)

    @property
    def has_freedom(self) -> bool:
        """Whether there is anything to tune."""
        return self.dimension > 1 or self.reparams[0].tunes_scale

    @property
    def dtype(self) -> np.dtype:
        return self.reparams[0].log_variance.dtype

    @property
    def origin(self) -> Theta:
        return jnp.zeros(self.dimension, self.dtype)

    @property
    def box(self) -> Box:
        return box(self.dimension, self.dtype)

    def of(self, index: Array, read: Callable[[Candidate], Any], dtype: Any = np.int32) -> Array:
        """A property of the candidate at each index."""
        return jnp.stack([jnp.asarray(read(x), dtype) for x in self.candidates])[index]

    def _is(self, index: Index, test: Callable[[Reparameterization], bool]) -> Array | bool:
        """Whether the candidate's kernel passes a test; a Python bool if all agree."""
        passed = [test(reparam) for reparam in self.reparams]
        return (
            passed[0] if len(set(passed)) == 1 else self.of(index, lambda x: passed[x.kernel], bool)
        )

    def _for_kernel(self, index: Index, work: Callable[[Reparameterization], T]) -> T:
        found, pick = work(self.reparams[0]), self.of(index, lambda x: x.kernel)
        for i, reparam in enumerate(self.reparams[1:], 1):
            found = when(match_varying(pick == i, self), functools.partial(work, reparam), found)
        return found

    def _prior(self, reparam: Reparameterization, index: Index, theta: Theta) -> Prior:
        prior = reparam.prior(theta, self.data.size, self.of(index, lambda x: x.order))
        if self._is_dense:
            return prior._replace(response=prior.shape())
        if reparam.diagonal and not all(x.diagonal for x in self.reparams):
            return prior._replace(response=impulse(self.data.size, self.dtype))
        return prior

    def prior(self, index: Index, theta: Theta) -> Prior:
        return self._for_kernel(index, lambda reparam: self._prior(reparam, index, theta))

    def factorize(self, index: Index, prior: Prior) -> Posterior:
        """The posterior under a prior that has this candidate's H."""
        shaped = not self._has_one_shape and self._is(index, lambda reparam: not reparam.diagonal)
        return Posterior(self.data, prior, when(shaped, lambda: prior.gram(self.gram), self.gram))

    def posterior(self, index: Index, theta: Theta) -> Posterior:
        return self.factorize(index, self.prior(index, theta))

    def value(self, index: Index, theta: Theta) -> Float[Array, ""]:
        return self.posterior(index, theta).estimate()[1]

    def expand(self, index: Index, theta: Theta) -> curvature.Local:
        """The objective to second order about θ."""
        if self._is_dense:
            return curvature.by_autodiff(functools.partial(self.posterior, index), theta)
        basis = match_varying(jnp.eye(self.dimension, dtype=self.dtype), theta)

        def jet(reparam: Reparameterization) -> tuple[Prior, Prior, Prior]:
            def slopes(theta: Theta) -> tuple[Prior, Prior]:
                prior = functools.partial(self._prior, reparam, index)
                along = lambda v: jax.jvp(prior, (theta,), (v,))  # noqa: E731
                return jax.vmap(along, out_axes=(None, 0))(basis)

            bend = lambda v: jax.jvp(slopes, (theta,), (v,))  # noqa: E731
            (prior, first), (_, second) = jax.vmap(bend, out_axes=(None, 0))(basis)
            return prior, first, second

        prior, first, second = self._for_kernel(index, jet)
        moves = self._is(index, lambda reparam: bool(reparam.moving))
        moving = max(len(reparam.moving) for reparam in self.reparams)
        return curvature.expand(self.factorize(index, prior), first, second, moving, moves)
