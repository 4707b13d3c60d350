"""The posterior of b under a kernel: Laplace's approximation, widened for the tuning's error.

Given b₀, the posterior of b is Gaussian, with mean b₀ C v / g and covariance C − C v vᴴ C / g.
The curvature of −M log b₀ adds to that of the quadratic term, so b₀ has variance g / 2, and
half of that for a complex record.

That alone covers too little where the kernel or the order is a close call. Two allowances make
up for it. Their constants were calibrated by simulation.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from jaxspec.model import methods
from jaxspec.model.fit import Fit
from jaxspec.model.peaks import Limits
from jaxspec.model.posterior import SpectrumPosterior
from jaxspec.numerics import levinson, polynomials
from jaxspec.numerics.elementwise import abs2, as_complex, phasor
from jaxspec.numerics.linalg import matmul, upper_toeplitz
from jaxspec.runtime.loops import when
from jaxspec.runtime.partition import Partitioned
from jaxspec.yule_walker.autocovariances import safe_reflection
from jaxspec.yule_walker.evidence import Posterior, Prior, Whittle
from jaxspec.yule_walker.kernels import BY_NAME, DI, CutOff
from jaxspec.yule_walker.prior import Kernel, all_ranges, with_values

_ENTRIES = 2**20
# Each tuned hyperparameter adds this fraction to the covariance.
_PER_HYPERPARAMETER = 0.05
# A cut-off order is uncertain unless its last coefficient passes BIC's threshold by this factor.
_CLEAR_END = 8.0
_OMITTED_LAGS = 4
_CELLS_PER_LAG = 64


class KernelPosterior(SpectrumPosterior):
    """What a fit keeps, in normalized units. The O(n²) factorization is redone where needed."""

    kind: ClassVar[str] = "fit"
    is_tuned: ClassVar[bool] = True

    data: Whittle
    prior: Prior
    tuned: Int[Array, ""]  # the number of tuned hyperparameters
    templates: tuple[Partitioned | None, ...]  # of the kernels that competed
    samples: Float[Array, ""] | None = None  # N; absent from the files before format 4

    def posterior(self) -> Posterior:
        return Posterior(self.data, self.prior)

    def peak_limits(self, model: Fit) -> Limits:
        unused = 0 if self.data.pilot is None else model.order  # that evidence counts N − n
        return Limits(samples=float(self.data.count) + unused)

    def diagonal_loading(self) -> float:
        return float(self.data.autocovariances[0].real - 1)

    def arrays(self) -> dict[str, Array]:
        arrays = {
            "lags": self.data.autocovariances,
            "count": self.data.count,
            "pilot": self.data.pilot,
        }
        arrays["factor" if self.prior.is_dense else "response"] = self.prior.response
        arrays |= {
            "log_weights": self.prior.log_weights,
            "tuned": self.tuned,
            "samples": self.samples,
        }
        return {name: x for name, x in arrays.items() if x is not None}

    def degrees_of_freedom(self) -> Float[Array, ""]:
        return self.posterior().degrees_of_freedom()

    def reflection_coefficients(self, b: Inexact[Array, " n+1"]) -> Inexact[Array, " n"]:
        return methods.reflection(b)

    def tuned_kernel(self, model: Fit) -> Kernel:
        competed = len(model.candidates) > 1
        if competed and (model.shape or isinstance(model.choice, Tracer)):
            raise ValueError(
                f"each record chose among {', '.join(model.candidates)}, so tuned_kernel needs one "
                "record, outside jit; use model[i], or fit with one kernel"
            )
        if (template := self.templates[int(model.choice) if competed else 0]) is None:
            raise ValueError(
                "a saved model does not hold the class of your own kernel; build the kernel from "
                "the model's hyperparameters"
            )
        kernel = template.combined()
        if competed and type(kernel) is DI and (order := int(model.order_used)) < model.order:
            kernel = CutOff(order=order)
        return with_values(kernel, {x: model.hyperparameters[x] for x in all_ranges(kernel)})

    def log_spectrum_std(self, order: Array, freqs: Float[Array, " f"]) -> Float[Array, " f"]:
        return _log_spectrum_std(self, order, freqs)

    def log_evidence(self, order: Array, b: Inexact[Array, " n+1"], objective: Array) -> Array:
        """Whittle's likelihood of all N samples, integrated against the prior.

        That leaves the moment E |b₀|ᴺ of a Gaussian with the variance g. In terms of the exact
        objective it is −objective + log Γ((N + 1) / 2) − N/2 log πN − ½ log π for a real record,
        and −objective + log Γ(N + 1) − N log πN for a complex one.
        """
        data, samples = self.data, self.samples
        if samples is None:
            samples = data.count + (data.pilot is not None) * order.astype(data.count.dtype)
        half = samples if jnp.iscomplexobj(b) else samples / 2
        if data.pilot is not None:
            exact = Posterior(Whittle(data.autocovariances, samples, None), self.prior)
            scale = self.posterior().estimate()[0][0].real / b[0].real
            objective = exact.estimate()[1] + 2 * half * jnp.log(scale)
        moment = (
            gammaln(half + 1)
            if jnp.iscomplexobj(b)
            else gammaln(half + 0.5) - math.log(math.pi) / 2
        )
        return moment - half * jnp.log(math.pi * samples) - objective

    def sample_polynomials(
        self, order: Array, b: Inexact[Array, " n+1"], key: PRNGKeyArray, draws: int
    ) -> Inexact[Array, "draws n+1"]:
        return b[0] * jax.vmap(_minimum_phase)(_draw(self, order, key, draws))

    def sample_spectra(
        self, order: Array, b: Inexact[Array, " n+1"], key: PRNGKeyArray, freqs: Array, draws: int
    ) -> Float[Array, "draws f"]:
        drawn = b[0] * _draw(self, order, key, draws)
        return 1 / abs2(jax.vmap(polynomials.transfer, (0, None))(drawn, freqs))


def _omitted_lags(b: Inexact[Array, " n+1"], order: Array, count: Array) -> Inexact[Array, "n+1 m"]:
    """A covariance root for the reflection coefficients that come just after a cut-off order.

    BIC leaves out any with |k|² < log M / M. If the kept ones fade towards that threshold, about
    that much is likely to be missing. If they end abruptly, as in a true AR process, none is.
    """
    threshold = jnp.log(count) / count
    uncertainty = 1 / jnp.maximum(abs2(b[order] / b[0]) / (_CLEAR_END * threshold), 1)
    delayed = (
        upper_toeplitz(b)
        .at[order + 1 + jnp.arange(_OMITTED_LAGS, dtype=order.dtype)]
        .get(mode="fill", fill_value=0)
    )
    return delayed.T * (uncertainty * jnp.sqrt(threshold / _OMITTED_LAGS)).astype(b.dtype)


def _covariance_root(fitted: KernelPosterior, order: Array) -> tuple[Array, Array, Array]:
    """b; a root of its covariance given b₀; and the standard deviation of b₀, over b₀."""
    posterior = fitted.posterior()
    b, _ = posterior.estimate()
    root = posterior.covariance_root()
    relative = jnp.sqrt(jnp.sum(abs2(root[0])) / (2 * posterior.parts)) / b[0].real
    widen = jnp.sqrt(1 + _PER_HYPERPARAMETER * fitted.tuned.astype(relative.dtype))
    root = widen.astype(b.dtype) * (root - (b / b[0])[:, None] * root[:1])
    return b, jnp.concatenate([root, _omitted_lags(b, order, fitted.data.count)], axis=1), relative


def _log_spectrum_std(
    fitted: KernelPosterior, order: Array, freqs: Float[Array, " f"]
) -> Float[Array, " f"]:
    """The standard deviation of log Φ, by the delta method: δ log Φ = −2 Re δb(z) / b(z)."""
    b, root, relative = _covariance_root(fitted, order)
    real = not jnp.iscomplexobj(b)
    b, root = as_complex(b), as_complex(root)
    lag = jnp.arange(len(b), dtype=freqs.dtype)

    def at(freq: Array) -> Array:
        powers = phasor(freq * lag)
        change = matmul(powers, root) / matmul(powers, b)
        shape = jnp.sum(change.real**2 if real else abs2(change) / 2)
        return 2 * jnp.sqrt(shape + relative**2)

    if len(freqs) * len(b) <= _ENTRIES:
        return jax.vmap(at)(freqs)
    return jax.lax.map(at, freqs, batch_size=_ENTRIES // len(b))


def _draw(
    fitted: KernelPosterior, order: Array, key: PRNGKeyArray, draws: int
) -> Inexact[Array, "draws n+1"]:
    """Polynomials from the posterior, in units that make the estimate's b₀ one."""
    b, root, relative = _covariance_root(fitted, order)
    shape_key, gain_key = jax.random.split(key)
    gain = 1 + relative * jax.random.normal(gain_key, (draws, 1), relative.dtype)
    noise = jax.random.normal(shape_key, (draws, root.shape[1]), b.dtype)
    return (gain.astype(b.dtype) * b[None] + matmul(noise, root.T)) / b[0]


def _minimum_phase(b: Inexact[Array, " n+1"]) -> Inexact[Array, " n+1"]:
    """b; or if a zero lies outside the circle, the Yule-Walker model of the same spectrum."""

    def refitted() -> Array:
        r = jnp.fft.ifft(1 / abs2(jnp.fft.fft(b, _CELLS_PER_LAG * len(b))))[: len(b)]
        r = r if jnp.iscomplexobj(b) else r.real
        return levinson.unit_polynomial(safe_reflection(r / r[0])) / jnp.sqrt(r[0])

    return when(~levinson.is_minimum_phase(lax.stop_gradient(b)) | (b[0].real < 0), refitted, b)


def template_of(kernel: Kernel) -> Partitioned:
    """What a fit keeps of a kernel, to give it back tuned: all but its hyperparameters."""
    return Partitioned(with_values(kernel, dict.fromkeys(all_ranges(kernel))))


def template_by_name(name: str) -> Partitioned | None:
    """The template of a built-in kernel, or None: a saved file cannot hold a user's class."""
    return template_of(BY_NAME[name]()) if name in BY_NAME else None
