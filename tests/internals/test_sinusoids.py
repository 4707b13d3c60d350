"""Least squares for sinusoids, and the likelihood at uneven times."""

import jax
import numpy as np
import pytest
from astropy.timeseries import LombScargle
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import jaxspec
from jaxspec.incomplete.uneven import blocks, likelihood
from jaxspec.inference.cycles import harmonics, lines, sinusoids, waves
from jaxspec.inference.cycles.even import Even
from jaxspec.inference.cycles.uneven import Design, Uneven
from jaxspec.report.cycles import with_error
from tests import test_cycles as even
from tests.support import complex_noise
from tests.test_uneven import TIMES, WHITE, N, generators, wave


@pytest.mark.parametrize("kind", [float, complex])
def test_the_fit_across_gaps_is_dense_generalized_least_squares(kind):
    size, freqs, time = 90, np.array([0.11, 0.13, 0.4]), np.arange(90)
    seen = np.random.default_rng(0).random((2, size)) > [[0.3], [0]]
    seen[0, [0, 2, -1]] = False
    y, b = complex_noise((2, size)), np.array([1, -0.8, 0.4 + 0.3j, -0.2j])
    y, b = (y, b) if kind is complex else (y.real, b.real)
    whitener = Even(jaxspec.ARModel.from_coefficients(b), y, seen)
    spectrum = np.abs(np.fft.fft(whitener.b, 2**14)) ** -2
    covariance = linalg.toeplitz(np.fft.ifft(spectrum)[:size])
    found = sinusoids.fit(y, whitener, freqs)
    nodes = np.r_[found.freqs, -found.freqs] if kind is float else found.freqs
    design = np.c_[np.exp(2j * np.pi * np.outer(time, nodes)), time**0, time]
    for row, kept, left in zip(y, seen, found.removed_from(y, whitener), strict=True):
        root = np.linalg.cholesky(covariance[kept][:, kept])
        best = np.linalg.lstsq(*(np.linalg.solve(root, x[kept]) for x in (design, row)))[0]
        assert_allclose(left, row - design @ best, atol=1e-7)


def test_in_white_noise_the_statistic_and_its_false_alarm_are_astropys():
    y, seen = even.WHITE + even.wave(0.2, 0.3), np.ones((1, even.N), bool)
    whitener = Even(jaxspec.ARModel.from_coefficients([1.0, 0.0]), 1.0 * seen, seen)
    found = sinusoids.fit(y[None], whitener, np.array([0.2]))
    peer = LombScargle(even.T, y, dy=1.0, normalization="psd")
    assert_allclose(found.statistic, peer.power(found.freqs), rtol=0.01)
    looks = lines.Search(y[None], 0.5, 0.01).looks(whitener, np.full(3, 0.2))
    theirs = peer.false_alarm_probability([8, 12, 20], maximum_frequency=0.5)
    assert_allclose(lines.false_alarm(np.array([8, 12, 20]), 1e6, 1, looks), theirs, rtol=0.02)


