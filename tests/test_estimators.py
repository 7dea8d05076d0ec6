"""The scikit-learn regressor and the Verde gridder."""

import pickle

import numpy as np
import pandas as pd
import pytest
import verde
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import nsgrid
from nsgrid.datasets import make_scene
from nsgrid.interop import Gridder, GridRegressor, _sklearn

# In scikit-learn's terms, length scales of 6 along x and 3 along y.
KERNEL = nsgrid.Matern(2, 6 / np.sqrt(3), 1.5, 0.1, anisotropy=0.5)
FOLDS = KFold(3, shuffle=True, random_state=0)


@pytest.fixture(scope="module")
def points():
    """70% of a 16×21 grid with spacing (0.7, 1.3), shuffled."""
    field = nsgrid.Covariance((16, 21), shared=KERNEL, spacing=(0.7, 1.3)).sample(rng=0)
    rows, columns = np.unravel_index(np.random.default_rng(0).permutation(336)[:235], (16, 21))
    return np.c_[100 + 1.3 * columns, -5 + 0.7 * rows], field[rows, columns]


def test_predictions_are_scikit_learns_inside_the_data_and_outside(points):
    kernel = 2 * kernels.Matern([6, 3], nu=1.5) + kernels.WhiteKernel(0.1)
    reference = GaussianProcessRegressor(kernel, optimizer=None).fit(*points)
    rows, columns = np.indices((24, 26)).reshape(2, -1)
    X = np.c_[100 + 1.3 * (columns - 3), -5 + 0.7 * (rows - 2)]
    model = GridRegressor(shared=KERNEL, mean="zero").fit(*points)
    (mean, std), expected = (m.predict(X, return_std=True) for m in (model, reference))
    np.testing.assert_allclose(mean, expected[0], atol=1e-5)
    np.testing.assert_allclose(std, expected[1], rtol=0.02)
    assert model.spacing_ == pytest.approx((0.7, 1.3))
    assert model.snap_distances_.max() < 1e-9


def test_clone_pickle_pipeline_and_search(points):
    model = GridRegressor(shared=KERNEL, rng=3)
    assert is_regressor(model)
    assert clone(model).get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        model.predict(points[0])
    copy = pickle.loads(pickle.dumps(model.fit(*points)))
    np.testing.assert_array_equal(copy.predict(points[0]), model.predict(points[0]))

    pipeline = make_pipeline(StandardScaler(), GridRegressor())
    assert cross_val_score(pipeline, *points, cv=FOLDS, error_score="raise").min() > 0.7
    wrong = nsgrid.Matern(2, 0.2, 0.5, 0.1)
    search = GridSearchCV(GridRegressor(), {"shared": [wrong, KERNEL]}, cv=FOLDS).fit(*points)
    assert search.best_params_ == {"shared": KERNEL}


def test_scattered_points_move_to_the_nearest_node_and_are_averaged_there():
    X = [[10, 20], [10.3, 20.4], [12.1, 20], [10, 23.5], [14, 22], [14, 22]]
    model = GridRegressor(spacing=2, shared=KERNEL).fit(X, [1, 2, 5, 7, 9, np.nan])
    gap = np.nan
    expected = [[1.5, 5, gap], [gap, gap, 9], [7, gap, gap]]
    np.testing.assert_array_equal(
        model.fit_.predict()[0][[0, 0, 1, 2], [0, 1, 2, 0]], [1.5, 5, 9, 7]
    )
    np.testing.assert_array_equal(np.isnan(model.fit_.residuals), np.isnan(expected))
    np.testing.assert_allclose(model.snap_distances_, [0, 0.5, 0.1, 0.5, 0, 0], atol=1e-12)
    assert (model.origin_, model.n_merged_) == ((20, 10), 2)
    np.testing.assert_array_equal(*model.predict([[11.2, 22.9], [12, 22]]))


def test_regions_give_each_part_its_own_uncertainty():
    scene = make_scene("strong", (40, 60), gaps="scattered")
    X = np.argwhere(np.ones((40, 60)))[:, ::-1]
    model = GridRegressor(regions="auto").fit(X, scene.y.ravel())
    std = model.predict(X, return_std=True)[1].reshape(40, 60)
    rough, smooth = (np.median(std[(scene.regions == k) & ~scene.observed]) for k in (0, 1))
    assert rough > 2 * smooth
    left, right = model.predict([[-1, 20], [60, 2]], return_std=True)[1]
    assert left > right


