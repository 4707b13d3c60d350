"""The one interface between a `Fit` and the estimator that made it."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from jaxspec.model.peaks import Limits

if TYPE_CHECKING:
    from jaxspec.model.fit import Fit


class SpectrumPosterior(eqx.Module):
    """What a fit keeps of its posterior, in units that make the record's variance one.

    The arrays have the axes of the batch. Methods that return JAX arrays are mapped over those, and
    so see one record. Frequencies are in cycles per sample, and `order` is the order in effect.
    """

    kind: ClassVar[str]  # its name in a saved file
    is_tuned: ClassVar[bool]  # whether it is the paper's estimator, which tunes a kernel

    @abc.abstractmethod
    def degrees_of_freedom(self) -> Float[Array, ""]:
        """The effective number of parameters, the gain included."""

    @abc.abstractmethod
    def reflection_coefficients(self, b: Inexact[Array, " n+1"]) -> Inexact[Array, " n"]:
        """The reflection coefficients of the estimate b."""

    @abc.abstractmethod
    def log_spectrum_std(self, order: Array, freqs: Float[Array, " f"]) -> Float[Array, " f"]:
        """The posterior standard deviation of log Φ."""

    @abc.abstractmethod
    def sample_spectra(
        self, order: Array, b: Inexact[Array, " n+1"], key: PRNGKeyArray, freqs: Array, draws: int
    ) -> Float[Array, "draws f"]:
        """Spectra that are drawn from the posterior, in the units of the estimate b."""

    @abc.abstractmethod
    def sample_polynomials(
        self, order: Array, b: Inexact[Array, " n+1"], key: PRNGKeyArray, draws: int
    ) -> Inexact[Array, "draws n+1"]:
        """Minimum-phase polynomials whose spectra are distributed as `sample_spectra`."""

    @abc.abstractmethod
    def log_evidence(self, order: Array, b: Inexact[Array, " n+1"], objective: Array) -> Array:
        """The log density of the record, whose estimate is b."""

    @abc.abstractmethod
    def tuned_kernel(self, model: "Fit") -> Any:
        """The value of `kernel` that gives this fit again."""

    @abc.abstractmethod
    def diagonal_loading(self) -> float:
        """The power of the white noise that was added to the record."""

    @abc.abstractmethod
    def arrays(self) -> dict[str, Array]:
        """What is saved, by its names in the file."""

    @abc.abstractmethod
    def peak_limits(self, model: "Fit") -> Limits:
        """Which peaks of the curve the estimator's own noise could have made."""

    @property
    def is_exact(self) -> bool:
        """Whether the fit is by the exact likelihood, at the samples' own times."""
        return False

    def imputed_share(self) -> float:
        """The share of the samples that were missing and were filled in."""
        return 0.0
