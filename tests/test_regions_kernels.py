"""The compiled parts of the region search, against plain algebra."""

import itertools

import numpy as np
import pytest
from scipy import ndimage, stats

from nsgrid.partition._boundaries import outward_costs
from nsgrid.partition._cells import Cells, eroded
from nsgrid.partition._curves import find_curves
from nsgrid.partition._image import Image
from nsgrid.partition._pieces import Pieces
from nsgrid.partition._potts import best_shares, boundary_length, link_weights
from nsgrid.partition._texture import Layer, Texture

POINTS = np.indices((3, 3)).reshape(2, -1).T


def scatter(length):
    return np.exp(-np.linalg.norm((POINTS[:, None] - POINTS) * [1, 0.6], axis=2) / length).copy()


def contrast_density(values, covariance, dof):
    if len(values) < 2:
        return 0.0
    differences = np.diff(np.eye(len(values)), axis=0)
    shape = differences @ covariance @ differences.T
    return stats.multivariate_t(shape=shape, df=dof).logpdf(differences @ values)


def gappy_layer(shape):
    rng = np.random.default_rng(0)
    grids = rng.standard_normal((*shape, 2)) + 1e5
    grids[rng.random(shape) < 0.25] = np.nan
    layer = Layer(grids)
    layer.floor = 0.0
    return grids, layer


def costs_of(texture, cells, common):
    out = np.zeros((4, *cells.shape), np.float32)
    texture.add_costs(cells, np.ones(cells.shape), common, 1, out)
    return out


def patch_at(padded, quadrant, row, column):
    """The patch that has the pixel as a corner, and which corner."""
    patch = padded[row + 2 * (quadrant // 2) :, column + 2 * (quadrant % 2) :][:3, :3]
    return patch.ravel(), [8, 6, 2, 0][quadrant]


def test_costs_are_conditional_t_densities():
    grids, layer = gappy_layer((3, 9))
    textures = [Texture(layer, scatter(r), dof, np.array([0.5])) for r, dof in ((1, 5), (4, 40))]
    costs = [costs_of(each, Cells((3, 9), 1), textures[0]) for each in textures]
    padded = np.pad(grids @ [1, -0.5], 2, constant_values=np.nan)
    exact = np.zeros((2, 4, 3, 9))
    for k, quadrant, row, column in np.ndindex(exact.shape):
        patch, corner = patch_at(padded, quadrant, row, column)
        seen, texture = ~np.isnan(patch), textures[k]
        rest = seen & (np.arange(9) != corner)
        with_it, without = (
            contrast_density(patch[each], texture.scatter[each][:, each], texture.dof)
            for each in (seen, rest)
        )
        exact[k, quadrant, row, column] = without - with_it
    np.testing.assert_allclose(costs[1] - costs[0], exact[1] - exact[0], atol=1e-3)


def test_errors_are_those_of_ordinary_kriging():
    grids, layer = gappy_layer((36, 7))
    texture, cells = Texture(layer, scatter(2), 30, np.array([0.5])), Cells((36, 7), 1)
    padded = np.pad([grids @ [1, -0.5], grids[..., 1]], [(0,), (2,), (2,)], constant_values=np.nan)
    exact = np.zeros((2, 4, 36, 7))
    for grid, quadrant, row, column in np.ndindex(exact.shape):
        patch, corner = patch_at(padded[grid], quadrant, row, column)
        seen = ~np.isnan(patch)
        if seen[corner] and seen.sum() > 1:
            d = np.diff(np.eye(9)[seen], axis=0)
            weights = (d.T @ np.linalg.inv(d @ texture.scatter @ d.T) @ d)[corner]
            exact[grid, quadrant, row, column] = (
                weights[seen] @ patch[seen] / weights[corner] ** 0.5
            )
    np.testing.assert_allclose(texture.errors(cells, np.ones(cells.shape)), exact, atol=1e-4)


def test_cells_sum_their_pixels_at_any_thread_count():
    shape = 150, 131
    texture = Texture(gappy_layer(shape)[1], scatter(2), 30, np.array([0.5]))
    pixels, one, three = Cells(shape, 1), Cells(shape, 4.7), Cells(shape, 4.7, threads=3)
    costs = costs_of(texture, one, texture)
    np.testing.assert_allclose(costs, one.sums(costs_of(texture, pixels, texture)), atol=1e-3)
    np.testing.assert_array_equal(costs_of(texture, three, texture), costs)
    a, b = (texture.refitted(cells, np.ones(cells.shape, np.float32)) for cells in (one, three))
    np.testing.assert_array_equal([*a.scatter.flat, *a.slopes], [*b.scatter.flat, *b.slopes])


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (9, 2), (70, 45)])
def test_neighbourhoods_match_scipy(shape):
    rng, cells = np.random.default_rng(0), Cells(shape, 1)
    fields, costs = rng.random((2, *shape), np.float32), rng.random((2, 4, *shape), np.float32)
    blurred, ones = (
        ndimage.gaussian_filter(each, (0, 2.3, 2.3), mode="constant", truncate=3)
        for each in (fields, np.ones_like(fields))
    )
    np.testing.assert_allclose(cells.blur(fields, 2.3), blurred, rtol=1e-5)
    np.testing.assert_allclose(cells.average(fields, 2.3), blurred / ones, rtol=1e-5)
    np.testing.assert_array_equal(eroded(fields), ndimage.minimum_filter(fields, (1, 3, 3)))
    odds = np.pad((fields + 1e-3) / (1.001 - fields), [(0,), (1,), (1,)], "edge").astype(float) ** 8
    weights = np.stack(
        [odds[:, i:, j:][:, : shape[0], : shape[1]] for i in (0, 2) for j in (0, 2)], 1
    )
    expected = np.average(costs, axis=1, weights=weights)
    np.testing.assert_allclose(outward_costs(cells, costs, fields, 2), expected, atol=1e-4)


