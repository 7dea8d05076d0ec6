import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nsgrid
from nsgrid._data.geometry import fast_length
from nsgrid.datasets import make_scene
from nsgrid.io import Grid

Figure = pytest.importorskip("matplotlib.figure").Figure
to_hex = pytest.importorskip("matplotlib.colors").to_hex

SCENE = make_scene("strong", (18, 24), gaps="scattered")
X = np.random.default_rng(0).standard_normal((2, 18, 24))
KNOWN = {"shared": SCENE.shared, "local": SCENE.local}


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
        inside = SCENE.observed & (SCENE.regions == k)
        x, y = line.get_xdata() - X[0][inside].mean(), line.get_ydata() - like.values[inside].mean()
        assert_allclose(y, fit.parameters[f"mean[{k}].{name}"].value * x)
    assert len(variograms.collections) == 3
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
    fit = nsgrid.fit(y, **options)
    figure = fit.plot(figure=Figure())
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert len(figure.axes) == panels
    assert all(axes.has_data() for axes in figure.axes)
    checks = fit.diagnose().plot(figure=Figure())
    checks.savefig(io.BytesIO(), format="png", dpi=30)
    assert [axes.has_data() for axes in checks.axes[:4]] == [True, True, False, True]


def test_the_residual_map_has_no_cliff_that_the_data_lack():
    rows, columns = np.indices((18, 24))
    x = 5 + np.sin(rows / 6) + columns / 12
    y = x + 0.01 * X[0]
    # With so much freedom in each region's level, the intercepts differ widely.
    y += np.where(columns < 12, -0.5, 0.5) * (x - x[:, 11:12]) + np.cos(rows / 4)
    local = [nsgrid.QuasiMatern(9, 30, 1, 1e-4), nsgrid.QuasiMatern(1, 1, 1, 1)]
    fit = nsgrid.fit(y, covariates=x, regions=columns // 12, shared=None, local=local)
    drawn = fit.plot(figure=Figure()).axes[1].images[0].get_array()
    data, raw, shown = (abs(grid[:, 12] - grid[:, 11]).mean() for grid in (y, fit.residuals, drawn))
    assert shown < data < raw / 3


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


def test_a_globe_is_drawn():
    """Its short kernels are evaluated on a smaller torus, whose sides come from NumPy integers."""
    fast_length.cache_clear()
    scene = make_scene("mild", (150, 24))
    known = {"shared": nsgrid.QuasiMatern(1, 0.5, 0.5, 0), "local": scene.local}
    fit = nsgrid.fit(scene.y, regions=scene.regions, periodic="x", **known)
    assert all(axes.has_data() for axes in fit.plot(figure=Figure()).axes)
