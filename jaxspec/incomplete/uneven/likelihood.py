"""The Gaussian likelihood of one block of samples at any times, and the parts of its score.

The samples are the sum of a process with density Φ between ∓½, of two fast parts that stand for
all power above that, and of known errors. With eⱼ[t] = exp(2πi fⱼ t) at the centres of equal cells,

    K = Σⱼ Φ(fⱼ) eⱼ eⱼᴴ / cells + Σₚ vₚ Cₚ + diag(errors²)
    ∂ log p / ∂Φ(fⱼ) ∝ |eⱼᴴ K⁻¹ y|² − eⱼᴴ K⁻¹ eⱼ        ∂ log p / ∂vₚ ∝ yᴴ K⁻¹ Cₚ K⁻¹ y − tr K⁻¹ Cₚ

The first fast part is a tail, whose density falls exponentially from ½ on. Without it, the power
just above ½ would pile up just below. The second is white: the nugget of geostatistics.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxspec.incomplete.uneven.blocks import FACTOR, MAX_SAMPLES, Blocks
from jaxspec.numerics.elementwise import abs2, phasor
from jaxspec.numerics.linalg import cholesky, invert_lower, matmul

TAIL = 0.3  # the frequencies over which the tail falls by a factor e
_LEAST_LOADING = 1e-10  # with less, rounding spoils the autocovariances of a noise-free record


class Block(NamedTuple):
    whole: Int[Array, " n"]  # the times, as whole numbers and fractions
    fraction: Float[Array, " n"]
    own: Bool[Array, " n"]  # the other samples are only given
    seen: Bool[Array, " n"]
    variances: Float[Array, " n"]  # of the errors


class Process(NamedTuple):
    density: Float[Array, " cells"]  # Φ, plus what the fast parts alias to on a grid
    fast: Float[Array, "2"]  # their variances


class Score(NamedTuple):
    """For each of the columns y."""

    white: Inexact[Array, "n columns"]  # L⁻¹ y, with K = L Lᴴ
    weighted: Inexact[Array, "n columns"]  # K⁻¹ y
    transform: Complex[Array, "cells columns"]  # eᴴ K⁻¹ y
    information: Float[Array, " cells"]  # eᴴ K⁻¹ e
    precision: Float[Array, " n"]  # the diagonal of K⁻¹
    fast_sums: Inexact[Array, "2 columns columns"]  # yᴴ K⁻¹ C K⁻¹ y
    fast_traces: Float[Array, "2"]  # tr K⁻¹ C


def centres(cells: int) -> Float[np.ndarray, " cells"]:
    return (np.arange(cells) + 0.5) / cells - 0.5


def loading(dtype: jnp.dtype) -> float:
    """The least nugget that keeps K positive definite in this precision, over the variance."""
    return max(MAX_SAMPLES * float(jnp.finfo(dtype).eps), _LEAST_LOADING)


def aliased(process: Process) -> Float[Array, " cells"]:
    """The density that the fast parts would have on a grid."""
    tail = np.cosh(centres(len(process.density)) / TAIL)
    return process.fast[0] * (tail / tail.mean()).astype(process.fast.dtype) + process.fast[1]


def consistent(density: Float[Array, " cells"], fast: Float[Array, "2"]) -> Process:
    """With the loading, and with the density raised wherever Φ would be negative."""
    process = Process(density, fast + loading(fast.dtype) * density.mean())
    return process._replace(density=jnp.maximum(density, aliased(process)))


def _waves(block: Block, cells: int, real: bool) -> Inexact[Array, "n cells"]:
    """The eⱼ; for a real record, the cosines and the sines of the upper half."""

    def at(halves: np.ndarray) -> Array:
        """The phase is reduced in whole numbers, so that float32 holds it."""
        whole = block.whole[:, None] * halves[None].astype(np.int32) % (2 * cells)
        part = block.fraction[:, None] * halves[None].astype(block.fraction.dtype)
        return phasor(-(whole.astype(part.dtype) + part) / (2 * cells))

    halves = np.arange(1 if real else 1 - cells, cells, 2)
    coarse = jnp.where(block.seen[:, None], at(halves[::FACTOR]), 0)
    fine = at(2 * np.arange(FACTOR))
    if real:  # Re and Im of the product, side by side
        coarse = jnp.hstack([coarse, -1j * coarse])
        coarse, fine = (
            jnp.stack([coarse.real, -coarse.imag], 2),
            jnp.stack([fine.real, fine.imag], 1),
        )
    else:
        coarse, fine = coarse[..., None], fine[:, None]
    return matmul(coarse, fine).reshape(len(fine), cells)


def _tail(block: Block) -> Float[Array, "n n"]:
    """Its correlation at the lag τ is Re exp(iπτ) / (1 − 2πi TAIL τ)."""
    whole, fraction = block.whole.astype(block.fraction.dtype), block.fraction
    x = 2 * np.pi * TAIL * ((whole[:, None] - whole[None]) + (fraction[:, None] - fraction[None]))
    # The barrier keeps XLA from computing each sine again for every product that it is in.
    edge = lax.optimization_barrier(jnp.where(block.seen, phasor(-(whole % 2 + fraction) / 2), 0))
    turn = edge[:, None] * edge[None].conj()
    return (turn.real - x * turn.imag) / (1 + x * x)


def of_blocks(blocks: Blocks, seen: Bool[Any, "segments N"], variances: Any) -> Block:
    """Those of all segments, shaped (segments, blocks, n)."""
    seen = seen[:, blocks.samples] & blocks.used[None]
    whole, fraction, own = (
        jnp.broadcast_to(x, seen.shape) for x in (blocks.whole, blocks.fraction, blocks.own)
    )
    return Block(whole, fraction, own, seen, variances[:, blocks.samples])


def whitening(block: Block, process: Process, real: bool) -> Inexact[Array, "n n"]:
    """The rows of L⁻¹ that belong to the block's own samples, with zeros for those not seen."""
    density, cells = process.density - aliased(process), len(process.density)
    waves = _waves(block, cells, real)
    weights = (2 * jnp.tile(density[cells // 2 :], 2) if real else density) / cells
    covariance = matmul(waves * weights[None].astype(waves.dtype), waves.conj().T)
    own = jnp.diag(jnp.where(block.seen, block.variances + process.fast[1], 1))
    covariance += (own + process.fast[0] * _tail(block)).astype(waves.dtype)
    return jnp.where(block.own[:, None] & block.seen[None], invert_lower(cholesky(covariance)), 0)


def score(block: Block, process: Process, y: Inexact[Array, "n columns"]) -> Score:
    real = not jnp.iscomplexobj(y)
    inverse, waves = whitening(block, process, real), _waves(block, len(process.density), real)
    precision, tail = matmul(inverse.conj().T, inverse).real, _tail(block)
    white = matmul(inverse, y)
    weighted = matmul(white.T, inverse.conj()).T
    transform, information = matmul(weighted.T, waves.conj()).T, abs2(matmul(inverse, waves)).sum(0)
    if real:
        cosines, sines = jnp.split(transform, 2)
        transform = jnp.vstack([lax.complex(cosines, sines)[::-1], lax.complex(cosines, -sines)])
        information = information.reshape(2, -1).sum(0)
        information = jnp.append(information[::-1], information)
    sums = matmul(weighted.conj().T, jnp.stack([matmul(tail.astype(y.dtype), weighted), weighted]))
    traces = jnp.stack([jnp.sum(precision * tail), jnp.trace(precision)])
    return Score(white, weighted, transform, information, precision.diagonal(), sums, traces)
