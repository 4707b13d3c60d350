"""One polynomial b in the time domain: b(z) y = e, with e white and of unit variance.

k holds the reflection coefficients of b.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxspec.inputs.gaps import run_lengths
from jaxspec.model import kalman
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2, phasor, quantile
from jaxspec.numerics.fourier import convolve, convolve_directly
from jaxspec.numerics.levinson import delay
from jaxspec.runtime.loops import scan, when

_DIRECT_ORDER = 512  # above it, a convolution goes through the FFT


def _error_stds(b: Inexact[Array, " n+1"], k: Inexact[Array, " n"]) -> Float[Array, " n+1"]:
    """The standard deviation of the prediction error at each order."""
    growth = jnp.pad(lax.cumsum(-jnp.log1p(-abs2(k)), reverse=True), (0, 1))
    return jnp.exp(growth / 2) / jnp.abs(b[0])


def _filtered(b: Inexact[Array, " n+1"], y: Inexact[Array, " N"]) -> Inexact[Array, " N-n"]:
    """b(z) y, from sample n on."""
    order = len(b) - 1
    if order <= _DIRECT_ORDER:
        return convolve_directly(y, b)
    seen = jnp.isfinite(y)  # the FFT would spread a gap over the whole record
    errors = convolve(jnp.where(seen, y, 0), b)
    return jnp.where(run_lengths(seen) > order, errors, jnp.nan)[order:]


def extend(
    b: Inexact[Array, " n+1"], past: Inexact[Array, " n"], drive: Inexact[Array, " N"]
) -> Inexact[Array, " N"]:
    """Run b(z) y = drive onward from the last n samples, `past`, oldest first."""
    predictor = -b[1:] / b[0]

    def step(recent: Array, e: Array) -> tuple[Array, Array]:
        y = e + jnp.sum(predictor * recent)
        return jnp.concatenate([y[None], recent])[:-1], y

    return scan(step, past[::-1], drive / b[0])[1]


def impulse_response(b: Inexact[Array, " n+1"], length: int) -> Inexact[Array, " length"]:
    return extend(b, jnp.zeros_like(b[1:]), levinson.impulse(length, b.dtype))


def autocovariance(
    b: Inexact[Array, " n+1"], k: Inexact[Array, " n"], max_lag: int
) -> Inexact[Array, " max_lag+1"]:
    stds = _error_stds(b, k)
    r = levinson.autocovariances_from_reflection(k[:max_lag]) * (stds[0] ** 2).astype(b.dtype)
    if max_lag <= len(k):
        return r
    return jnp.concatenate([r, extend(b, r[1:], jnp.zeros(max_lag - len(k), b.dtype))])


def colour(
    b: Inexact[Array, " n+1"], k: Inexact[Array, " n"], noise: Inexact[Array, " N"]
) -> Inexact[Array, " N"]:
    """The series whose innovations are `noise`. It is stationary from its first sample.

    Sample t < n is drawn given the t before it, with the predictor of order t.
    """
    stds = _error_stds(b, k)
    count = min(len(k), len(noise))
    if count == 0:
        return noise / b[0]

    def step(state: tuple[Array, Array, Array], given: tuple[Array, Array]) -> tuple[tuple, Array]:
        recent, forward, backward = state
        e, k = given
        recent, backward = delay(recent), delay(backward)
        y = e - jnp.sum(forward * recent)
        return (recent.at[0].set(y), *levinson.lattice_stage(forward, backward, k)), y

    one = levinson.impulse(len(b), b.dtype)
    errors = noise[:count] * stds[:count].astype(b.dtype) / jnp.sign(b[0])
    head = scan(step, (0 * one, one, one), (errors, k[:count]))[1]
    return head if count == len(noise) else jnp.concatenate([head, extend(b, head, noise[count:])])


def innovations(
    b: Inexact[Array, " n+1"], k: Inexact[Array, " n"], y: Inexact[Array, " N"]
) -> tuple[Inexact[Array, " N"], Float[Array, " N"]]:
    """The inverse of `colour`; also the standard deviation of each prediction error."""
    stds = _error_stds(b, k)
    head, time = y[: len(k)], jnp.arange(len(y), dtype=jnp.int32)
    errors = levinson.prediction_errors(k[: len(head)], head, time[: len(head)] + 1)
    errors *= jnp.sign(b[0]) / stds[: len(head)].astype(y.dtype)
    if len(y) > len(k):
        errors = jnp.concatenate([errors, _filtered(b, y)])
    return errors, stds[jnp.minimum(time, len(k))]


def _passed(k: Inexact[Array, " n"], freqs: Array, powers: Array) -> Float[Array, " n"]:
    """The power of these lines that is left in the prediction error, at each order below n."""
    turn = phasor(freqs)

    def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        return levinson.lattice_stage(state[0], turn * state[1], k), jnp.sum(
            powers * abs2(state[0])
        )

    return scan(step, (jnp.ones_like(turn),) * 2, k.astype(turn.dtype))[1]


def _lower_order(b: Inexact[Array, " n+1"], k: Inexact[Array, " n"], order: Array) -> Array:
    """The model of this order that has the same first autocovariances."""
    a = levinson.polynomial_from_reflection(levinson.truncated(k, order))
    return a / _error_stds(b, k)[order].astype(a.dtype)


def trend(offset: Array, slope: Array, start: Array | int, length: int) -> Inexact[Array, " t"]:
    time = jnp.asarray(start).astype(slope.dtype) + jnp.arange(length).astype(slope.dtype)
    return offset + slope * time


class Process(NamedTuple):
    """One record's model, with its trend. The methods are those of `Model`."""

    b: Inexact[Array, " n+1"]
    k: Inexact[Array, " n"]
    offset: Inexact[Array, ""]
    slope: Inexact[Array, ""]
    # The frequencies of lines, and the part of their power that floating point cannot hold in b.
    unheld: tuple[Float[Array, " K"], Float[Array, " K"]] | None = None

    def _with_detrended(self, y: Inexact[Array, " N"], start: Array) -> tuple[Array, Array, Array]:
        """b, k and the detrended y, in one type."""
        dtype = jnp.promote_types(y.dtype, self.b.dtype)
        y = y.astype(dtype) - trend(self.offset, self.slope, start, len(y)).astype(dtype)
        return self.b.astype(dtype), self.k.astype(dtype), y

    def _innovations(self, y: Inexact[Array, " N"], start: Array) -> tuple[Array, Array]:
        errors, stds = innovations(*self._with_detrended(y, start))
        if self.unheld is None:
            return errors, stds
        (freqs, powers), count = self.unheld, min(len(y), len(self.k))
        zeros = jnp.zeros(count, powers.dtype)
        more = when(jnp.any(powers > 0), lambda: _passed(self.k[:count], freqs, powers), zeros)
        growth = jnp.sqrt(1 + jnp.pad(more.astype(stds.dtype), (0, len(y) - count)) / stds / stds)
        return errors / growth.astype(errors.dtype), stds * growth

    def _across_gaps(self, y: Inexact[Array, " N"], start: Array) -> tuple[Array, Array]:
        """Errors and deviations that count for nothing at a NaN. Padding needs no Kalman filter."""
        seen = ~jnp.isnan(y)
        first = jnp.argmax(seen).astype(jnp.int32)
        y, used, start = (
            jnp.roll(jnp.where(seen, y, 0), -first),
            jnp.roll(seen, -first),
            start + first.astype(jnp.result_type(start)),
        )
        found = self._innovations(y, start)

        def filtered() -> tuple[Array, Array]:
            _, k, rest = self._with_detrended(y, start)
            return kalman.innovations(k, rest, used, found[1])

        errors, stds = (
            jnp.roll(x, first) for x in when(jnp.any(used[1:] & ~used[:-1]), filtered, found)
        )
        return jnp.where(seen, errors, 0), jnp.where(seen, stds, 1)

    def whiten(
        self, y: Inexact[Array, " N"], start: Array, gaps: bool = False
    ) -> Inexact[Array, " N"]:
        if gaps:
            return jnp.where(jnp.isnan(y), jnp.nan, self._across_gaps(y, start)[0])
        return self._innovations(y, start)[0]

    def log_likelihood(
        self, y: Inexact[Array, " N"], start: Array, gaps: bool = False
    ) -> Float[Array, ""]:
        """For a complex series, that of a circular Gaussian."""
        errors, stds = (self._across_gaps if gaps else self._innovations)(y, start)
        parts = 2 if jnp.iscomplexobj(errors) else 1
        terms = abs2(errors) + 2 * jnp.log(stds) + math.log(2 * math.pi / parts)
        return -parts / 2 * jnp.sum(terms, where=~jnp.isnan(y) if gaps else None)

    def simulate(self, noise: Inexact[Array, " N"]) -> Inexact[Array, " N"]:
        return colour(self.b, self.k, noise) + trend(self.offset, self.slope, 0, len(noise))

    def forecast(
        self, y: Inexact[Array, " N"], start: Array, level: Array, steps: int
    ) -> tuple[Inexact[Array, " steps"], ...]:
        """The order is cut to the samples after the last gap, if those are fewer."""
        whole, k, rest = self._with_detrended(y, start)
        past = rest[-len(k) :]
        known = run_lengths(~jnp.isnan(past))[-1]
        b = when(known < len(k), lambda: _lower_order(whole, k, known), whole)
        past = jnp.pad(jnp.where(jnp.isnan(past), 0, past), (len(k) - len(past), 0))
        mean = extend(b, past, jnp.zeros(steps, b.dtype))
        mean += trend(self.offset, self.slope, start + len(y), steps).astype(b.dtype)
        std = jnp.sqrt(jnp.cumsum(abs2(impulse_response(b, steps))))
        half = (std * quantile(level.astype(std.dtype))).astype(b.dtype)
        half = half * (1 + 1j) / 2**0.5 if jnp.iscomplexobj(b) else half
        return mean, mean - half, mean + half
