import pickle

import gstools as gs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nsgrid
from nsgrid.datasets import observed_pixels
from nsgrid.interop import GridGenerator, from_gstools, to_gstools

ROTATED = {"dim": 2, "var": 2.0, "len_scale": 6.0, "nugget": 0.1, "anis": 0.4, "angles": 0.6}
FAMILIES = [
    *(gs.Circular, gs.Cubic, gs.Exponential, gs.Gaussian, gs.HyperSpherical, gs.Integral),
    *(gs.JBessel, gs.Matern, gs.Rational, gs.Spherical, gs.Stable, gs.SuperSpherical),
    *(gs.TPLExponential, gs.TPLGaussian, gs.TPLSimple, gs.TPLStable),
]


class Cauchy(gs.Exponential):
    def cor(self, h):
        return 1 / (1 + h**2)


MODELS = [
    *(family(**ROTATED) for family in FAMILIES),
    Cauchy(**ROTATED),
    gs.Matern(nu=2.5, rescale=3, **ROTATED),
    gs.Matern(nu=25, **ROTATED),
    gs.Exponential(dim=2, len_scale=[2, 9], angles=-2, rescale=0.5),
    gs.Nugget(dim=2, nugget=0.3),
    gs.Spherical(**ROTATED) + gs.Gaussian(**ROTATED | {"len_scale": 2}),
]


def positions(shape, spacing):
    rows, columns = np.indices(shape).reshape(2, -1)
    return np.array([columns * spacing[1], rows * spacing[0]])


def dense_gstools(model, pos):
    count = pos.shape[1]
    lags = (pos[:, :, None] - pos[:, None]).reshape(2, -1)
    return model.cov_spatial(lags).reshape(count, count) + model.nugget * np.eye(count)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_covariance_is_that_of_gstools_there_and_back(model):
    shape, spacing = (7, 10), (-1.5, 0.8)
    expected = dense_gstools(model, positions(shape, spacing))
    kernel = pickle.loads(pickle.dumps(from_gstools(model)))
    K = nsgrid.Covariance(shape, shared=kernel, spacing=spacing)
    np.testing.assert_allclose(K @ np.eye(70), expected, atol=1e-11)
    back = dense_gstools(to_gstools(kernel), positions(shape, spacing))
    np.testing.assert_allclose(back, expected, atol=1e-11)


def test_later_changes_to_the_model_do_not_reach_the_kernel():
    model = gs.Spherical(**ROTATED)
    kernel = from_gstools(model)
    model.var = to_gstools(kernel).var = 9
    assert nsgrid.Covariance((1, 1), shared=kernel).to_dense() == pytest.approx(2.1)


@pytest.mark.parametrize(
    "model",
    [
        gs.Matern(nu=1.5, **ROTATED),
        gs.Spherical(**ROTATED),
        gs.Gaussian(**ROTATED),
        gs.Exponential(**ROTATED | {"nugget": 0, "len_scale": 15}),
    ],
    ids=lambda model: model.name,
)
def test_kriging_agrees_with_gstools(model):
    shape, spacing = (28, 33), (-1.2, 0.9)
    observed, pos = observed_pixels(shape, "clouds", 0), positions(shape, spacing)
    kernel = from_gstools(model)
    y = nsgrid.Covariance(shape, shared=kernel, spacing=spacing).sample(rng=1)
    y[~observed] = np.nan
    krige = gs.krige.Simple(model, pos[:, observed.ravel()], y[observed], pseudo_inv=False)
    expected, variance = krige(pos[:, ~observed.ravel()])
    fit = nsgrid.fit(y, regions=None, shared=kernel, mean="zero", spacing=spacing)
    mean, std = fit.predict()
    np.testing.assert_allclose(mean[~observed], expected, rtol=0, atol=1e-5)
    np.testing.assert_allclose(std[~observed], np.sqrt(variance), rtol=0.02)
    np.testing.assert_allclose(to_gstools(fit.shared).vario_spatial(pos), model.vario_spatial(pos))


@settings(max_examples=10)
@given(st.floats(0.3, 30), st.floats(0.05, 20), st.floats(0.1, 10), st.floats(-7, 7))
def test_materns_and_their_sums_convert_exactly(length, smoothness, anisotropy, angle):
    first = nsgrid.Matern(2, length, smoothness, 0.1, anisotropy, angle)
    for kernel in (first, first + nsgrid.Matern(1, 3, 0.5, 0.2, anisotropy, angle + np.pi)):
        actual = dense_gstools(to_gstools(kernel), positions((4, 5), (1, 1)))
        expected = nsgrid.Covariance((4, 5), shared=kernel).to_dense()
        np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_a_smoothness_beyond_gstools_is_lowered():
    kernel = nsgrid.Matern(1, 0.4, 25)
    with pytest.warns(UserWarning, match="only up to 20"):
        actual = dense_gstools(to_gstools(kernel), positions((1, 12), (1, 1)))
    expected = nsgrid.Covariance((1, 12), shared=kernel).to_dense()
    np.testing.assert_allclose(actual, expected, atol=0.005)


