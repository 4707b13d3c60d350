"""Convolution by the FFT."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact


def fast_length(least: int) -> int:
    """The smallest number of the form 2ᵃ, 3·2ᵃ, 5·2ᵃ or 9·2ᵃ that is at least `least`."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9))


def convolve(y: Inexact[Array, "... N"], b: Inexact[Array, " n+1"]) -> Inexact[Array, "... N"]:
    """Σₖ bₖ y[t − k], with zeros before the start of y."""
    size, fft = fast_length(y.shape[-1] + len(b)), jnp.fft
    there, back = (fft.fft, fft.ifft) if jnp.iscomplexobj(y) else (fft.rfft, fft.irfft)
    return back(there(y, size) * there(b, size), size)[..., : y.shape[-1]]
