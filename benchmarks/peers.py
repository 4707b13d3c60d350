"""The estimators that the default is measured against. Each takes records with no mean."""

import contextlib
import itertools
import warnings

import jax
import numpy as np
from memspectrum import MESA
from scipy import signal
from statsmodels.tsa.arima.model import ARIMA

from jaxspec.burg import orders
from jaxspec.burg.recursion import burg_reflection
from jaxspec.numerics import levinson

NFFT = 8192
FREQS = np.fft.rfftfreq(NFFT)
NAMES = ["Burg AIC", "Burg BIC", "Burg CIC", "memspectrum", "Welch", "multitaper"]
CRITERIA = ("FPE", "CAT", "OBD")
WELCH_PARTS = (2, 4, 8, 16, 32, 64)


def from_polynomial(b):
    return np.abs(np.fft.rfft(b, NFFT)) ** -2


@jax.jit(static_argnums=1)
def _burg(y, limits):
    def one(y):
        k, models = burg_reflection(y[None], max(limits)), {}
        for criterion in orders.CRITERIA:
            for most in limits:
                order = orders.select(k, float(len(y)), criterion, least=0, most=most)
                a = levinson.polynomial_from_reflection(k[:most] * (np.arange(most) < order))
                models[criterion, most] = (
                    a / (y.var() * jax.numpy.exp(levinson.log_errors(k)[order])) ** 0.5
                )
        return models

    return jax.lax.map(one, y)


def burg(y, limits):
    """The polynomials b by AIC, BIC and CIC, up to each of these orders, from one recursion."""
    for (criterion, _), b in _burg(y, limits).items():
        yield f"Burg {criterion.upper()}", np.asarray(b)


def memspectrum(y, method):
    """Its own result, and the model one order higher, which is where its criterion is least."""
    solver = MESA()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        variance, a, _ = solver.solve(y, optimisation_method=method)
    k, padded = solver.ref_coefficients[len(a) - 1], np.r_[a, 0]
    higher = variance * (1 - k * k) * from_polynomial(padded + k * padded[::-1])
    return variance * from_polynomial(a), higher


def arma(y, most=4):
    """The spectrum of statsmodels' maximum-likelihood ARMA model with the least BIC."""
    fits = []
    for p, q in itertools.product(range(most + 1), repeat=2):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            model = ARIMA(y, order=(p, 0, q), trend="n", concentrate_scale=p + q > 0)
            fits.append(model.fit(cov_type="none"))
    # On the unit circle the Kalman filter can break down, and then reports a huge likelihood.
    fits = [x for x in fits if x.filter_results.forecasts_error_cov.min() > 0]
    best = min(fits, key=lambda x: np.nan_to_num(x.bic, nan=np.inf))
    variance = best.scale if best.model.concentrate_scale else best.params[-1]
    return variance * from_polynomial(best.polynomial_ar) / from_polynomial(best.polynomial_ma)


def multitaper(y, half_bandwidth):
    tapers = signal.windows.dpss(y.shape[1], half_bandwidth, 2 * half_bandwidth - 2)
    size = 2 * y.shape[1]
    return sum(np.abs(np.fft.rfft(y * taper, size)) ** 2 for taper in tapers) / len(tapers)


def welch(y, length, nfft):
    """The two-sided density, from zero to the Nyquist frequency."""
    _, density = signal.welch(y, nperseg=length, nfft=nfft, detrend=False)
    density[:, 1:-1] /= 2
    return density


def on_grid(density):
    """From an FFT of twice the segment's length to `FREQS`: exact, and quicker than padding."""
    lags = np.fft.irfft(density)[:, : density.shape[1] - 1]
    return 2 * np.fft.rfft(lags, NFFT).real - lags[:, :1]


def spectra(y):
    """The spectra on `FREQS`, at every setting of every peer."""
    samples = y.shape[1]
    low = orders.default_order(samples, samples)
    for name, b in burg(y, (low, 2 * low, samples // 3)):
        yield name, from_polynomial(b)
    for method in CRITERIA:
        for found in zip(*(memspectrum(row, method) for row in y), strict=True):
            yield "memspectrum", np.array(found)
    for parts in WELCH_PARTS:
        if samples // parts >= 3:
            yield "Welch", on_grid(welch(y, samples // parts, 2 * (samples // parts)))
    for half_bandwidth in (2, 4, 8, 16, 32):
        yield "multitaper", on_grid(multitaper(y, half_bandwidth))


def predictors(y):
    """Prediction-error polynomials: Burg's, and those of Welch's spectra, through the cepstrum."""
    samples = y.shape[1]
    for name, b in burg(y, (min(samples // 3, 4000),)):
        yield name, b / b[:, :1]
    for parts in WELCH_PARTS:
        nfft = 4 * samples
        cepstrum = np.fft.irfft(np.log(welch(y, samples // parts, nfft)))
        cepstrum[:, 0] = cepstrum[:, nfft // 2 :] = 0
        yield f"Welch N/{parts}", np.fft.irfft(np.exp(-np.fft.rfft(cepstrum)))[:, :samples]
