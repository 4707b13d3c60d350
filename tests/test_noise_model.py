"""A fit as the noise model of a larger one: its densities, its draws, and what can be traced."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, signal, stats

import jaxspec
from jaxspec import ARModel, kernels
from tests import reference
from tests.support import AR2, PAPER, X, arma, complex_noise, largest_root, pair, slope

KEY, T, F = jax.random.key(0), np.arange(1000), np.linspace(0.01, 0.49, 25)
TWO = np.convolve(pair(0.99, 0.7), pair(0.9, 2.0))


@pytest.mark.parametrize("b", [2 * TWO, [1, -0.5j, 0.3]], ids=["real", "complex"])
def test_gaps_and_padding_give_the_density_of_what_is_left(b):
    model, real = ARModel.from_coefficients(np.array(b)), np.isrealobj(b)
    response = signal.lfilter([1], b, np.arange(5000) == 0)
    covariance = linalg.toeplitz([response[k:] @ response[: 5000 - k].conj() for k in range(40)])
    y, t = arma([1], [1], 40) if real else complex_noise(40), T[:40]
    seen = np.array([t < 25, t > 6, (t % 7 != 2) & (t // 8 != 3), t < 2, t >= 0])
    given = np.where(seen, y, np.nan)
    found = model.log_likelihood(given, missing="gaps"), model.whiten(given, missing="gaps")
    for kept, density, white in zip(seen, *found, strict=True):
        root = np.linalg.cholesky(covariance[np.ix_(kept, kept)])
        errors = np.linalg.solve(root, y[kept])
        terms = np.abs(errors) ** 2 + np.log((1 + real) * np.pi * root.diagonal().real ** 2)
        assert_allclose(density, -terms.sum() / (1 + real))
        assert_allclose(white[kept], errors, atol=1e-8)
        assert np.isnan(white[~kept]).all()
    assert np.isnan(model.log_likelihood(given[0]))


def test_the_density_across_gaps_has_gradients():
    y = np.where(T[:40] % 9 == 4, np.nan, X[:40])
    loss = jax.jit(lambda b: ARModel.from_coefficients(b).log_likelihood(y, missing="gaps"))
    b, direction = np.array(AR2), np.array([0.3, 1, -0.5])
    assert_allclose(jax.grad(loss)(b) @ direction, slope(loss, b, direction), rtol=1e-6)


@pytest.mark.parametrize("evidence", ["exact", "linearized"])
def test_the_evidence_is_whittles_likelihood_integrated_over_the_prior(evidence):
    y, options = 2 * X[:20], PAPER | {"evidence": evidence}
    model = jaxspec.fit(y, order=1, kernel=kernels.DI(0.5, 0.6), fixed=True, **options)
    b = np.stack(np.meshgrid(*[grid := np.linspace(-2, 2, 801)] * 2), -1)
    misfit = np.einsum("...i,ij,...j", b, linalg.toeplitz(reference.lags(y, 1)), b)
    density = (np.abs(b[..., 0]) / np.sqrt(2 * np.pi)) ** 20 * np.exp(-10 * misfit)
    density *= stats.multivariate_normal(cov=0.5 * reference.kernel("di", 0.6, 1)).pdf(b)
    assert_allclose(model.log_evidence, np.log(np.trapezoid(np.trapezoid(density, grid), grid)))


def test_the_defaults_evidence_is_the_true_density_less_the_cost_of_its_parameters():
    truth = ARModel.from_coefficients(AR2).log_likelihood(X)
    assert truth - 15 < jaxspec.fit(X).log_evidence < truth + 3
    assert_allclose(
        jaxspec.fit(10 * X).log_evidence, jaxspec.fit(X).log_evidence - 1000 * np.log(10)
    )
    assert truth - 35 < jaxspec.fit(X + 5 * np.sin(T)).log_evidence < truth


@pytest.mark.parametrize("options", [{}, {"order": 12, "kernel": "di"}], ids=["default", "di"])
def test_drawn_models_are_minimum_phase_and_fill_the_band(options):
    model = jaxspec.fit(5 + X, **options)
    drawn, (low, high) = model.sample_models(KEY, 200), model.band(F)
    assert drawn.shape == (200,) and drawn.ok.all() and largest_root(drawn.b[:10]) < 1
    spectra = drawn.spectrum(F)
    assert 0.85 < np.mean((low < spectra) & (spectra < high)) < 0.95
    assert_allclose(drawn.offset, model.offset)


def test_drawn_models_have_the_errors_of_a_line():
    drawn = jaxspec.fit(arma([1], [1], 1000) + np.sin(T)).sample_models(KEY, 200)
    powers = drawn.band_power(0.157, 0.161)
    assert_allclose(powers.mean(), 0.5, atol=0.15)
    assert_allclose(powers.std(), np.sqrt(2 / 1000), rtol=0.25)  # the Cramér-Rao bound


def test_band_power_takes_vectors_of_edges():
    edges, model = (
        np.array([0, 0.1, 0.12, 0.5]),
        ARModel.from_coefficients(np.array([TWO, 2 * TWO])),
    )
    density = lambda f: 2 / np.abs(np.polyval(TWO, np.exp(2j * np.pi * f))) ** 2  # noqa: E731
    expected = [integrate.quad(density, *edges[i : i + 2])[0] for i in range(3)]
    assert_allclose(model.band_power(edges[:-1], edges[1:]), np.outer([1, 0.25], expected))
    assert_allclose(
        jaxspec.fit(X + 5 * np.sin(T)).band_power([0.15, 0.2], 0.2), [12.7, 0], atol=0.7
    )


@pytest.mark.parametrize(
    "b", [TWO, np.convolve(pair(0.99999, 1), [1, -0.9, 0]), np.poly([0.99j, -0.6 - 0.6j])]
)
def test_a_count_of_peaks_gives_the_same_peaks_in_fixed_shapes(b):
    model = ARModel.from_coefficients(b)
    assert_allclose(model.peaks(5, count=3), np.pad(model.peaks(5), ((0, 0), (0, 1))), 1e-6, 1e-9)


def test_a_count_of_peaks_has_the_lines_and_gradients():
    model = jaxspec.fit(X + 5 * np.sin(2 * T))
    assert_allclose(model.peaks(count=2), model.peaks(), rtol=1e-6)
    peaks = jax.jit(lambda b: jax.numpy.stack(ARModel.from_coefficients(b).peaks(count=3)))
    direction = np.array([0.3, 1, -0.5, 0.2, 0.7])
    expected = slope(peaks, TWO, direction, 1e-7)
    assert_allclose(jax.jacrev(peaks)(TWO) @ direction, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (jaxspec.psd, r"jaxspec.fit\(y\)"),
        (jaxspec.cycles, "lines"),
        (functools.partial(jaxspec.coherence, X[:3]), "fit_channels"),
        (lambda b: ARModel.from_coefficients(b).peaks(), "count=K"),
        (lambda b: ARModel.from_coefficients(b).summary(), "outside"),
    ],
)
def test_what_cannot_be_traced_says_what_can(call, remedy):
    with pytest.raises(TypeError, match=f"cannot be traced.*{remedy}"):
        jax.jit(call)(np.array(AR2))


@pytest.mark.jax_version
@pytest.mark.parametrize("options", [{"lines": 0}, {"kernel": kernels.DI(), "fixed": True}])
def test_an_exported_fit_is_serialized_and_read_back(options):
    fit = jax.jit(functools.partial(jaxspec.fit, order=4, **options))
    found = jax.export.deserialize(jax.export.export(fit)(X[:64]).serialize()).call(X[:64])
    assert isinstance(found, jaxspec.Fit)
    assert_allclose(found.band(F), fit(X[:64]).band(F))
