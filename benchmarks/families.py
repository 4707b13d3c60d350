"""The test processes: the eight that are built in, and five of kinds that real records have."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.study import ARMA, PROCESSES


def faint(key):
    return ARMA(jnp.append(1.0, 0.12 * jax.random.normal(key, (4,))), [1.0])


def seasonal(_):
    return ARMA([1.0], np.convolve([1, -0.4], np.r_[1, np.zeros(11), -0.6]))


def echo(key):
    lag, delay = jnp.arange(31), jax.random.randint(key, (), 10, 31)
    return ARMA((lag == 0) + 0.5 * (lag == delay), [1.0])


def flicker(_):
    """Poles and zeros that alternate by half decades: 1/f over three decades, and then flat."""
    return ARMA(np.poly(1 - 10 ** np.array([-2.5, -1.5, -0.5])), np.poly([0.999, 0.99, 0.9]))


def lines(key):
    """Three lines, each 30 dB above AR(1) noise and 0.0003 cycles a sample wide."""
    ma, ar = jnp.ones(1), jnp.array([1, -0.7])
    for cosine in jnp.cos(jax.random.uniform(key, (3,), minval=0.1, maxval=3.0)):
        ma = jnp.convolve(ma, jnp.array([1, -2 * 0.97 * cosine, 0.97**2]))
        ar = jnp.convolve(ar, jnp.array([1, -2 * 0.999 * cosine, 0.999**2]))
    return ARMA(ma, ar)


FAMILIES = {
    **PROCESSES,
    "faint MA": faint,
    "seasonal": seasonal,
    "echo": echo,
    "1/f": flicker,
    "lines": lines,
}
