"""find_regions as a user meets it."""

import numpy as np
import pytest
from scipy import ndimage

import nsgrid
from nsgrid import Covariance, QuasiMatern, find_regions, rand_index
from nsgrid.datasets import make_scene
from nsgrid.partition._confidence import agreement


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def two_variances(rows, columns):
    truth = np.broadcast_to(np.arange(columns) >= 0.6 * columns, (rows, columns))
    return noise(rows, columns) * np.where(truth, 6, 1), truth


def check(found, y, least=100):
    """What every result promises."""
    labels = found.labels
    assert labels.shape == y.shape
    assert labels.dtype == np.int32
    sizes = np.bincount(labels.ravel())
    assert len(sizes) == found.n_regions
    assert np.all(np.diff(sizes) <= 0)
    if found.n_regions > 1:
        assert np.bincount(labels[~np.isnan(y)], minlength=len(sizes)).min() >= least
    assert found.confidence.shape == y.shape
    assert 0 < found.confidence.min() <= found.confidence.max() <= 1
    np.testing.assert_array_equal(labels, min(found.candidates, key=lambda c: c.bic).labels)


@pytest.mark.parametrize(("gaps", "least"), [("none", 0.98), ("clouds", 0.9), ("scattered", 0.9)])
def test_strong_scene_is_recovered(gaps, least):
    scene = make_scene("strong", (50, 100), gaps=gaps, rng=1)
    found = find_regions(scene.y)
    check(found, scene.y)
    assert found.n_regions == 3
    assert rand_index(found.labels[scene.observed], scene.regions[scene.observed]) > least


@pytest.mark.parametrize(
    ("kernel", "rise"), [(QuasiMatern(1, 8, 1, 0.01, 0.2, 0.6), 0), (QuasiMatern(1, 2, 1, 1), 9)]
)
def test_stationary_field_is_one_region(kernel, rise):
    y = Covariance((50, 70), shared=kernel).sample(rng=0) + np.linspace(0, rise, 70)
    assert find_regions(y).n_regions == 1


def test_regions_that_differ_only_in_slope():
    x, truth = noise(36, 50, seed=1), two_variances(36, 50)[1]
    y = noise(36, 50) + np.where(truth, 2, -2) * x
    x[:3, :3] = np.nan
    found = find_regions(y, covariates={"x": x, "twice": 2 * x, "flat": np.ones_like(x)})
    assert rand_index(found, truth) > 0.97


