"""The example data are what their docstrings say."""

import dataclasses

import numpy as np
import pytest

import nsgrid
from nsgrid import datasets

MAKERS = [getattr(datasets, name) for name in datasets.__all__]


@pytest.mark.parametrize("make", MAKERS)
def test_the_seed_alone_decides_the_data(make):
    first, again, other = (dataclasses.asdict(make(rng=seed)) for seed in (1, 1, 2))
    np.testing.assert_equal(first, again)
    with pytest.raises(AssertionError):
        np.testing.assert_equal(first, other)


@pytest.mark.parametrize(
    ("make", "share"),
    [
        (lambda: datasets.make_scene("mild", (21, 30), gaps="scattered"), 0.3),
        (lambda: datasets.make_time_stack((3, 21, 30)), 0.3),
        (datasets.load_terrain, 0.1),
    ],
)
def test_gaps_hide_the_truth_and_change_nothing_else(make, share):
    data = make()
    gaps = np.isnan(data.y)
    assert np.isfinite(data.truth).all() and np.array_equal(data.y[~gaps], data.truth[~gaps])
    assert gaps.mean(axis=(-2, -1)) == pytest.approx(share, abs=0.01)


def test_a_scene_takes_regions_of_any_number():
    labels = np.indices((8, 12))[1] // 3
    scene = datasets.make_scene("strong", (8, 12), regions=labels.tolist())
    assert np.array_equal(scene.regions, labels)
    assert scene.local[3] == scene.local[0] != scene.local[1]


@pytest.mark.parametrize("element", ["As", "Mn"])
def test_a_fit_recovers_the_slopes_of_the_element_map(element):
    scan = datasets.make_element_map((40, 60))
    iron = {"Fe": np.log(scan.maps["Fe"])}
    fit = nsgrid.fit(np.log(scan.maps[element]), covariates=iron, regions=scan.regions, shared=None)
    for region, slope in enumerate(scan.slopes[element]):
        estimate = fit.parameters[f"mean[{region}].Fe"]
        assert abs(estimate.value - slope) < 3.5 * estimate.std_error < 0.25


def test_the_dates_of_a_stack_share_their_ground_and_not_their_clouds():
    stack = datasets.make_time_stack((5, 40, 50))
    assert len(stack.times) == 5 and (np.diff(stack.times) >= np.timedelta64(1, "D")).all()
    assert np.corrcoef(stack.truth.reshape(5, -1)).min() > 0.6
    assert np.isnan(stack.y).all(axis=0).mean() < 0.05


def test_the_smallest_shapes_work():
    assert datasets.make_time_stack((1, 1, 1)).y.shape == (1, 1, 1)
    assert datasets.make_element_map((1, 2)).maps["As"].shape == (1, 2)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (datasets.make_scene, {"name": "wild"}, "'wild', but must be one of 'mild'"),
        (datasets.make_scene, {"gaps": "fog"}, "'fog', but must be one of 'none'"),
        (datasets.make_scene, {"shape": 50}, "shape is 50"),
        (datasets.make_scene, {"regions": np.zeros((3, 3))}, "must match the grid"),
        (datasets.make_element_map, {"shape": (0, 5)}, "is 0"),
        (datasets.make_time_stack, {"shape": (30, 40)}, r"\(dates, rows, columns\)"),
        (datasets.make_time_stack, {"shape": (0, 30, 40)}, "the number of dates is 0"),
    ],
)
def test_bad_arguments_are_named(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)
