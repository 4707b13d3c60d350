"""The models whose prior was tuned: the kernel maximum-entropy fit, and the PEM baseline."""

import math
import statistics
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PRNGKeyArray

from jaxspec.core import checks
from jaxspec.core.checks import OWN_RATE
from jaxspec.core.packing import Packed
from jaxspec.core.status import look_up
from jaxspec.model import members, summary, template
from jaxspec.model.ar import ARModel
from jaxspec.model.kernel_basis import KernelBasis
from jaxspec.model.lattice_basis import LatticeBasis
from jaxspec.model.members import blank, over_batch
from jaxspec.model.precision import in_own_precision, precision_of
from jaxspec.yule_walker.kernels import DI, CutOff, Kernel, with_values

Basis = KernelBasis | LatticeBasis

# A band is clipped at e⁴⁰, or 174 dB, on each side: the delta method has long failed by then.
_WIDEST = 40.0
_UNPREDICTED = 0.05  # of the variance
_PIECE = 2**14
_MANY = 0.05  # the share of filled samples from which they hide narrow valleys
_MANY_GAPS = "; a narrow valley may be deeper than its band, and regular gaps can copy a line"


_times_nan = jax.jit(lambda x: jax.lax.stop_gradient(x) * jnp.nan)


def _nan_like(x: Any) -> Any:
    """NaN with the shape and sharding of x. A placeholder, as from `eval_shape`, is kept."""
    with jax.debug_nans(False):
        return _times_nan(x) if eqx.is_inexact_array(x) else x


@in_own_precision
class Tuned(ARModel):
    """A model with hyperparameters."""

    _hyperparameters: dict[str, Float[Array, "*batch"]]

    @property
    def hyperparameters(self) -> dict[str, Float[Array, "*batch"]]:
        """By name, in the record's own units. Those of a kernel that was not chosen are NaN."""
        return self._hyperparameters

    @property
    def lam(self) -> Float[Array, "*batch"]:
        """The prior's scale λ."""
        return self._hyperparameters["lam"]

    @property
    def beta(self) -> Float[Array, "*batch"]:
        """The prior's decay β; NaN for a kernel that has none."""
        found = self._hyperparameters
        return found["beta"] if "beta" in found else _nan_like(self.lam)

    def _details(self) -> dict[str, str]:
        values = {"lam": self.lam, **self.hyperparameters}
        meanings = {"lam": "scale lam", "beta": "decay beta"}
        known = (f"{meanings.get(x, x)} {float(y):.4g}" for x, y in values.items() if y == y)
        return {"prior": f"on the coefficients, with {', '.join(known)}"}

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = super()._stored()
        return header, arrays | {f"hyper.{name}": x for name, x in self._hyperparameters.items()}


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


def _band(
    b: Array, basis: Basis, order: Array, freqs: Array, fs: Array, level: Array
) -> tuple[Array, Array]:
    reach = members.quantile(level) * _log_deviation(basis, order, freqs / fs)
    spectrum, factor = members.spectrum(b, freqs, fs), jnp.exp(jnp.minimum(reach, _WIDEST))
    return spectrum / factor, spectrum * factor


def _draws(
    b: Array, basis: Basis, order: Array, key: Array, freqs: Array, fs: Array, draws: int
) -> Array:
    return basis.spectra(order, b, key, freqs.ravel() / fs, draws).reshape(draws, *freqs.shape) / fs


