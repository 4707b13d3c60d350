"""The usual tests for a line. Each gives frequencies, and their false-alarm probabilities.

Each allows for its search. They get the record less its straight trend, and the multitapers get
its gaps interpolated.
"""

import functools

import numpy as np
from astropy.timeseries import LombScargle
from scipy import signal, stats

NW, TAPERS, PADDING = 4, 7, 4


@functools.cache
def slepians(samples):
    return signal.windows.dpss(samples, NW, TAPERS)


def prepared(y):
    seen, time = np.isfinite(y), np.arange(len(y))
    return signal.detrend(np.interp(time, time[seen], y[seen]))


def tapered(y):
    """The frequencies from two cycles in the record, and the transform under each taper."""
    freqs, kept = np.fft.rfftfreq(PADDING * len(y)), slice(2 * PADDING, -2 * PADDING)
    return freqs[kept], np.fft.rfft(slepians(len(y)) * y, PADDING * len(y))[:, kept]


def tops(freqs, statistic, chance):
    best = np.append(signal.find_peaks(statistic)[0], statistic.argmax())
    best = best[np.argsort(-statistic[best])[:20]]
    return freqs[best], np.minimum(chance(statistic[best]), 1)


def thomson(y):
    """The harmonic F test (D. J. Thomson, Proc. IEEE 70, 1982), with Bonferroni's bound."""
    (freqs, spectra), means = tapered(prepared(y)), slepians(len(y)).sum(1)
    amplitude = means @ spectra / (means @ means)
    rest = np.sum(np.abs(spectra - means[:, None] * amplitude) ** 2, 0)
    f = (TAPERS - 1) * (means @ means) * np.abs(amplitude) ** 2 / rest
    return tops(freqs, f, lambda x: len(freqs) * stats.f.sf(x, 2, 2 * TAPERS - 2))


def red_noise(y):
    """A multitaper against a fitted AR(1) (after Mann and Lees, Climatic Change 33, 1996)."""
    freqs, spectra = tapered(y := prepared(y))
    pole = y[1:] @ y[:-1] / (y @ y)
    background = y.var() * (1 - pole**2) / np.abs(1 - pole * np.exp(-2j * np.pi * freqs)) ** 2
    ratio = np.mean(np.abs(spectra) ** 2, 0) / background
    return tops(freqs, ratio, lambda x: len(y) / 2 * stats.chi2.sf(2 * TAPERS * x, 2 * TAPERS))


def lomb_scargle(y):
    """Astropy's, with Baluev's false-alarm probability, which assumes white noise."""
    seen, freqs = (
        np.isfinite(y),
        np.arange(2 * PADDING, PADDING * (len(y) // 2)) / (PADDING * len(y)),
    )
    model = LombScargle(np.flatnonzero(seen), prepared(y)[seen])
    limits = {"minimum_frequency": freqs[0], "maximum_frequency": freqs[-1]}
    power = model.power(freqs, method="fast", assume_regular_frequency=True)
    return tops(freqs, power, lambda x: model.false_alarm_probability(x, **limits))


PEERS = {"Thomson's F": thomson, "multitaper, AR(1)": red_noise, "Lomb–Scargle": lomb_scargle}
