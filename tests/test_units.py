"""In float32, gradients are the same in any physical unit, from tesla to counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspec
from tests.support import AR2, arma

FS = 30_000.0
FREQS = FS * np.array([0.05, 0.17, 0.4])
Y, CHANGE = arma([1], AR2, (2, 200)).astype(np.float32) + 0.5
# Each member, with the power of the record's unit that it has.
MEMBERS = {
    "b": (-1, lambda m, y: m.b[:3]),
    "offset": (1, lambda m, y: m.offset),
    "polynomial": (0, lambda m, y: m.polynomial[:3]),
    "predictor": (0, lambda m, y: m.predictor[:2]),
    "reflection": (0, lambda m, y: m.reflection[:2]),
    "poles": (0, lambda m, y: m.poles[:2]),
    "df": (0, lambda m, y: m.df),
    "innovation_variance": (2, lambda m, y: m.innovation_variance),
    "spectrum": (2, lambda m, y: m.spectrum(FREQS, FS)),
    "frequency_response": (1, lambda m, y: m.frequency_response(FREQS, FS)),
    "impulse_response": (1, lambda m, y: m.impulse_response(2)),
    "autocovariance": (2, lambda m, y: m.autocovariance(10)[:2]),
    "band_power": (2, lambda m, y: m.band_power(FREQS[0], FREQS[2], FS)),
    "band": (2, lambda m, y: jnp.stack(m.band(FREQS, 0.9, FS))),
    "sample_spectra": (2, lambda m, y: m.sample_spectra(jax.random.key(0), FREQS, 2, FS)),
    "whiten": (0, lambda m, y: m.whiten(y)),
    "simulate": (1, lambda m, y: m.simulate(jax.random.key(0), 12)),
    "forecast": (1, lambda m, y: jnp.stack(m.forecast(y, 2))),
}


@pytest.mark.parametrize("kernel", ["lattice", "di"])
@pytest.mark.slow
def test_gradients_in_float32_do_not_depend_on_the_unit(kernel):
    def logs(gain_and_change, unit):
        y = gain_and_change[0] * (unit * Y + gain_and_change[1] * unit * CHANGE)
        model = jaxspec.fit(y, order=8, kernel=kernel)
        found = {name: jnp.log(abs(f(model, y)).sum()) for name, (_, f) in MEMBERS.items()}
        found |= {name: jnp.log(x) for name, x in model.hyperparameters.items()}
        return found | {"objective": model.objective / 200, "like": model.log_likelihood(y) / 200}

    powers = {name: x for name, (x, _) in MEMBERS.items()} | {"objective": 1, "like": -1}
    powers |= {"lam": -2, "beta": 0}
    with jax.enable_x64(False):
        gradients, at = jax.jit(jax.jacrev(logs)), jnp.array([1.0, 0.0])
        plain = gradients(at, jnp.float32(1))
        for unit in 10 ** (np.arange(-13, 12) + np.random.default_rng(0).uniform(-0.3, 0.3, 25)):
            for name, found in gradients(at, jnp.float32(unit)).items():
                expected, where = [powers[name], plain[name][1]], f"{name} at {unit:.1e}"
                assert_allclose(found, expected, atol=0.01, rtol=0.02, err_msg=where)
