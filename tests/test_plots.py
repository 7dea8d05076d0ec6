import io
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nsgrid
from nsgrid import QuasiMatern
from nsgrid._data.geometry import Geometry
from nsgrid._plots._variograms import covariance_along, variogram
from nsgrid.datasets import make_scene
from nsgrid.io import Grid

Figure = pytest.importorskip("matplotlib.figure").Figure
to_hex = pytest.importorskip("matplotlib.colors").to_hex

SCENE = make_scene("strong", (18, 24), gaps="scattered")
X = np.random.default_rng(0).standard_normal((2, 18, 24))
KNOWN = {"shared": SCENE.shared, "local": SCENE.local}


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("weighted", [False, True])
def test_variograms_match_a_sum_over_pairs(axis, weighted):
    shape, spacing, lags = (7, 9), (-0.5, 2), np.array([1, 3])
    scene = make_scene("medium", shape, gaps="scattered")
    kernels = [QuasiMatern(1, 3, 0.7, 0.1, 0.4, 0.5), *scene.local]
    weights = np.random.default_rng(0).random((3, *shape)) if weighted else None
    place = {"weights": weights} if weighted else {"regions": scene.regions}
    K = nsgrid.Covariance(shape, shared=kernels[0], local=kernels[1:], spacing=spacing, **place)
    dense, y, labels = K.to_dense(), scene.y.ravel(), scene.regions.ravel()
    curves = [covariance_along(k, Geometry.of(shape, spacing), axis, 3) for k in kernels]
    found = variogram(scene.y, scene.regions, weights, curves, axis, lags)
    index = np.moveaxis(np.arange(y.size).reshape(shape), axis, 0)
    for k, (i, lag) in itertools.product(range(2), enumerate(lags)):
        a, b = index[lag:].ravel(), index[:-lag].ravel()
        used = (labels[a] == k) & (labels[b] == k) & np.isfinite(y[a] - y[b])
        a, b = a[used], b[used]
        assert found.pairs[k, i] == len(a)
        if len(a):
            assert_allclose(found.empirical[k, i], np.mean((y[a] - y[b]) ** 2) / 2)
            assert_allclose(
                found.fitted[k, i], np.mean(dense[a, a] + dense[b, b] - 2 * dense[a, b]) / 2
            )


def test_figure_has_the_fit_in_the_data_units_with_one_colour_a_region():
    name = r"$\broken{$ <b>"
    like = Grid(SCENE.y + X[0], (-2, 2), (101, 11), name="As", units="ppm", axis_units=("m", "m"))
    fit = nsgrid.fit(
        like.values, covariates={name: X[0]}, regions=SCENE.regions, spacing=(-2, 2), **KNOWN
    )
    figure = fit.plot(like=like, figure=Figure())
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    data, _, regions, lines, variograms, correlations = figure.axes
    assert (data.get_xlim(), data.get_ylim()) == ((10, 58), (66, 102))
    assert (data.get_title("left"), data.get_xlabel()) == ("(a) As (ppm)", "x (m)")
    assert lines.get_xlabel() == name
    colours = [to_hex(regions.images[0].to_rgba(k)) for k in range(3)]
    for drawn in (
        lines.lines,
        variograms.lines[:6:2],
        variograms.lines[1:6:2],
        correlations.lines[1:],
    ):
        assert [to_hex(line.get_color()) for line in drawn] == colours
    for k, line in enumerate(lines.lines):
        intercept, slope = (fit.parameters[f"mean[{k}].{n}"].value for n in ("intercept", name))
        assert_allclose(line.get_ydata(), intercept + slope * line.get_xdata())
    with pytest.raises(ValueError, match=r"spacing=like\.spacing"):
        fit.plot(like=Grid(SCENE.y))


@pytest.mark.parametrize(
    ("y", "options", "panels"),
    [
        (SCENE.y[:1], {"regions": None}, 6),
        (1e-100 * SCENE.y[:, :1], {"regions": None, "spacing": 1e-3}, 6),
        (SCENE.y, {"weights": X**2, "shared": None, "local": SCENE.local[0], "mean": "zero"}, 6),
        (SCENE.y, {"regions": SCENE.regions, "covariates": X, "mean": "global", **KNOWN}, 7),
    ],
    ids=["row", "tiny column", "weights", "two covariates"],
)
@pytest.mark.filterwarnings("error")
def test_every_kind_of_model_is_drawn(y, options, panels):
    figure = nsgrid.fit(y, **options).plot(figure=Figure())
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert len(figure.axes) == panels
    assert all(axes.has_data() for axes in figure.axes)


def test_one_pixel_is_drawn():
    figure = nsgrid.fit([[7]], regions=None, shared=SCENE.shared).plot(figure=Figure())
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    data, residuals = (axes.images[0].get_array() for axes in figure.axes[:2])
    assert data.tolist() == [[7]]
    assert_allclose(residuals, [[0]], atol=1e-9)


def test_a_slope_that_cannot_be_estimated_is_not_shown_as_zero():
    covariate = X[0] * (SCENE.regions > 0)
    fit = nsgrid.fit(SCENE.y, covariates=covariate, regions=SCENE.regions, **KNOWN)
    lines = fit.plot(figure=Figure()).axes[3].lines
    assert ["unidentified" in line.get_label() for line in lines] == [True, False, False]


def test_figure_must_be_whole_and_empty():
    fit, axes = nsgrid.fit(SCENE.y, regions=None, shared=SCENE.shared), Figure().subplots()
    with pytest.raises(TypeError, match="whole Matplotlib Figure"):
        fit.plot(figure=axes)
    with pytest.raises(ValueError, match="must be empty"):
        fit.plot(figure=axes.figure)