@pytest.mark.parametrize(("step", "noise"), [(1, 0), (1, 0.03), (0.5, 0.03), (0, 1)])
def test_rounding_counts_as_noise_even_under_slight_noise(step, noise):
    levels, added = np.random.default_rng(0).standard_normal((2, 60, 60, 1))
    layer = Layer(step * np.round(3 * levels) + noise * added)
    assert layer.floor == pytest.approx(0.01 + step**2 / 12, rel=0.03)


def test_em_recovers_a_texture_and_its_slope_through_gaps():
    rng = np.random.default_rng(1)
    white, x = rng.standard_normal((121, 150)), rng.standard_normal((120, 150))
    grids = np.dstack([3 * (white[1:] + white[:-1]) + 2 * x, x])
    grids[rng.random(x.shape) < 0.3] = np.nan
    texture, cells = Texture.white(Layer(grids)), Cells(x.shape, 3)
    for _ in range(25):
        texture = texture.refitted(cells, np.ones(cells.shape, np.float32))
    s = texture.scatter
    below, beside = (s[4, 4] + s[i, i] - 2 * s[4, i] for i in (7, 5))
    np.testing.assert_allclose([below, beside, *texture.slopes], [18, 36, 2], rtol=0.06)
    assert texture.heaviness < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_two_labels_reach_the_minimum_cut(seed):
    costs = np.random.default_rng(seed).standard_normal((2, 3, 4)).astype(np.float32)
    links = link_weights(np.full((3, 4), 0.8, np.float32))

    def energy(side):
        shares = np.array([side, ~side], np.float32)
        return (shares * costs).sum() + boundary_length(shares, links)

    sides = (np.reshape(bits, (3, 4)) for bits in itertools.product([False, True], repeat=12))
    shares = best_shares(Cells((3, 4), 1), costs, links, np.zeros_like(costs), 0, 0.2)
    np.testing.assert_allclose(shares.sum(axis=0), 1, rtol=1e-5)
    assert energy(shares[0] > 0.5) == pytest.approx(min(map(energy, sides)), abs=1e-4)


@pytest.mark.parametrize("shape", [(40, 37), (300, 1), (2, 150), (150, 160)])
def test_barred_labels_act_as_costly_ones(shape):
    rng, cells = np.random.default_rng(0), Cells(shape, 1, threads=3)
    labels = cells.blur(rng.standard_normal((3, *shape)), 8).argmax(axis=0)
    guide = cells.average(labels == np.arange(3)[:, None, None], 1.5)
    costs = rng.standard_normal(guide.shape, np.float32)
    links = link_weights(np.ones(shape, np.float32))
    barred, costly = (
        best_shares(cells, np.where(guide < 0.01, np.float32(cost), costs), links, guide, 0.8, 0.2)
        for cost in (np.inf, 1e3)
    )
    assert 0 < np.mean(guide < 0.01) < 2 / 3
    np.testing.assert_allclose(barred, costly, atol=1e-3)


@pytest.mark.parametrize("side", [1, 2, 3, 4.7])
def test_cells_are_their_own_mirror_image(side):
    for length in range(1, 60):
        cells = Cells((length, 1), side)
        np.testing.assert_array_equal(cells.rows[::-1], cells.shape[0] - 1 - cells.rows)
        assert len(np.unique(cells.rows)) == cells.shape[0]


def on_pixels(y):
    return Image([Layer(y[..., None])], 3, 1).on_cells(1)


def test_the_best_curve_encloses_a_step():
    rows, columns = np.indices((70, 90))
    disc = np.hypot(rows - 33, columns - 50) < 22
    image = on_pixels(np.random.default_rng(0).standard_normal(disc.shape) + 3 * disc)
    curves = find_curves(image.costs([image.whole])[0], image.observed, image.observed)
    side = max(curves, key=lambda each: each[0])[1]
    assert np.abs(side - disc).sum() < 0.1 * disc.sum()


def test_pieces_leave_a_region_for_the_neighbours_that_suit_them():
    labels = np.broadcast_to(np.repeat([2, 0, 1, 2], 10), (20, 40))
    suits = np.broadcast_to(np.arange(40) // 20, labels.shape)
    shares, liked = (np.equal.outer(range(3), each).astype(np.float32) for each in (labels, suits))
    costs = np.repeat(1 - liked[:, None], 4, axis=1)
    image = on_pixels(np.random.default_rng(0).standard_normal(labels.shape))
    pieces = Pieces(image, costs, shares, 0.5)
    regions = pieces.without(2)
    assert np.array_equal(pieces.shares(regions).argmax(axis=0), suits)
    # 400 pixels each cost 1 less, and two boundaries of 20 pixels go.
    assert pieces.extra_cost(regions) == pytest.approx(-400 - 0.5 * 40, abs=1)
