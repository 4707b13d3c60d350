"""The derivatives of the search for lines, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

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