def variogram_error(kernel, model, shape):
    """The largest relative one, at lags up to half the grid."""
    spike = np.eye(1, shape[0] * shape[1])[0]
    exact = (nsgrid.Covariance(shape, shared=kernel) @ spike).reshape(shape)
    theirs = model.vario_spatial(positions(shape, (1, 1))).reshape(shape)
    half = np.s_[: shape[0] // 2, : shape[1] // 2]
    return np.abs(theirs[half].ravel()[1:] / (exact[0, 0] - exact[half]).ravel()[1:] - 1).max()


@pytest.mark.parametrize(
    "parameters",
    [
        (1, 3, 0.1, 0),
        (1, 1, 1, 0.1),
        (2, 5, 0.5, 0.1),
        (1, 40, 1, 0.01),
        (1, 0.6, 25, 0.05),
        (1, 6, 1, 0.1, 0.5, 1),
    ],
)
def test_a_quasi_matern_is_matched_on_its_grid(parameters):
    kernel, shape = nsgrid.QuasiMatern(*parameters), (60, 60)
    fit = nsgrid.fit(np.eye(60), regions=None, shared=kernel)
    error = variogram_error(kernel, to_gstools(kernel, fit=fit), shape)
    assert error < 0.05


def test_a_quasi_matern_alone_keeps_its_parameters():
    model = to_gstools(nsgrid.QuasiMatern(2, 5, 0.8, 0.1))
    assert model == to_gstools(nsgrid.Matern(2, 5, 0.8, 0.1))
    with pytest.warns(UserWarning, match="Pass fit="):
        to_gstools(nsgrid.QuasiMatern(2, 5, 0.1, 0.1))


@pytest.mark.parametrize(
    ("function", "argument", "message"),
    [
        (from_gstools, gs.Gaussian, "must be a gstools.CovModel"),
        (from_gstools, gs.Gaussian(), "dim=3"),
        (from_gstools, gs.Gaussian(latlon=True), "latlon"),
        (to_gstools, "Matern", "must be a kernel"),
        (to_gstools, nsgrid.Matern(1, 2), "smoothness is None"),
        (to_gstools, nsgrid.Stationary(np.hypot), "function of your own"),
        (to_gstools, nsgrid.Matern(1, 2, 1) + nsgrid.Matern(1, 2, 1, 0, 0.5), "differ in"),
    ],
)
def test_what_cannot_be_converted(function, argument, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(argument)


def test_generated_fields_have_the_models_covariance():
    model = gs.Exponential(**ROTATED | {"nugget": 0.5, "len_scale": 3})
    x, y = 3e5 + 1.5 * np.arange(4), 5e6 - 2.0 * np.arange(3)
    srf = gs.SRF(model, mean=3, generator=GridGenerator)
    fields = np.array([srf.structured([x, y], seed=seed).ravel() for seed in range(600)]) - 3
    factor = np.linalg.cholesky(dense_gstools(model, gs.tools.generate_grid([x, y])))
    white = np.linalg.solve(factor, fields.T)
    # A sample covariance of white noise has its eigenvalues within (1 ± √(12/600))², or nearly.
    values = np.linalg.eigvalsh(white @ white.T / 600)
    assert 0.68 < values[0] < values[-1] < 1.4


def test_seeds_and_changes_of_model():
    model = gs.Spherical(**ROTATED | {"nugget": 0})
    axes = [np.linspace(0, 7, 12), np.linspace(-1, 2, 9)]
    srf = gs.SRF(model, generator=GridGenerator, seed=4)
    first = srf.structured(axes)
    np.testing.assert_array_equal(srf.structured(axes), first)
    assert not np.allclose(srf.structured(axes, seed=5), first)
    assert not np.allclose(srf.structured(axes, seed=None), srf.structured(axes, seed=None))
    model.var *= 4
    np.testing.assert_allclose(srf.structured(axes, seed=4), 2 * first, atol=1e-6)


def test_points_of_a_grid_in_any_order():
    srf = gs.SRF(gs.Exponential(**ROTATED | {"nugget": 0}), generator=GridGenerator, seed=0)
    axes = [np.arange(12.0), np.arange(9.0)]
    whole = srf.structured(axes).ravel()
    some = np.r_[np.random.default_rng(0).permutation(108)[:60], 0, 107]
    np.testing.assert_allclose(srf(gs.tools.generate_grid(axes)[:, some]), whole[some], atol=1e-9)
    assert srf.structured([[4.0], axes[1]]).shape == (1, 9)
    with pytest.raises(ValueError, match="regular grid"):
        srf(np.random.default_rng(0).random((2, 30)))


def test_conditioned_fields_keep_the_data():
    krige = gs.krige.Ordinary(gs.Exponential(dim=2, len_scale=4), [[1, 6], [2, 3]], [5.0, 7.0])
    field = gs.CondSRF(krige, generator=GridGenerator, seed=0).structured([range(8), range(5)])
    np.testing.assert_allclose(field[[1, 6], [2, 3]], [5, 7], atol=1e-6)


def test_a_generators_seed_and_model_can_be_set():
    def field(model, seed):
        return gs.SRF(model, generator=GridGenerator, seed=seed).structured([range(5)] * 2)

    model, other = gs.Exponential(dim=2), gs.Gaussian(dim=2, var=3)
    srf = gs.SRF(model, generator=GridGenerator, seed=1)
    srf.generator.seed = 2
    srf.generator.reset_seed()
    assert srf.generator.seed == 2
    np.testing.assert_array_equal(srf.structured([range(5)] * 2), field(model, 2))
    srf.generator.reset_seed(None)
    assert srf.generator.seed is None
    assert not np.allclose(srf.structured([range(5)] * 2), field(model, 2))
    srf.generator.model = other
    assert srf.generator.model == other
