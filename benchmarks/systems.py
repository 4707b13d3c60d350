"""Systems of several channels with known spectra, drawn anew for each run. All is NumPy and SciPy.

A system is a matrix of filters from white noises to the channels, given by its frequency response.
"""

import functools

import numpy as np

_SPARE = 2048  # samples; a record is cut from a circular process that is at least this much longer


def _z(freqs):
    return np.exp(-2j * np.pi * freqs)


def _pair(z, radius, angle):
    return 1 - 2 * radius * np.cos(angle) * z + (radius * z) ** 2


def _colour(rng, z, most=0.95):
    """The response of white noise, an AR(1), a resonance, or a resonance and a notch."""
    kind, (first, second) = rng.integers(4), rng.uniform(0.2, 2.8, 2)
    ar = _pair(z, rng.uniform(0.6, most), first)
    shapes = z**0, 1 / (1 - rng.uniform(0.3, most) * z), 1 / ar, _pair(z, 0.7, second) / ar
    return shapes[kind]


def _unit(response):
    return response / np.sqrt(np.mean(np.abs(response) ** 2))


def _diagonal(responses):
    return np.transpose(responses)[:, :, None] * np.eye(len(responses))


def independent(rng, channels, z):
    return _diagonal([_colour(rng, z) for _ in range(channels)])


def delayed_sources(rng, channels, z):
    """One source for each four channels. Each is heard up to 6 samples late, in coloured noise."""
    columns = []
    for _ in range(-(-channels // 4)):
        source = _unit(1 / _pair(z, rng.uniform(0.7, 0.95), rng.uniform(0.2, 2.8)))
        paths = rng.uniform(0.4, 1.2, channels) * z[:, None] ** rng.integers(0, 7, channels)
        columns.append((source[:, None] * paths)[..., None])
    noise = _diagonal([_unit(_colour(rng, z, 0.8)) for _ in range(channels)])
    return np.concatenate([*columns, noise], axis=-1)


def chain(rng, channels, z):
    """A VAR in which each channel, an AR(2) by itself, drives the next at a lag of 1 to 3."""
    a = _diagonal([_pair(z, *rng.uniform([0.4, 0.2], [0.9, 2.8])) for _ in range(channels)])
    for i in range(1, channels):
        a[:, i, i - 1] = rng.choice([-1, 1]) * rng.uniform(0.2, 0.5) * z ** rng.integers(1, 4)
    return np.linalg.inv(a)


def steep(rng, channels, z):
    """Independent sharp resonances, and the AR(4) whose spectrum spans 65 dB."""
    ar4 = np.polyval([0.9238, -2.6535, 3.8106, -2.7607, 1], z)
    resonances = (_pair(z, 0.97, rng.uniform(0.2, 2.8)) for _ in range(channels))
    return _diagonal([1 / (ar4 if i % 2 else x) for i, x in enumerate(resonances)])


def mixture(rng, channels, z, sources=independent):
    """Independent sources that every channel hears at once, as electrodes do."""
    return (np.eye(channels) + 0.5 * rng.random((channels,) * 2)) @ sources(rng, channels, z)


SYSTEMS = {
    "independent": independent,
    "delayed sources": delayed_sources,
    "chain": chain,
    "mixture": mixture,
    "independent, steep": steep,
    "mixture, steep": functools.partial(mixture, sources=steep),
}


def draw(name, channels, samples, grid, seed):
    """A record, and its spectral matrix at `linspace(0, 0.5, grid)`, with grid = 2ʲ + 1."""
    rng, length = np.random.default_rng(seed), 1 << (samples + _SPARE).bit_length()
    response = SYSTEMS[name](rng, channels, _z(np.fft.rfftfreq(length)))
    noise = np.fft.rfft(rng.standard_normal((response.shape[-1], length)))
    y = np.fft.irfft(np.einsum("fij,jf->if", response, noise))[:, :samples]
    response = response[:: length // (2 * grid - 2)]
    return y, response @ response.conj().mT
