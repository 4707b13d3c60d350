"""The outcome of a fit, for each record."""

import enum
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Int


class Code(enum.IntEnum):
    """Saved files hold these numbers: add to them, and never change one."""

    OK = 0
    ORDER_LOWERED = 1
    NOT_CONVERGED = 2
    IMPRECISE = 3
    NOT_MINIMUM_PHASE = 4
    NON_FINITE = 5
    CONSTANT = 6
    TOO_FEW_SAMPLES = 7
    INDEFINITE_LAGS = 8
    INVALID_KERNEL = 9
    COLLAPSED = 10
    NOT_RUN = 11
    DEPENDENT = 12
    WIDE_RANGE = 13


LAST_OK = Code.ORDER_LOWERED


def lacks_estimate(code: Any) -> Any:
    """Whether b is NaN."""
    return (code > int(Code.NOT_MINIMUM_PHASE)) & (code <= int(Code.NOT_RUN))


_MESSAGES = {
    Code.OK: "the fit succeeded",
    Code.ORDER_LOWERED: "gaps or short segments leave too few whole windows for the order, so it "
    "was lowered (see order_used); finer detail needs longer unbroken stretches",
    Code.NOT_CONVERGED: "the hyperparameter search did not converge; try a lower order; use the "
    "default search (optimizer=None), another step size, or float64",
    Code.IMPRECISE: "float64, or another unit, is needed: the record's range or magnitude is "
    'beyond this precision; call jax.config.update("jax_enable_x64", True) and pass float64 '
    "samples, or use jaxspec.psd; if it is in float64 already, rescale it",
    Code.NOT_MINIMUM_PHASE: "the polynomial is not minimum phase, so the model is unstable; "
    "with a kernel of your own, try one whose variances do not rise with the lag",
    Code.NON_FINITE: "the input is not finite: it holds a NaN or an infinity; remove them, or "
    'mark gaps with NaN and pass missing="gaps"',
    Code.CONSTANT: "the record is constant, or nothing but its trend, so it has no spectrum; "
    "check the channel, or use float64 if it varies only in its last digits",
    Code.TOO_FEW_SAMPLES: "too few neighbouring samples are there for any order; supply longer "
    "unbroken stretches, or fewer channels, since each needs three pairs of samples",
    Code.INDEFINITE_LAGS: "the lags are not positive definite, so no process has them; use "
    "biased lags (sums divided by N), or fewer of them",
    Code.INVALID_KERNEL: "the kernel is not a finite, symmetric and positive semidefinite matrix; "
    "check its formula and the ranges of its hyperparameters",
    Code.COLLAPSED: "the linearized evidence collapsed to b = 0, an infinite spectrum; try a "
    'lower order or a longer record; pass evidence="exact" to avoid it',
    Code.NOT_RUN: "the study stopped before this run, or its chunk kept ending its worker; see the "
    "workers' logs, and try a smaller chunk if they ran out of memory",
    Code.DEPENDENT: "the channels are linearly dependent, or nearly, as with a duplicate, an "
    "average reference or the clean output of a filter; spectra, coherence, phase and transfer "
    "hold, but partial coherence, influence and likelihood do not; drop one channel for those",
    Code.WIDE_RANGE: "a channel has a clean line or a steep filter, and its valleys are too deep "
    "for this record; the strong parts of the spectra hold, but not the valleys, nor the coherence "
    "there; decimate; or whiten each channel first with jaxspec.fit(x).whiten(x)",
}


class Status(eqx.Module):
    """A status for each record, which can pass through `jit` and `vmap`.

    Compare it with a constant, as in `fit.status == Status.CONSTANT`, or with its name. Index it
    like the batch, or print it for the cause and a next step.

    Attributes:
        code: The integer codes, with the shape of the batch.
    """

    code: Int[Array, "*batch"]

    OK: ClassVar[int] = Code.OK
    ORDER_LOWERED: ClassVar[int] = Code.ORDER_LOWERED
    NOT_CONVERGED: ClassVar[int] = Code.NOT_CONVERGED
    IMPRECISE: ClassVar[int] = Code.IMPRECISE
    NOT_MINIMUM_PHASE: ClassVar[int] = Code.NOT_MINIMUM_PHASE
    NON_FINITE: ClassVar[int] = Code.NON_FINITE
    CONSTANT: ClassVar[int] = Code.CONSTANT
    TOO_FEW_SAMPLES: ClassVar[int] = Code.TOO_FEW_SAMPLES
    INDEFINITE_LAGS: ClassVar[int] = Code.INDEFINITE_LAGS
    INVALID_KERNEL: ClassVar[int] = Code.INVALID_KERNEL
    COLLAPSED: ClassVar[int] = Code.COLLAPSED
    NOT_RUN: ClassVar[int] = Code.NOT_RUN
    DEPENDENT: ClassVar[int] = Code.DEPENDENT
    WIDE_RANGE: ClassVar[int] = Code.WIDE_RANGE

    def __eq__(self, other: Any) -> Bool[Array, "*batch"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        if isinstance(other, str):
            if other not in Code.__members__:
                names = ", ".join(map(repr, Code.__members__))
                raise ValueError(f"the name of a status must be one of {names}, not {other!r}")
            other = Code[other]
        if isinstance(other, Status):
            return self.code == other.code
        return self.code == (int(other) if isinstance(other, Code) else other)

    def __ne__(self, other: Any) -> Bool[Array, "*batch"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~(self == other)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Any:
        return (Status(code) for code in self.code)

    def __bool__(self) -> bool:
        raise TypeError("a status is neither true nor false; use the model's `ok`")

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.code.shape

    @property
    def name(self) -> Any:
        """The constant's name: a string, or an array of strings for a batch."""
        return look_up([code.name for code in Code], self.code)

    @property
    def message(self) -> Any:
        """The cause and a next step: a string, or an array of strings for a batch."""
        return look_up([_MESSAGES[code] for code in Code], self.code)

    def __repr__(self) -> str:
        concrete = eqx.is_array(self.code) and not isinstance(self.code, Tracer)
        if not concrete or self.code.dtype.kind not in "iu":
            return f"Status({self.code!r})"
        if self.code.ndim == 0:
            return f"{self.name}: {self.message}"
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        return "\n".join(
            f"{count} × {Code(code).name}: {_MESSAGES[Code(code)]}"
            for code, count in zip(codes, counts, strict=True)
        )


def look_up(table: list[str] | tuple[str, ...], index: Int[Array, "*batch"]) -> Any:
    """Strings by index: one string for a scalar, an array of them for a batch."""
    found = np.array(table)[np.asarray(index)]
    return str(found) if found.ndim == 0 else found


def first_of(*cases: tuple[Array | bool, Code | Array]) -> Int[Array, ""]:
    """The code of the first case whose condition holds, or else OK."""
    code = jnp.zeros((), np.int32)
    for condition, value in reversed(cases):
        code = jnp.where(condition, np.int32(value) if isinstance(value, Code) else value, code)
    return code
