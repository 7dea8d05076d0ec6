import dataclasses

import dense
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from nsgrid import Covariance, Matern, QuasiMatern, Stationary
from nsgrid._data.geometry import Geometry, embedded_length
from nsgrid.kernels import lags_on, parameters_of
from nsgrid.kernels._mixture import Mixture

PARAMETERS = tuple(parameters_of(Matern()))


@pytest.mark.parametrize(
    ("kernel", "spacing", "expected"),
    [
        (
            QuasiMatern(2, 3, 0.8, 0.1),
            1,
            [2.1, 1.6679643418, 1.6702325949, 0.8625230786, 0.8625230786],
        ),
        (
            QuasiMatern(2, 3, 0.8, 0.1, anisotropy=0.4, angle=0.5),
            (-0.5, 1),
            [2.1, 1.6059155374, 1.7372228498, 0.5050763448, 0.9731659986],
        ),
    ],
)
def test_check_values(kernel, spacing, expected):
    K = Covariance((12, 20), shared=kernel, spacing=spacing)
    response = (K @ np.eye(240)[5]).reshape(12, 20)
    assert K.embedding_shape == (16, 30)
    np.testing.assert_allclose(response[[0, 0, 1, 2, 2], [5, 6, 5, 8, 2]], expected, atol=1e-10)


@given(st.integers(0, 2**32))
@settings(max_examples=40)
def test_the_mixture_matches_the_transformed_spectrum(seed):
    rng = np.random.default_rng(seed)
    torus, spacing = rng.integers(2, 40, 2), rng.uniform(0.5, 2, 2)
    grid = Geometry(tuple(torus.tolist()), tuple(spacing.tolist()), tuple(torus.tolist()))
    length, nu = 10 ** rng.uniform(-1, 2.5), 10 ** rng.uniform(-1.3, 0.8)
    u, v = (
        (2 * np.sin(np.pi * np.arange(m) / m) / h) ** 2 for m, h in zip(torus, spacing, strict=True)
    )

    def correlation(length, nu):
        table = np.fft.ifft2((1 + length**2 * np.add.outer(u, v)) ** (-1 - nu)).real
        return table / table[0, 0]

    mixture = Mixture.of(QuasiMatern(1, length, nu, 0), grid, ["range", "smoothness"])
    values = mixture.at(np.arange(torus[0])[:, None], -np.arange(torus[1]), 1)
    # A step of 1e-5 in each parameter's logarithm.
    up, down = np.exp([1e-5, -1e-5])
    by_range = correlation(length * up, nu) - correlation(length * down, nu)
    by_nu = correlation(length, nu * up) - correlation(length, nu * down)
    np.testing.assert_allclose(values[0], correlation(length, nu), atol=1e-12)
    np.testing.assert_allclose(values[1] * length, by_range / 2e-5, atol=1e-7)
    np.testing.assert_allclose(values[2] * nu, by_nu / 2e-5, atol=1e-7)


def test_embedded_lengths():
    assert [embedded_length(n, 1.25) for n in (1, 100, 200, 1024)] == [1, 128, 250, 1280]
    for factor in (1, 1.1, 1.25, 3):
        for n in range(1, 300):
            assert embedded_length(n, factor) == dense.embedded_length(n, factor)


def test_exact_kernels_are_embedded_in_twice_the_grid():
    assert Covariance((12, 20), shared=Matern(1, 3, 1)).embedding_shape == (24, 40)


@pytest.mark.parametrize("family", [QuasiMatern, Matern])
@pytest.mark.parametrize("name", PARAMETERS)
@pytest.mark.parametrize("values", [(2, 3, 0.8, 0.1, 0.4, 0.5), (0.5, 0.3, 2.5, 0.2, 1, 0)])
def test_derivatives_match_finite_differences(family, name, values):
    kernel, shape, spacing, step = family(*values), (9, 40), (-0.5, 1.5), 1e-5
    up, down = (
        dense.lag_table(
            dataclasses.replace(kernel, **{name: getattr(kernel, name) + s}), shape, spacing
        )
        for s in (step, -step)
    )
    dy, dx = np.arange(9)[:, None], np.arange(-39, 40)
    derivatives = lags_on(kernel, Geometry.of(shape, spacing), shape, [PARAMETERS]).at(dy, dx)
    expected = ((up - down) / (2 * step))[dy, dx]
    np.testing.assert_allclose(derivatives[1 + PARAMETERS.index(name)], expected, atol=1e-7)