@pytest.mark.parametrize("count", [2, 5, 30])
def test_unrelated_frequencies_seldom_make_a_series(count):
    drawn = [rng.uniform(0.01, 0.5, count) for rng in generators(100)]
    assert (
        np.mean([harmonics.fundamentals(x, np.full(count, 1e-4), x**0, 0) != x for x in drawn])
        < 0.05
    )


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456, 0.0047, "0.123 ± 0.005"),
        (1234.5, 17, "1234 ± 17"),
        (1234.5, 420, "1200 ± 400"),
        (3.21e-40, 5e-41, "(3.2 ± 0.5)e-40"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize("real", [True, False])
def test_the_likelihood_and_its_score_are_those_of_a_dense_gaussian(real):
    times, y, seen = TIMES[:40] - TIMES[0], complex_noise(40), np.arange(40) != 9
    y, errors = y.real if real else y, np.linspace(0, 0.5, 40)
    cut, sizes = blocks.cut(times, 8, float)
    cells, lags = likelihood.centres(sizes.cells), times[:, None] - times
    band = np.exp(-(((cells - 0.1 * (not real)) / 0.2) ** 2))
    tail = [
        integrate.quad(lambda f: np.exp((0.5 - f) / 0.3) / 0.3, 0.5, 12, weight="cos", wvar=x)[0]
        for x in 2 * np.pi * lags.ravel()
    ]
    rest = 0.2 * np.reshape(tail, lags.shape) + np.diag(0.1 + errors**2)
    covariance = (np.exp(2j * np.pi * lags[..., None] * cells) @ band / len(band) + rest)[seen][
        :, seen
    ]

    folded = sum(np.exp((0.5 - np.abs(cells + k)) / 0.3) for k in range(-20, 21) if k)
    process = likelihood.Process(band + 0.2 * folded / folded.mean() + 0.1, np.array([0.2, 0.1]))
    block = jax.tree.map(
        lambda x: x[0, 0], likelihood.of_blocks(cut, seen[None], errors[None] ** 2)
    )
    inverse = jax.jit(likelihood.whitening, static_argnums=2)(block, process, real)
    found = jax.jit(likelihood.score)(block, process, y[cut.samples[0], None])
    scales = np.diagonal(inverse)[:40][seen].real
    ours = np.sum(np.log(scales)) - np.sum(np.abs(found.white) ** 2) / 2
    if real:
        theirs = stats.multivariate_normal(cov=covariance.real).logpdf(y[seen])
        assert_allclose(ours - 39 / 2 * np.log(2 * np.pi), theirs)
    precision, e = np.linalg.inv(covariance), np.exp(2j * np.pi * np.outer(times[seen], cells))
    assert_allclose(np.abs(found.transform[:, 0]), np.abs(e.conj().T @ precision @ y[seen]))
    assert_allclose(found.information, np.sum(e.conj() * (precision @ e), 0).real)
    assert_allclose(found.fast_traces[1], np.trace(precision).real)


@pytest.mark.parametrize("x", [WHITE, complex_noise(N)], ids=["real", "complex"])
def test_the_nonuniform_fft_is_the_direct_sum(x):
    freqs = np.outer([1, -1][: 1 + np.iscomplexobj(x)], np.arange(129) / 256)
    direct = np.exp(-2j * np.pi * freqs[..., None] * TIMES) @ x
    assert_allclose(
        waves.on_bins([(TIMES[:70], x[:70]), (TIMES[70:], x[70:])], 256), direct, atol=1e-8
    )


def test_in_white_noise_the_periodogram_is_astropys():
    """The errors are so large that the model's own spectrum does not count."""
    errors, y = np.linspace(1, 3, N), WHITE + wave(2.3, 1)
    model, seen = jaxspec.fit(1e-5 * WHITE, times=TIMES), np.ones((1, N), bool)
    whitener = Uneven(model, Design(TIMES - TIMES[0], errors[None], 8.0), seen)
    peer = LombScargle(TIMES, y, errors, normalization="psd", fit_mean=False, center_data=False)
    ordinates = np.abs(whitener.standardized(whitener.whiten(y[None]), whitener.length)[0, 0]) ** 2
    theirs = peer.power(8 * np.arange(1, len(ordinates)) / whitener.length)
    assert (
        np.median(np.abs(ordinates[1:] / theirs - 1)) < 0.08
    )  # it takes cos and sin as orthogonal
    found = sinusoids.fit(y[None], whitener, np.array([2.3 / 8]))
    peer = LombScargle(TIMES, found.removed_from(y[None], whitener)[0], errors, normalization="psd")
    assert peer.power(8 * found.freqs) < 1e-6
    peer = LombScargle(TIMES, y, errors, normalization="psd")
    assert_allclose(found.statistic, peer.power(8 * found.freqs), rtol=0.01)
