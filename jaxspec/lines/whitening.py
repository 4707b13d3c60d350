"""Whitening a record with gaps or uneven times, so that its peaks do not leak into its valleys.

Each sample is predicted from the few observed before it, wherever those lie, under a model of low
order (A. V. Vecchia, JRSS B 50, 1988). Lines that are fitted to the errors of those predictions are
the generalized least-squares estimates. A rough model costs some precision, but adds no bias.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2, as_complex, safe_root
from jaxspec.numerics.fourier import transforms
from jaxspec.numerics.gathers import interpolated
from jaxspec.numerics.linalg import cholesky, solve_lower
from jaxspec.numerics.waves import Times, response_at
from jaxspec.runtime.loops import in_groups, select

Rows = Inexact[Array, "segments rows N"]

ORDER = 16  # of the model, and the number of samples that predict each one
_CELLS = 2**13  # the most on which the model's spectrum is held; its covariance has that period
_SUBSTEPS = 32  # off a grid, the lags in each step between which the covariance is interpolated
_LOADING = 64.0  # in units of eps; it keeps the rounded covariances positive definite
_CHUNK = 1024  # samples whose predictors are solved for at once


class Whitener(NamedTuple):
    """The banded matrix B, which acts on the observed samples with their gaps closed up."""

    taps: Inexact[Array, "segments ORDER+1 N"]  # on the sample so many places before each
    places: Int[Array, "segments N"]  # of the observed samples, and then of the others
    ranks: Int[Array, "segments N"]  # the inverse of that permutation
    b: Inexact[Array, " ORDER+1"]  # the model's spectrum is 1 / |b|² plus the floor
    floor: Float[Array, ""]

    @staticmethod
    def diagonal(weights: Float[Array, "segments N"], dtype: jnp.dtype) -> "Whitener":
        """That of white noise, which only applies these weights."""
        seen, time = weights > 0, jnp.arange(weights.shape[1], dtype=jnp.int32)[None]
        before = jnp.cumsum(seen, 1, jnp.int32)
        ranks = jnp.where(seen, before - 1, before[:, -1:] + time - before)
        places = jnp.put_along_axis(ranks, ranks, time, 1, inplace=False)
        taps = _permuted(safe_root(weights)[:, None], places).astype(dtype)
        taps, b = jnp.pad(taps, ((0, 0), (0, ORDER), (0, 0))), levinson.impulse(ORDER + 1, dtype)
        return Whitener(taps, places, ranks, b, jnp.zeros((), weights.dtype))

    def on_cells(self, size: int) -> Float[Array, " cells"]:
        """The model's density at the multiples of 1 / size; for a real record, up to ½."""
        return 1 / abs2(transforms(self.b)[0](self.b, size)) + self.floor

    def density(self, freqs: Float[Array, " k"]) -> Float[Array, " k"]:
        return 1 / abs2(response_at(self.b, freqs)) + self.floor

    def whiten(self, x: Rows) -> Rows:
        """B x."""
        taps, past = self.taps.astype(x.dtype), _past(_permuted(x, self.places))
        return functools.reduce(jnp.add, (taps[:, j, None] * past[j] for j in range(ORDER + 1)))

    def adjoint(self, white: Rows) -> Rows:
        """Bᴴ white."""
        taps, white = (jnp.pad(x, ((0, 0), (0, 0), (0, ORDER))) for x in (self.taps.conj(), white))
        later = [slice(j, j + self.places.shape[1]) for j in range(ORDER + 1)]
        terms = (taps[:, j, None, at] * white[..., at] for j, at in enumerate(later))
        return _permuted(functools.reduce(jnp.add, terms), self.ranks)


def _permuted(x: Rows, places: Int[Array, "segments N"]) -> Rows:
    segments = np.arange(len(x), dtype=np.int32)[:, None]
    options = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}
    return x.at[segments, :, places].get(**options).mT


def _past(x: Rows) -> list[Rows]:
    """x, delayed by 0 … `ORDER` places."""
    padded, length = jnp.pad(x, ((0, 0), (0, 0), (ORDER, 0))), x.shape[2]
    return [padded[..., ORDER - j : ORDER - j + length] for j in range(ORDER + 1)]


def _covariances(density: Float[Array, " cells"], substeps: int) -> Array:
    """At the multiples of 1 / substeps, round the circle of lags."""
    low, high = jnp.split(density, 2)
    faster = jnp.zeros(len(density) * (substeps - 1), density.dtype)
    return substeps * jnp.fft.ifft(as_complex(jnp.concatenate([low, faster, high])))


def of_model(
    k: Inexact[Array, " ORDER"],
    variances: Float[Array, "segments N"],
    taper: Float[Array, "segments N"],
    times: Times,
    size: int,
    width: Float[Array, ""],
) -> Whitener:
    """For a process of unit variance, plus errors of these `variances`. The taper is zero in gaps.

    `size` is at least twice the record's span, and the peaks are broadened by about `width` bins.
    Off a grid the least density is taken for white noise, in which even the closest samples differ.
    """
    plain, dtype, cells = Whitener.diagonal(taper, k.dtype), taper.dtype, min(size, _CELLS)
    decay = jnp.exp(-2 * np.pi * width / cells * np.arange(ORDER + 1, dtype=dtype))
    b = levinson.unit_polynomial(k) * decay.astype(k.dtype)
    density = 1 / abs2(jnp.fft.fft(as_complex(b), cells))
    floor = jnp.expm1(jnp.sum(taper * jnp.log1p(variances)) / jnp.maximum(jnp.sum(taper), 1))
    total = jnp.mean(density) + floor
    substeps = 1 if times.is_even else _SUBSTEPS
    table = _covariances((density - density.min()) / total, substeps)
    table = table if jnp.iscomplexobj(k) else table.real
    nugget = (density.min() + variances) / total + _LOADING * jnp.finfo(dtype).eps

    def predictor(own: Float[Array, "3 ORDER+1"]) -> Inexact[Array, " ORDER+1"]:
        """The last row of the inverse Cholesky factor, from the samples in the order of time."""
        instants, nugget, exists = own
        near = (exists > 0) & (instants[-1] - instants < cells / 4)
        lags = substeps * (instants[:, None] - instants[None])
        matrix = jnp.where(near[:, None] & near[None], interpolated(table, lags), 0)
        matrix += jnp.diag(select(near, nugget, jnp.ones_like(nugget))).astype(k.dtype)
        last = levinson.impulse(ORDER + 1, k.dtype)[::-1]
        return solve_lower(cholesky(matrix), last, adjoint=True).conj()[::-1]

    instants = jnp.broadcast_to(times.instants(taper.shape[1]), taper.shape)
    own = _permuted(jnp.stack([instants, nugget, taper], 1), plain.places)
    own = jnp.stack(_past(own)[::-1], -1).swapaxes(1, 2)
    taps = in_groups(predictor, own.reshape(-1, 3, ORDER + 1), _CHUNK).reshape(*taper.shape, -1)
    b *= jnp.sqrt(total).astype(k.dtype)
    return plain._replace(taps=taps.mT * plain.taps[:, :1], b=b, floor=floor / total)