@in_own_precision
class Fit(Tuned):
    """The result of `jaxspec.fit`: an `ARModel` with its prior and its posterior.

    Attributes:
        objective: The negative log-marginal likelihood, as `blocks.neg_log_marginal_likelihood`.
            For the lattice it is that of the average over its diagonal and resonant priors.
        choice: The index of the chosen kernel in `candidates`.
        order_limited: Whether a higher order may resolve more.
        candidates: The names of the kernels that competed.
        outliers: With `outliers="gaps"`, the samples that were taken, as flags in the shape of y.
    """

    objective: Float[Array, "*batch"]
    choice: Int[Array, "*batch"]
    order_limited: Bool[Array, "*batch"]
    candidates: tuple[str, ...] = eqx.field(static=True)
    _basis: Basis = eqx.field(repr=False)
    outliers: Bool[Array, "..."] | None = None
    _kernels: tuple[Packed | None, ...] = eqx.field(default=(), repr=False)

    @property
    def hyperparameters(self) -> dict[str, Float[Array, "*batch"]]:
        """By name, in the record's own units. Those of a kernel that was not chosen are NaN.

        The lattice tunes none. Its `lam` and `beta` describe the posterior: λ βᵐ⁻¹ has the sum and
        the mean lag of E |atanh kₘ|². The other hyperparameters of kernel="auto" are NaN.
        """
        # The NaNs are not stored, so that a default fit passes `jax.debug_nans`.
        unused = ("boost", "omega", "rho") if isinstance(self._basis, LatticeBasis) else ()
        return self._hyperparameters | {name: _nan_like(self.lam) for name in unused}

    @property
    def kernel(self) -> Any:
        """The chosen kernel's name, or an array of names for a batch. In `jit`, use `choice`."""
        return look_up(self.candidates, self.choice)

    @property
    def tuned_kernel(self) -> Kernel | str:
        """The chosen kernel at its tuned values, for `blocks`, or for `fit` with `fixed=True`.

        In a batch its fields have the batch's shape. Where kernels competed, it needs one record
        and cannot be traced. The lattice tunes no kernel, and gives "lattice".
        """
        if isinstance(self._basis, LatticeBasis):
            return self.candidates[0]
        competed = len(self.candidates) > 1
        if competed and (self.shape or isinstance(self.choice, Tracer)):
            raise ValueError(
                f"each record chose among {', '.join(self.candidates)}, so tuned_kernel needs one "
                "record, outside jit; use model[i], or fit with one kernel"
            )
        if (kept := self._kernels[int(self.choice) if competed else 0]) is None:
            raise ValueError(
                "a saved model does not hold the class of your own kernel; build the kernel from "
                "the model's hyperparameters"
            )
        kernel = template.filled(kept, self.hyperparameters)
        if competed and type(kernel) is DI and (order := int(self.order_used)) < self.order:
            return with_values(CutOff(order=order), {"lam": self.lam, "beta": self.beta})
        return kernel

    @property
    def df(self) -> Float[Array, "*batch"]:
        """The sum of the shrinkage factors, the gain's included: for a kernel, n + 1 − tr A⁻¹."""
        return over_batch(_df, self.status.code, (self._basis, self.status.code))

    @property
    def reflection(self) -> Inexact[Array, "*batch n"]:
        if isinstance(self._basis, KernelBasis):
            return super().reflection
        return over_batch(blank, self.status.code, (self.status.code, self._basis.reflection))

    def _takes_any_history(self) -> bool:
        """The lattice's order follows the record's length."""
        return isinstance(self._basis, LatticeBasis)

    def band(
        self, freqs: ArrayLike, level: float = 0.9, fs: ArrayLike = OWN_RATE
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Pointwise credible limits (low, high), scaled and shaped as `spectrum`."""
        checks.between("level", level, 0, 1)
        shared = *self._grid(freqs, fs), self._real(level)
        return self._map(_band, *shared, own=(self._basis, self.order_used))

    def sample_spectra(
        self, key: PRNGKeyArray, freqs: ArrayLike, draws: int, fs: ArrayLike = OWN_RATE
    ) -> Float[Array, "..."]:
        """Spectra from the posterior, shaped as the batch, then `draws`, then `freqs`."""
        static = (checks.integer("draws", draws, 1),)
        own = (self._basis, self.order_used, jax.random.split(key, self.shape))
        return self._map(_draws, *self._grid(freqs, fs), own=own, static=static)

    def _deviations(self, basis: Basis, freqs: np.ndarray) -> np.ndarray:
        """Of log Φ at cycles per sample, in pieces of a few sizes, so that little is compiled."""
        size = min(_PIECE, 1 << max(8, (len(freqs) - 1).bit_length()))
        pieces, mapped = np.resize(freqs, (-(-len(freqs) // size), size)), (basis, self.order_used)
        with precision_of(self.b):
            code = self.status.code
            found = [over_batch(_log_deviation, code, mapped, self._real(x)) for x in pieces]
        return np.concatenate(found, -1, dtype=float)[..., : len(freqs)]

    def _ripple(self, freqs: np.ndarray, tops: np.ndarray) -> np.ndarray:
        """Beside a line the lattice has ripples, which its band shows to be noise.

        A line that holds nearly all the power keeps the first lags from being shrunk, and so
        ripples the whole floor, which is all that lies below the mean density.
        """
        if isinstance(self._basis, KernelBasis) or not len(freqs):
            return super()._ripple(freqs, tops)
        new = self._new_share()
        floor = (new < _UNPREDICTED) & (tops < 10 * np.log10(float(self.innovation_variance) / new))
        beside, everywhere = (
            self._deviations(self._basis.with_ripples(x), freqs) for x in (False, True)
        )
        return 10 / math.log(10) * np.where(floor, everywhere, beside)

    def _samples(self) -> float:
        if isinstance(self._basis, KernelBasis):
            return super()._samples()
        return float(self._basis.samples)

    def _reach(self, level: float | None) -> Callable | None:
        if level is None:
            return None
        checks.between("level", level, 0, 1)
        quantile = statistics.NormalDist().inv_cdf((1 + float(level)) / 2)
        return lambda freqs: np.minimum(quantile * self._deviations(self._basis, freqs), _WIDEST)

    def _details(self) -> dict[str, str]:
        if isinstance(self._basis, KernelBasis):
            rows = {
                "method": f"the paper's estimator, kernel {self.kernel}",
                **super()._details(),
            }
        else:
            rows = {"method": f"the default, kernel {self.kernel}; nothing was tuned"}
            if (filled := 1 - float(self._basis.seen)) > 0:
                rows["gaps"] = f"{summary.percent(filled)} of the samples were filled in"
                rows["gaps"] += _MANY_GAPS * (filled > _MANY)
        if self.outliers is not None:
            taken = np.asarray(self.outliers)
            rows["outliers"] = f"fitted across {summary.places(taken)}" if taken.any() else "none"
        if self.order_limited:
            rows["note"] = "the order limits this fit; a higher one may resolve more"
        if (floor := self._basis.floor()) > 0.1 * self._new_share():
            rows["floor"] = f"the valleys show only rounding, {-10 * math.log10(floor):.0f} dB down"
        return rows

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = super()._stored()
        arrays |= self._basis.arrays()
        arrays |= {name: getattr(self, name) for name in ("objective", "choice", "order_limited")}
        arrays |= {} if self.outliers is None else {"outliers": self.outliers}
        kind = "lattice" if isinstance(self._basis, LatticeBasis) else "fit"
        return header | {"kind": kind, "candidates": self.candidates}, arrays
