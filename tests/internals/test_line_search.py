"""The search for lines: its derivatives against finite differences, and its whitener."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxspec.lines import whitening
from jaxspec.lines.search import Search, as_function, search
from jaxspec.lines.window import Window
from jaxspec.numerics.waves import Times
from tests.support import complex_noise, slope

N, FREQS = 256, np.array([0.05, 0.15, 0.16, 0.3, 0.41])


@pytest.mark.slow
@pytest.mark.jax_version
@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
def test_first_and_second_derivatives_in_the_samples_and_their_weights(part):
    """Two trials with gaps hold five lines, of which two are close and one is strong."""
    rng, change = np.random.default_rng(0), part(1e-3 * complex_noise((2, N)))
    waves = np.exp(2j * np.pi * (np.arange(N)[:, None] * FREQS + rng.random((2, 1, 5))))
    y = part(waves @ [0.3, 0.01, 0.02, 0.01, 0.01]) + change[::-1]
    weights, tilt = 1.0 * (rng.random((2, N)) > 0.1), rng.random((2, N))

    def measure(step):
        window = Window.of(weights * (1 + step * tilt), Times.even(N, np.dtype(float)), True)
        plan, given = Search(8, 2 * N, True), (y + step * change, window)
        found = search(plan, *jax.lax.stop_gradient(given), jnp.array(True))
        slots, residual, _ = as_function(plan, *found[:2], *given)
        lines = N * slots.freqs(window).sum() + 100 * jnp.abs(slots.amplitudes[:5]).sum()
        return lines + 10 * residual[0, 9].real

    both = jax.jit(lambda step: jax.jvp(jax.value_and_grad(measure), (step,), (1.0,)))
    expected = slope(lambda step: np.array(both(step)[0]), 0.0, 1, 1e-3)
    assert_allclose(both(0.0)[1], expected, rtol=1e-4)


@pytest.mark.parametrize("jitter", [0, 0.4], ids=["gaps", "uneven"])
def test_the_whitener_inverts_the_covariance_of_a_few_samples(jitter):
    """With no more samples than predict each one, it is exact. The process is a complex AR(1)."""
    rng, pole, size = np.random.default_rng(0), 0.8 * np.exp(1j), 24
    instants, seen = np.arange(size) + jitter * rng.random(size), np.arange(size) % 3 != 1
    times = Times.uneven(instants, float) if jitter else Times.even(size, float)
    k, variances = np.r_[-pole, np.zeros(whitening.ORDER - 1)], rng.random((1, size)) / 10
    whitener = whitening.of_model(k, variances, 1.0 * seen[None], times, 1024, jnp.zeros(()))
    found = whitener.adjoint(whitener.whiten(jnp.eye(size, dtype=complex)[None]))[0].T

    f = np.fft.fftfreq(4096)
    density = (1 - abs(pole) ** 2) / np.abs(1 - pole * np.exp(-2j * np.pi * f)) ** 2
    waves = np.exp(2j * np.pi * np.outer(instants[seen], f))
    covariance = waves * (density - density.min()) @ waves.conj().T / len(f)
    covariance += np.diag(density.min() + variances[0, seen])
    product = found[np.ix_(seen, seen)] @ covariance
    assert_allclose(product / product[0, 0], np.eye(seen.sum()), atol=0.01)
    assert not np.any(found[~seen])
