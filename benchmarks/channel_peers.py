"""Spectral matrices by VAR and by Welch, and the errors that they are scored by."""

import numpy as np
from scipy import signal
from statsmodels.tsa.api import VAR

FREQS = np.linspace(0, 0.5, 129)


def var_spectrum(coefs, covariance, freqs=FREQS):
    z = np.exp(-2j * np.pi * np.outer(freqs, np.arange(1, len(coefs) + 1)))
    h = np.linalg.inv(np.eye(len(covariance)) - np.tensordot(z, coefs, 1))
    return h @ covariance @ h.conj().mT


def by_var(y, most):
    """The orders of AIC and BIC, from zero to `most`."""
    model = VAR((y - y.mean(1, keepdims=True)).T)
    orders = model.select_order(most, trend="c").selected_orders
    fits = {f"VAR by {x.upper()}": model.fit(orders[x], trend="c") for x in ("aic", "bic")}
    return {name: var_spectrum(x.coefs, x.sigma_u) for name, x in fits.items()}


def by_welch(y):
    """Each length of segment that leaves more segments than channels."""
    found, y = {}, y - y.mean(1, keepdims=True)
    for size in (x for x in (8, 16, 32, 64, 128, 256) if x < y.shape[1]):
        segments = np.lib.stride_tricks.sliding_window_view(y, size, 1)[:, :: size // 2]
        window = signal.get_window("hann", size)
        parts = np.fft.rfft(segments * window, 2 * len(FREQS) - 2).transpose(2, 0, 1)
        if parts.shape[-1] > len(y):
            found[f"Welch {size}"] = parts @ parts.conj().mT / (parts.shape[-1] * window @ window)
    return found


def coherence(spectrum):
    power = np.diagonal(spectrum, 0, -2, -1).real
    return np.abs(spectrum) ** 2 / (power[..., None] * power[..., None, :])


def pairs(x):
    return x[..., *np.triu_indices(x.shape[-1], 1)]


def errors(estimate, truth):
    """The RMS of the eigenvalues of truth⁻¹ estimate in dB, and that of the error in coherence."""
    whitener = np.linalg.inv(np.linalg.cholesky(truth))
    ratios = np.linalg.eigvalsh(whitener @ estimate @ whitener.conj().mT)
    distance = np.sqrt(np.mean((10 * np.log10(ratios)) ** 2))
    return distance, np.sqrt(np.mean(pairs(coherence(estimate) - coherence(truth)) ** 2))