def test_a_prediction_does_not_depend_on_the_other_rows(points):
    model = GridRegressor(shared=nsgrid.QuasiMatern(2, 9, 1, 0.01)).fit(*points)
    pixels = np.array([(3, 4), (-1, 5), (17, 22), (19, 3), (8, -9), (40, 30), (41, 31)])
    X = (100, -5) + pixels[:, ::-1] * (1.3, 0.7)
    alone = np.hstack([model.predict(row[None], return_std=True) for row in X])
    np.testing.assert_array_equal(model.predict(X, return_std=True), alone)


class TwoFeatures(GridRegressor):
    """Most of the checks make data with more features, which this one passes over."""

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        return tags


@pytest.mark.filterwarnings("ignore:Skipping check")
@parametrize_with_checks([TwoFeatures(spacing=0.5, shared=KERNEL)])
def test_scikit_learns_own_checks(estimator, check, monkeypatch):
    whole = _sklearn._as_points
    monkeypatch.setattr(_sklearn, "_as_points", lambda table: whole(table[:, :2]))
    check(estimator)


def test_feature_names_and_a_single_point(points):
    model = GridRegressor(shared=KERNEL).fit(pd.DataFrame(points[0], columns=["x", "y"]), points[1])
    assert (model.n_features_in_, list(model.feature_names_in_)) == (2, ["x", "y"])
    with pytest.raises(ValueError, match="1 sample"):
        GridRegressor().fit([[0, 0]], [1])


def test_bad_input(points):
    X, y = points
    for settings, arguments, message in [
        ({}, (np.random.default_rng(0).random((235, 2)), y), "Pass spacing="),
        ({}, (X[:, :1], y), r"must be \(n, 2\)"),
        ({}, (X, y[1:]), "one value for each row"),
        ({}, (X[:0], y[:0]), "no points"),
        ({}, (X * np.nan, y), "must be finite"),
        ({}, (X, y * np.inf), "must be finite"),
        ({"spacing": 1e-9}, points, "larger spacing"),
        ({"spacing": 0}, points, "must not be 0"),
        ({"regions": np.zeros((16, 21))}, points, "must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            GridRegressor(**settings).fit(*arguments)

    table = pd.DataFrame(X, columns=["x", "y"])
    model = GridRegressor(shared=KERNEL).fit(table, y)
    with pytest.raises(ValueError, match="in that order"):
        model.predict(table[["y", "x"]])
    with pytest.raises(ValueError, match="Drop distant points"):
        model.predict([[100 + 1.3e11, -5]])
    with pytest.warns(UserWarning, match=r"up to 0\.2 from the nodes"):
        model.predict([[100.2, -5]])


def test_verde_grids_chains_and_scores(points):
    (east, north), values = points[0].T, points[1]
    gridder = clone(Gridder(shared=KERNEL)).fit((east, north), values)
    grid = gridder.grid(shape=(16, 21))["scalars"]
    at_points = grid.sel(easting=east, northing=north, method="nearest").values.diagonal()
    expected = GridRegressor(shared=KERNEL).fit(*points).predict(points[0])
    np.testing.assert_array_equal(at_points, expected)

    chain = verde.Chain([("trend", verde.Trend(1)), ("field", Gridder(shared=KERNEL))])
    scores = verde.cross_val_score(chain, (east, north), values + east, cv=FOLDS, scoring="r2")
    assert scores.min() > 0.99
    with pytest.raises(ValueError, match="weights"):
        gridder.fit((east, north), values, weights=values)
    with pytest.raises(ValueError, match=r"verde\.Vector"):
        gridder.fit((east, north), (values, values))
    with pytest.raises(TypeError, match="GridRegressor"):
        gridder.predict(points[0])


def test_walker_lake_sample_predicts_the_exhaustive_set(data_folder):
    sample, truth = (
        pd.read_csv(data_folder / f"walker_lake_{name}.csv", dtype=float)
        for name in ("sample", "exhaustive")
    )
    model = GridRegressor(spacing=3).fit(sample[["X", "Y"]], sample["V"])
    assert model.snap_distances_.max() <= 1.5 * np.sqrt(2)
    mean, std = model.predict(truth[["X", "Y"]], return_std=True)
    spline = verde.Spline().fit((sample["X"].values, sample["Y"].values), sample["V"].values)
    rival = spline.predict((truth["X"].values[::7], truth["Y"].values[::7]))
    errors = (mean - truth["V"]).values
    assert np.mean(errors[::7] ** 2) < np.mean((rival - truth["V"].values[::7]) ** 2)
    assert np.mean(np.abs(errors) < 1.96 * std) > 0.9
