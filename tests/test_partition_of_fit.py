"""What a fit keeps of its partition, and what it says of the doubt in it."""

import dataclasses
import math
import pickle

import numpy as np
import pytest

import nsgrid
from nsgrid import QuasiMatern
from nsgrid._cli import main
from nsgrid._pooling import pool
from nsgrid.estimation import Parameter, normal_parameter
from nsgrid.kernels import parameters_of
from nsgrid.partition import draw_labels

SHAPE = (20, 30)
RIGHT = np.broadcast_to(np.arange(30) >= 18, SHAPE)
X, NOISE, OTHER = np.random.default_rng(0).standard_normal((3, *SHAPE))
Y = np.where(RIGHT, 5 * NOISE - 3 * X, NOISE + X)
KERNELS = {"shared": None, "local": QuasiMatern(None, 0.5, 0.5, 0)}
# Sure only at the two ends.
VAGUE = np.broadcast_to(np.clip(0.5 + np.abs(np.arange(30) - 17.5) / 20, 0, 1), SHAPE)


@pytest.fixture(scope="module")
def fit():
    return nsgrid.fit(Y, covariates=X, **KERNELS)


def with_confidence(fit, confidence, y=Y, **options):
    partition = dataclasses.replace(fit.partition, confidence=confidence)
    return nsgrid.fit(y, covariates=X, regions=partition, **KERNELS, **options)


def test_the_partition_is_the_one_found_or_passed(fit):
    found = nsgrid.find_regions(Y, covariates=X)
    np.testing.assert_array_equal(fit.partition.labels, fit.regions)
    np.testing.assert_array_equal(fit.partition.confidence, found.confidence)
    assert nsgrid.fit(Y, regions=found, **KERNELS).partition is found
    plain = nsgrid.fit(Y, regions=found.labels, **KERNELS)
    assert plain.partition is None
    with pytest.raises(ValueError, match="not its labels"):
        plain.over_partitions()
    with pytest.raises(ValueError, match="at least 1"):
        fit.over_partitions(0)


def test_doubt_widens_the_intervals_and_the_summary_says_so(fit):
    sure, vague = with_confidence(fit, np.ones(SHAPE)), with_confidence(fit, VAGUE)
    assert sure.over_partitions() == sure.parameters
    assert "in doubt" not in sure.summary()
    assert "in doubt" in vague.summary()
    pooled = vague.over_partitions(4)
    assert pooled.keys() == vague.parameters.keys()
    for name in ("mean[0].x0", "local[0].variance"):
        own = vague.parameters[name]
        assert pooled[name].std_error > 1.5 * own.std_error
        assert pooled[name].interval[0] < own.value < pooled[name].interval[1]


@pytest.mark.parametrize("kind", ["image", "noisy covariate", "stack"])
def test_saving_and_pickling_keep_it(fit, kind, tmp_path):
    y = np.array([Y, Y + OTHER]) if kind == "stack" else Y
    noise = {"x0": 0.05} if kind == "noisy covariate" else None
    first = with_confidence(fit, VAGUE, y, covariate_noise=noise)
    first.save(tmp_path / "fit")
    pooled = first.over_partitions(1)
    assert pooled != first.parameters
    for again in (nsgrid.load(tmp_path / "fit"), pickle.loads(pickle.dumps(first))):
        np.testing.assert_array_equal(again.partition.confidence, VAGUE)
        for a, b in zip(again.partition.candidates, fit.partition.candidates, strict=True):
            assert a.bic == b.bic
            np.testing.assert_array_equal(a.labels, b.labels)
        assert again.summary() == first.summary()
        assert again.over_partitions(1) == pooled


def test_a_labelled_image_has_a_labelled_partition(fit):
    xr = pytest.importorskip("xarray")
    y = xr.DataArray(Y.T, {"x": np.arange(30.0), "y": np.arange(20.0)}, ("x", "y"))
    found = nsgrid.find_regions(y)
    for regions in ("auto", found):
        partition = nsgrid.fit(y, regions=regions, **KERNELS).partition
        xr.testing.assert_equal(partition.confidence, found.confidence)
        xr.testing.assert_equal(partition.labels, found.labels)


def test_drawn_labels_are_kept_as_often_as_their_confidence():
    rng, labels = np.random.default_rng(0), RIGHT.astype(np.int32)
    draws = [draw_labels(labels, VAGUE, np.ones(SHAPE, bool), rng) for _ in range(400)]
    np.testing.assert_allclose(np.mean(draws == labels, axis=0), VAGUE, atol=0.1)


def test_pooling_follows_rubin():
    pooled = pool([normal_parameter(value, 2) for value in (1, 2, 3)], None)
    assert (pooled.value, pooled.std_error) == pytest.approx((2, math.sqrt(4 + 4 / 3)))
    angle = parameters_of(QuasiMatern())["angle"]
    assert pool([normal_parameter(a, 0.1) for a in (0.1, math.pi - 0.1)], angle).value == (
        pytest.approx(0)
    )
    at_bound = Parameter(0, math.inf, (0, 1), "lower bound")
    mixed = pool([normal_parameter(3, 0.5), at_bound], None)
    assert (mixed.status, mixed.interval[0]) == ("unidentified", 0)


def test_the_figure_hatches_doubtful_pixels(fit):
    figures = pytest.importorskip("matplotlib.figure")
    figure = with_confidence(fit, VAGUE).plot(figure=figures.Figure())
    (axes,) = (a for a in figure.axes if "confidence" in a.get_title() + a.get_title("left"))
    centres = np.indices(SHAPE)[::-1].reshape(2, -1).T
    outlines = axes.collections[0].get_paths()[0].to_polygons()
    path = pytest.importorskip("matplotlib.path").Path
    crossings = sum(path(outline).contains_points(centres) for outline in outlines)
    np.testing.assert_array_equal(crossings.reshape(SHAPE) % 2, VAGUE < 0.9)
    assert axes.axis() == figure.axes[0].axis()


def test_the_command_writes_the_confidence(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    main(["fit", str(tmp_path / "y.npy"), "-o", str(tmp_path / "out"), "--figure", "none"])
    expected = nsgrid.find_regions(Y).confidence
    np.testing.assert_allclose(np.load(tmp_path / "out" / "confidence.npy"), expected, rtol=1e-6)
