"""The models whose prior was tuned: the kernel maximum-entropy fit, and the PEM baseline."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PRNGKeyArray

from jaxspec.core import checks
from jaxspec.core.status import look_up
from jaxspec.model import series
from jaxspec.model.ar import ARModel, blank, over_batch
from jaxspec.model.kernel_basis import KernelBasis
from jaxspec.model.lattice_basis import LatticeBasis

Basis = KernelBasis | LatticeBasis

# A band is clipped at e⁴⁰, or 174 dB, on each side: the delta method has long failed by then.
_WIDEST = 40.0


class Tuned(ARModel):
    """A model with hyperparameters.

    Attributes:
        hyperparameters: By name, in the record's own units. Where several kernels competed, those
            of the losers are NaN.
    """

    hyperparameters: dict[str, Float[Array, "*batch"]]

    @property
    def lam(self) -> Float[Array, "*batch"]:
        """The prior's scale λ."""
        return self.hyperparameters["lam"]

    @property
    def beta(self) -> Float[Array, "*batch"]:
        """The prior's decay β; NaN for a kernel that has none."""
        return self.hyperparameters.get("beta", self.lam * jnp.nan)

    def _details(self) -> dict[str, str]:
        values = {"lam": self.lam, **self.hyperparameters}
        return {name: f"{float(x):.4g}" for name, x in values.items() if not math.isnan(x)}

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = super()._stored()
        return header, arrays | {f"hyper.{name}": x for name, x in self.hyperparameters.items()}


class PEM(Tuned):
    """A regularized prediction-error fit. Its prior is on the predictor, so λ has no unit."""

    _df: Float[Array, "*batch"]

    @property
    def df(self) -> Float[Array, "*batch"]:
        return self._df

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {"kind": "pem"}, super()._stored()[1] | {"df": self._df}


def _df(basis: Basis, code: Array) -> Array:
    return blank(code, basis.degrees_of_freedom())


def _log_deviation(basis: Basis, order: Array, freqs: Array) -> Array:
    return basis.log_deviation(order, freqs.ravel()).reshape(freqs.shape)


def _draws(basis: Basis, order: Array, b: Array, key: Array, freqs: Array, draws: int) -> Array:
    return basis.spectra(order, b, key, freqs.ravel(), draws).reshape(draws, *freqs.shape)


class Fit(Tuned):
    """The result of `jaxspec.fit`: an `ARModel` with its prior and its posterior.

    Attributes:
        hyperparameters: By name, in the record's own units; NaN for those of other kernels. The
            lattice tunes none. Its `lam` and `beta` describe the posterior: λ βᵐ⁻¹ has the sum and
            the mean lag of E |atanh kₘ|².
        objective: The negative log-marginal likelihood, as `blocks.neg_log_marginal_likelihood`.
            For the lattice it is that of the average over its diagonal and resonant priors.
        choice: The index of the chosen kernel in `candidates`.
        order_limited: Whether a higher order may resolve more.
        candidates: The names of the kernels that competed.
    """

    objective: Float[Array, "*batch"]
    choice: Int[Array, "*batch"]
    order_limited: Bool[Array, "*batch"]
    candidates: tuple[str, ...] = eqx.field(static=True)
    _basis: Basis = eqx.field(repr=False)

    @property
    def kernel(self) -> Any:
        """The chosen kernel's name, or an array of names for a batch. In `jit`, use `choice`."""
        return look_up(self.candidates, self.choice)

    @property
    def df(self) -> Float[Array, "*batch"]:
        """The sum of the shrinkage factors, the gain's included: for a kernel, n + 1 − tr A⁻¹."""
        return over_batch(_df, len(self.shape), (), (self._basis, self.status.code))

    @property
    def reflection(self) -> Inexact[Array, "*batch n"]:
        if isinstance(self._basis, KernelBasis):
            return super().reflection
        return blank(self.status.code[..., None], self._basis.reflection)

    @property
    def poles(self) -> Complex[Array, "*batch n"]:
        """The zeros of b(z), largest in modulus first. The order must be at most 4,096."""
        if self.order > checks.MAX_ORDER:
            raise ValueError(
                f"poles needs an order of at most {checks.MAX_ORDER}, since its time is cubic, "
                f"but this fit's is {self.order}; use peaks(), or fit with a lower order"
            )
        return super().poles

    def _forecast(self, y: Array, start: ArrayLike, steps: int) -> tuple[Array, Array]:
        """The lattice's order follows the record's length, so it takes what history there is."""
        if isinstance(self._basis, KernelBasis):
            return super()._forecast(y, start, steps)
        depth, (b, k, y) = self._with_series(y, start)
        return over_batch(series.forecast_any, depth, (steps,), (b, k, y[..., -self.order :]))

    def band(
        self, freqs: ArrayLike, level: float = 0.9, fs: ArrayLike = 1.0
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Pointwise credible limits (low, high), scaled and shaped as `spectrum`."""
        checks.between("level", level, 0, 1)
        mapped, cycles = (self._basis, self.order_used), self._cycles(freqs, fs)
        deviation = over_batch(_log_deviation, len(self.shape), (), mapped, cycles)
        factor = jnp.exp(jnp.minimum(ndtri((1 + self._real(level)) / 2) * deviation, _WIDEST))
        spectrum = self.spectrum(freqs, fs)
        return spectrum / factor, spectrum * factor

    def sample_spectra(
        self, key: PRNGKeyArray, freqs: ArrayLike, draws: int, fs: ArrayLike = 1.0
    ) -> Float[Array, "..."]:
        """Spectra from the posterior, shaped as the batch, then `draws`, then `freqs`."""
        static = (checks.integer("draws", draws, 1),)
        mapped = (self._basis, self.order_used, self.b, jax.random.split(key, self.shape))
        spectra = over_batch(_draws, len(self.shape), static, mapped, self._cycles(freqs, fs))
        return spectra / self._real(fs)

    def _ripple(self, freqs: np.ndarray) -> np.ndarray:
        """Beside a line the lattice has ripples, which its band shows to be noise."""
        if isinstance(self._basis, KernelBasis) or not len(freqs):
            return super()._ripple(freqs)
        padded = np.resize(freqs, 1 << max(8, len(freqs).bit_length()))  # few shapes to compile
        mapped = (self._basis.with_ripples(), self.order_used)
        deviation = over_batch(_log_deviation, 0, (), mapped, self._real(padded))
        return 10 / math.log(10) * np.asarray(deviation)[: len(freqs)]

    def _band(self, freqs: ArrayLike, level: float, fs: ArrayLike) -> tuple[Array, Array]:
        return self.band(freqs, level, fs)

    def _details(self) -> dict[str, str]:
        rows = {"kernel": self.kernel, **super()._details()}
        if self.order_limited:
            rows["note"] = "the order limits this fit; a higher one may resolve more"
        floor = self._basis.floor()
        if floor * float(self.autocovariance(0)[0].real) > 0.1 * self.innovation_variance:
            rows["floor"] = f"the valleys show only rounding, {-10 * math.log10(floor):.0f} dB down"
        return rows

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = super()._stored()[1] | self._basis.arrays()
        arrays |= {name: getattr(self, name) for name in ("objective", "choice", "order_limited")}
        kind = "lattice" if isinstance(self._basis, LatticeBasis) else "fit"
        return {"kind": kind, "candidates": self.candidates}, arrays
