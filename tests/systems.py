"""Systems of several channels, by statsmodels' convention, and formulas for them in NumPy."""

import numpy as np
from scipy import linalg

# The first channel drives the second, which drives the third.
CHAIN = np.array(
    [[[1.1, 0, 0], [0.5, 0.4, 0], [0, 0, -0.3]], [[-0.7, 0, 0], [0, -0.2, 0], [0, -0.6, 0.1]]]
)
NOISE = np.array([[1.0, 0.3, 0], [0.3, 2, 0], [0, 0, 0.5]])


def var(coefs, covariance, shape, seed=0):
    """Records shaped (*batch, channels, N)."""
    *batch, samples = np.atleast_1d(shape)
    rng, zero = np.random.default_rng(seed), np.zeros(len(covariance))
    y = rng.multivariate_normal(zero, covariance, (samples + 200, *batch), method="cholesky")
    for t in range(len(coefs), len(y)):
        y[t] += sum(y[t - k - 1] @ phi.T for k, phi in enumerate(coefs))
    return np.moveaxis(y[200:], 0, -1)


def polynomial(coefs, freqs):
    z = np.exp(-2j * np.pi * np.outer(freqs, np.arange(1, len(coefs) + 1)))
    return np.eye(coefs.shape[-1]) - np.tensordot(z, coefs, 1)


def spectrum(coefs, covariance, freqs):
    h = np.linalg.inv(polynomial(coefs, freqs))
    return h @ covariance @ h.conj().mT


def squared(x):
    power = np.diagonal(x, 0, -2, -1).real
    return np.abs(x) ** 2 / (power[..., None] * power[..., None, :])


def toeplitz(coefs, covariance, length, channels=slice(None)):
    """The covariance of (y[0], …, y[length − 1]), of these channels."""
    lags = np.fft.irfft(spectrum(coefs, covariance, np.fft.rfftfreq(4096)), axis=0)
    lags = lags[:, channels][:, :, channels]
    return np.block([[lags[s - t] for t in range(length)] for s in range(length)])


def influence(coefs, covariance, freqs, order=80):
    """Geweke's conditional measure, with each reduced model from long Yule-Walker equations."""
    size = len(covariance)
    found, h = np.zeros((len(freqs), size, size)), np.linalg.inv(polynomial(coefs, freqs))
    for j in range(size):
        rest, m = np.delete(np.arange(size), j), size - 1
        whole = toeplitz(coefs, covariance, order + 1, rest)
        weights = linalg.solve(whole[:-m, :-m], whole[:-m, -m:], assume_a="pos").T
        errors = whole[-m:, -m:] - weights @ whole[:-m, -m:]
        reduced = polynomial(weights.reshape(m, order, m).swapaxes(0, 1)[::-1], freqs)
        own = (reduced @ h[:, rest] @ covariance)[:, np.arange(m), rest]
        found[:, rest, j] = np.log(errors.diagonal() * covariance[rest, rest] / np.abs(own) ** 2)
    return found


def _companion(coefs):
    top = np.hstack(np.asarray(coefs, float))
    return np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])


def radius(coefs):
    """The largest modulus of a pole."""
    return np.abs(np.linalg.eigvals(_companion(coefs))).max()


def variances(coefs, covariance):
    a = _companion(coefs)
    noise = np.pad(covariance, (0, len(a) - len(covariance)))
    return linalg.solve_discrete_lyapunov(a, noise).diagonal()[: len(covariance)]