def test_very_smooth_matern_is_gaussian():
    K = Covariance((1, 30), shared=Matern(1, 0.2, 400)).to_dense()
    np.testing.assert_allclose(K[0], np.exp(-((np.arange(30) / 0.2) ** 2) / 1600), atol=2e-3)


@pytest.mark.parametrize("nu", [20, 100, 400, 700, 2000, 10**5])
def test_smooth_matern_is_a_gamma_mixture_of_gaussians(nu):
    length, mixing = 2 / np.sqrt(nu), scipy.stats.gamma(nu)
    scales = np.linspace(mixing.ppf(1e-17), mixing.isf(1e-17), 2001)
    gaussians = np.exp(-((np.arange(40)[:, None] / length) ** 2) / (4 * scales))
    expected = np.average(gaussians, axis=1, weights=mixing.pdf(scales))
    K = Covariance((1, 40), shared=Matern(1, length, nu)).to_dense()
    np.testing.assert_allclose(K[0], expected, atol=1e-10)


@pytest.mark.parametrize("nu", [0.2, 1, 1.2, 5])
def test_matern_far_shorter_than_a_pixel_is_white_noise(nu):
    kernel, shape = Matern(1, 1e-10, nu), (2, 3)
    np.testing.assert_allclose(Covariance(shape, shared=kernel).to_dense(), np.eye(6), atol=1e-15)
    assert not lags_on(kernel, Geometry.of(shape), shape, [["range"]]).window((1, 1))[1].any()


def test_paper_parameters_round_trip():
    kernel = QuasiMatern.from_paper(sigma2=4, alpha=0.25, nu=1.5, tau=0.25)
    assert kernel == QuasiMatern(3, 2, 1.5, 1)
    assert kernel.to_paper() == {"sigma2": 4, "alpha": 0.25, "nu": 1.5, "tau": 0.25}


def test_kernels_are_immutable_and_add():
    a, b = QuasiMatern(1, 2, 3), Matern(range=4)
    assert (a + b + a).terms == (a, b, a)
    assert hash(a + b) == hash(a + b)
    with pytest.raises(dataclasses.FrozenInstanceError):
        a.range = 5
    with pytest.raises(TypeError):
        a + 1


def on_grid(function):
    return Covariance((6, 7), shared=Stationary(function))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: QuasiMatern(-1), ValueError, "variance is -1, but must be finite and at least 0"),
        (lambda: Matern(1, 0), ValueError, "range is 0, but must be finite and above 0"),
        (lambda: QuasiMatern(smoothness=np.inf), ValueError, "smoothness is inf"),
        (lambda: QuasiMatern(angle=np.nan), ValueError, "angle is nan"),
        (lambda: QuasiMatern(1, 1e200), ValueError, "must be between 1e-40 and 1e"),
        (lambda: QuasiMatern("1"), TypeError, "real number"),
        (lambda: QuasiMatern.from_paper(1, 1, 1, 2), ValueError, "tau is 2"),
        (lambda: QuasiMatern().to_paper(), ValueError, "no equivalent"),
        (lambda: Stationary(3), TypeError, "callable"),
        (lambda: Stationary(lambda distance: 1), TypeError, "function of distance"),
        (lambda: on_grid(lambda dy, dx: np.exp(-np.abs(dx - 1))), ValueError, "symmetric"),
        (lambda: on_grid(lambda dy, dx: np.hypot(dy, dx)), ValueError, "not a variogram"),
        (lambda: on_grid(lambda dy, dx: dy * np.nan), ValueError, "must be finite"),
        (lambda: on_grid(lambda dy, dx: np.ones(3)), ValueError, "elementwise"),
    ],
)
def test_bad_kernels(make, error, message):
    with pytest.raises(error, match=message):
        make()
