"""The paper's merge against dense algebra, and the Rand index against its definition."""

import itertools

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nsgrid import QuasiMatern, find_regions, rand_index
from nsgrid._data.geometry import Geometry
from nsgrid.datasets import make_scene
from nsgrid.partition import _blocks
from nsgrid.partition._merge import CUTOFFS, join_blocks

SHAPES = list(itertools.product(_blocks.RANGES, _blocks.SMOOTHNESSES, _blocks.NUGGET_SHARES))


def test_block_table_matches_dense_algebra():
    rng = np.random.default_rng(0)
    y = rng.standard_normal((9, 14))
    y[:5, :5][rng.random((5, 5)) < 0.25] = np.nan
    y[5:, :5][rng.random((4, 5)) < 0.7] = np.nan
    y[5:, 10:] = np.nan
    spacing = (-0.5, 2)
    table = _blocks.tabulate(y, 5, Geometry.of(y.shape, spacing))
    for column in rng.choice(len(SHAPES), 12):
        reach, smoothness, share = SHAPES[column]
        kernel = QuasiMatern(1 - share, reach, smoothness, share)
        K = dense.covariance(y.shape, shared=kernel, spacing=spacing)
        for b, (row, col) in enumerate(itertools.product((0, 5), (0, 5, 10))):
            inside = np.zeros(y.shape, bool)
            inside[row : row + 5, col : col + 5] = True
            kept = np.flatnonzero(inside & ~np.isnan(y))
            part, values = K[np.ix_(kept, kept)], y.ravel()[kept]
            assert table.counts[b] == len(kept)
            assert table.log_determinants[b, column] == pytest.approx(
                np.linalg.slogdet(part)[1], abs=1e-5
            )
            assert table.quadratics[b, column] == pytest.approx(
                values @ np.linalg.solve(part, values), rel=1e-5
            )


def test_bic_of_one_block_is_that_of_the_best_kernel():
    y = 30 * make_scene("medium", (6, 7), rng=3).y + 5
    (candidate,) = find_regions(y, method="merge", candidates=1).candidates
    residuals = (y - y.mean()).ravel()
    table = _blocks.tabulate(y - y.mean(), 10, Geometry.of(y.shape))
    best = np.argmin(42 * np.log(table.quadratics[0]) + table.log_determinants[0])
    reach, smoothness, share = SHAPES[best]
    K = dense.covariance(y.shape, shared=QuasiMatern(1 - share, reach, smoothness, share))
    K *= residuals @ np.linalg.solve(K, residuals) / 42
    assert candidate.bic == pytest.approx(4 * np.log(42) - 2 * dense.log_likelihood(K, residuals))


@pytest.mark.parametrize(("factor", "regions"), [(0.99, 1), (1.01, 2)])
def test_blocks_join_unless_the_p_value_is_below_the_cutoff(factor, regions):
    table = _blocks.BlockTable(np.array([100.0, 100]), np.zeros((2, 1)), np.array([[100.0], [200]]))
    alone = {b: _blocks.deviance(100, np.zeros(1), table.quadratics[b]) for b in (0, 1)}
    p_value = stats.chi2.sf(200 * np.log(1.5) - 100 * np.log(2), 4)
    roots, deviances = join_blocks(table, alone, np.array([[0, 1]]), factor * p_value)
    assert len(set(roots)) == len(deviances) == regions


def test_merge_returns_its_best_candidate_in_whole_blocks():
    scene = make_scene("strong", (40, 74), rng=1)
    found = find_regions(scene.y, method="merge")
    assert [c.cutoff for c in found.candidates] == 3 * list(CUTOFFS)
    best = min(found.candidates, key=lambda c: c.bic)
    np.testing.assert_array_equal(found.labels, best.labels)
    assert best.n_regions == found.n_regions >= 3
    whole = found.labels[::10, ::10].repeat(10, 0).repeat(10, 1)[:40, :74]
    np.testing.assert_array_equal(found.labels, whole)
    assert rand_index(found, scene.regions) > 0.7
    assert np.all(np.diff(np.bincount(found.labels.ravel())) <= 0)


def test_merge_removes_covariates_and_units_first():
    rng = np.random.default_rng(2)
    y, x = make_scene("strong", (20, 40), rng=2).y, rng.standard_normal((20, 40))
    plain = find_regions(y, covariates=x, method="merge", candidates=3)
    other = find_regions(1e6 * (y + 9 * x) - 4e6, covariates=3 * x, method="merge", candidates=3)
    np.testing.assert_array_equal(plain.labels, other.labels)
    shift = 2 * y.size * np.log(1e6)
    assert other.candidates[0].bic == pytest.approx(plain.candidates[0].bic + shift)


def test_merge_gives_no_region_to_a_few_pixels():
    y = np.random.default_rng(3).standard_normal((21, 31))
    y[:10, :10] = np.nan
    y[4, 4] = y[20, 30] = 40
    labels = find_regions(y, method="merge", candidates=3).labels
    assert np.bincount(labels[~np.isnan(y)], minlength=labels.max() + 1).min() >= 8


@given(st.lists(st.tuples(st.integers(-2, 3), st.integers(0, 4)), min_size=2, max_size=25))
def test_rand_index_counts_agreeing_pairs(pixels):
    agree = [(p[0] == q[0]) == (p[1] == q[1]) for p, q in itertools.combinations(pixels, 2)]
    assert rand_index(*np.transpose(pixels)) == pytest.approx(np.mean(agree))


def test_rand_index_of_large_masked_and_single_labellings():
    halves = np.arange(400_000) % 2
    assert rand_index(halves, 0 * halves) == pytest.approx(199_999 / 399_999)
    assert rand_index(np.ma.masked_invalid([0, 0, 1, np.nan]), ["a", "a", "b", "a"]) == 1
    assert rand_index([3], [4]) == 1


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [([0, 1], [0, 1, 2], "must match"), ([0, np.nan], [0, 1], "a label"), ([], [], "no pixel")],
)
def test_rand_index_refuses(a, b, message):
    with pytest.raises(ValueError, match=message):
        rand_index(a, b)