def test_separate_patches_share_a_label():
    truth = np.broadcast_to(np.arange(75) // 25 == 1, (30, 75))
    found = find_regions(noise(30, 75) * np.where(truth, 5, 1))
    assert found.n_regions == 2
    assert rand_index(found, truth) > 0.97


def test_units_offset_and_threads_change_nothing():
    y = make_scene("strong", (30, 44), rng=3).y
    plain = find_regions(y, threads=1)
    assert plain.n_regions > 1
    np.testing.assert_array_equal(find_regions(1e-200 * (y + 50), threads=1).labels, plain.labels)
    threaded = find_regions(y, threads=3)
    np.testing.assert_array_equal(threaded.labels, plain.labels)
    assert [c.bic for c in threaded.candidates] == [c.bic for c in plain.candidates]


@pytest.mark.parametrize("most", [1, 2])
def test_max_regions(most):
    y = noise(24, 72) * 6.0 ** (np.arange(72) // 24)
    assert find_regions(y, max_regions=most).n_regions == most


@pytest.mark.parametrize("shape", [(1, 700), (700, 1), (3, 250)])
def test_thin_images(shape):
    y, truth = two_variances(*sorted(shape))
    y, truth = (y, truth) if shape[0] < shape[1] else (y.T, truth.T)
    found = find_regions(y)
    check(found, y)
    assert rand_index(found, truth) > 0.95


@pytest.mark.parametrize("method", ["refined", "merge"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (4, 5)])
def test_tiny_images_are_one_region(shape, method):
    found = find_regions(noise(*shape), method=method, candidates=1)
    np.testing.assert_array_equal(found.labels, np.zeros(shape))


def test_constant_patch_is_a_region():
    y, truth = two_variances(30, 40)
    found = find_regions(np.where(truth, 0.0, y))
    assert rand_index(found, truth) > 0.97


def test_counts_with_many_zeros():
    rng, truth = np.random.default_rng(1), two_variances(36, 50)[1]
    assert find_regions(rng.poisson(0.3, truth.shape)).n_regions == 1
    assert rand_index(find_regions(rng.poisson(np.where(truth, 6, 0.3))), truth) > 0.95


def test_sparse_pixels():
    y, truth = two_variances(120, 160)
    y[np.random.default_rng(1).random(y.shape) > 0.05] = np.nan
    found = find_regions(y)
    check(found, y)
    assert rand_index(found, truth) > 0.9


def test_islands_and_wild_pixels():
    y, truth = two_variances(30, 60)
    y[:, 28:44] = np.nan
    y[5, 5], y[20, 9] = 1e30, -9999
    found = find_regions(y)
    check(found, y)
    assert rand_index(found.labels[~np.isnan(y)], truth[~np.isnan(y)]) > 0.97


def test_progress_rises_to_one_and_the_input_is_kept():
    y = two_variances(20, 30)[0]
    before, shares = y.copy(), []
    found = find_regions(y, progress=lambda stage, share: shares.append(share))
    assert shares == sorted(shares)
    assert shares[-1] == 1
    np.testing.assert_array_equal(y, before)
    assert repr(found) == "Partition(shape=(20, 30), n_regions=2, method='refined')"


def test_fit_finds_its_own_regions():
    y, truth = two_variances(20, 30)
    assert rand_index(nsgrid.fit(y).regions, truth) > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.ones((5, 5))}, "must vary"),
        ({"y": np.ones(5)}, "must be a grid"),
        ({"y": [[1, np.nan]], "covariates": [[np.nan, 1]]}, "No pixel has both"),
        ({"method": "best"}, "must be one of"),
        ({"block": 2}, "at least 3"),
        ({"method": "merge", "block": 3, "covariates": noise(5, 5)}, "a block needs 12"),
        ({"max_regions": 0}, "at least 1"),
        ({"candidates": 0}, "at least 1"),
        ({"cutoffs": []}, "is empty"),
        ({"cutoffs": [0.01, 1]}, "between 0 and 1"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        find_regions(**{"y": noise(5, 5)} | options)


def test_tissue_is_parted_from_its_slide(data_folder):
    zinc = np.load(data_folder / "laicpms_tissue.npz")["Zn66"][:100, :100]
    labels = find_regions(np.log(zinc)).labels
    slide, tissue = labels[:15, :15], labels[60:, 60:]
    assert len(np.unique(slide)) == 1
    assert np.mean(tissue == slide[0, 0]) < 0.2


TURNS = [np.flipud, np.fliplr, np.transpose]


@pytest.mark.parametrize(
    ("shape", "gaps"), [((40, 63), "clouds"), ((45, 58), "none"), ((90, 100), "sparse")]
)
def test_no_direction_or_seed_is_preferred(shape, gaps):
    x = noise(*shape, seed=2)
    y = make_scene("strong", shape, gaps=gaps.replace("sparse", "none"), rng=4).y + x / 2
    if gaps == "sparse":
        y = np.where(noise(*shape, seed=3) > 1, two_variances(*shape)[0], np.nan)
    plain = find_regions(y, covariates=x)
    assert plain.n_regions > 1
    for seed, turn in enumerate(TURNS, start=1):
        turned = find_regions(turn(y), covariates=turn(x), rng=seed)
        assert np.mean(turn(turned.labels) == plain.labels) > 0.999
        assert np.mean(np.abs(turn(turned.confidence) - plain.confidence)) < 1e-3


def test_a_crop_or_slight_noise_changes_little(data_folder):
    y = np.log(np.load(data_folder / "laicpms_tissue.npz")["P31"])
    plain = find_regions(y)
    assert plain.n_regions > 1
    assert rand_index(find_regions(y[2:, :-1]), plain.labels[2:, :-1]) > 0.95
    step = np.median(np.abs(np.diff(y)))
    assert rand_index(find_regions(y + 0.03 * step * noise(*y.shape)), plain) > 0.95


def test_regions_that_differ_only_in_level_or_direction():
    truth = two_variances(40, 60)[1]
    assert rand_index(find_regions(noise(40, 60) + 4 * truth), truth) > 0.97
    white = noise(41, 61)
    streaks = np.where(truth, (white[1:] + white[:-1])[:, 1:], (white[:, 1:] + white[:, :-1])[1:])
    assert rand_index(find_regions(streaks), truth) > 0.95


def test_confidence_is_low_where_labels_are_wrong():
    scene = make_scene("medium", (60, 120), rng=2)
    found = find_regions(scene.y)
    right = agreement(found.labels, scene.regions)
    assert np.mean(found.confidence >= 0.95) > 0.4
    assert right[found.confidence >= 0.95].mean() > 0.97
    assert np.mean(found.confidence[~right] < 0.9) > 0.5


def test_a_faint_closed_boundary_is_traced_whichever_way_up():
    scenes = [make_scene("medium", (90, 180), rng=seed) for seed in range(4)]
    found = [find_regions(scene.y).labels for scene in scenes]
    assert np.median([rand_index(a, b.regions) for a, b in zip(found, scenes, strict=True)]) > 0.98
    for turn, scene, labels in zip(TURNS, scenes, found, strict=False):
        assert np.mean(turn(find_regions(turn(scene.y)).labels) == labels) > 0.999


def test_outliers_leave_no_specks():
    truth = two_variances(50, 70)[1]
    y = np.random.default_rng(0).standard_t(2.5, truth.shape) * np.where(truth, 8, 1)
    labels = find_regions(y).labels
    assert [ndimage.label(labels == k, np.ones((3, 3)))[1] for k in np.unique(labels)] == [1, 1]


def test_a_stack_pools_layers_that_each_see_a_part():
    thirds = np.broadcast_to(np.arange(75) // 25, (36, 75))
    stack = noise(4, 36, 75) * np.where([thirds == 0, thirds == 2, thirds < 0, thirds < 0], 5, 1)
    stack[noise(*stack.shape, seed=1) > 1] = np.nan
    stack[2], stack[3] = np.nan, 7
    found = find_regions(stack)
    assert found.labels.shape == found.confidence.shape == thirds.shape
    assert rand_index(found, thirds) > 0.97
    with pytest.raises(ValueError, match="takes one"):
        find_regions(stack, method="merge")


def test_copies_of_a_layer_add_no_evidence():
    y = make_scene("strong", (30, 44), rng=3).y
    one, many = find_regions(y), find_regions([y, 2 * y, -y])
    np.testing.assert_array_equal(many.labels, one.labels)
    assert many.candidates[1].bic == pytest.approx(one.candidates[1].bic, rel=0.01)


def test_a_labelled_stack_gives_labelled_regions():
    xr = pytest.importorskip("xarray")
    y, truth = two_variances(20, 30)
    cube = xr.DataArray(np.dstack([y, noise(20, 30, seed=1)]), dims=("y", "x", "band"))
    found = find_regions(cube)
    assert found.labels.dims == found.confidence.dims == ("y", "x")
    assert rand_index(found, truth) > 0.95
