"""The compiled parts of the region search, against plain algebra."""

import itertools

import numpy as np
import pytest
from scipy import stats

from nsgrid.partition._cells import Cells
from nsgrid.partition._potts import best_shares, boundary_length, link_weights
from nsgrid.partition._texture import Layer, Texture

POINTS = np.indices((3, 3)).reshape(2, -1).T


def scatter(length):
    return np.exp(-np.hypot(*((POINTS[:, None] - POINTS) * [1, 0.6]).T) / length)


def contrast_density(values, covariance, dof):
    if len(values) < 2:
        return 0.0
    differences = np.diff(np.eye(len(values)), axis=0)
    shape = differences @ covariance @ differences.T
    return stats.multivariate_t(shape=shape, df=dof).logpdf(differences @ values)


def test_costs_are_conditional_t_densities():
    rng = np.random.default_rng(0)
    grids = rng.standard_normal((4, 5, 2)) + 1e5
    grids[rng.random((4, 5)) < 0.25] = np.nan
    layer, cells = Layer(grids), Cells((4, 5), 1)
    layer.floor = 0.0
    textures = [Texture(layer, scatter(r), dof, np.array([0.5])) for r, dof in ((1, 5), (4, 40))]
    costs = [each.costs(cells, np.ones((4, 5), bool), textures[0]) for each in textures]
    padded = np.pad(grids @ [1, -0.5], 2, constant_values=np.nan)
    exact = np.zeros((2, 4, 4, 5))
    for k, quadrant, row, column in np.ndindex(exact.shape):
        patch = padded[row + 2 * (quadrant // 2) :, column + 2 * (quadrant % 2) :][:3, :3].ravel()
        seen, texture = ~np.isnan(patch), textures[k]
        rest = seen & (np.arange(9) != [8, 6, 2, 0][quadrant])
        with_it, without = (
            contrast_density(patch[each], texture.scatter[each][:, each], texture.dof)
            for each in (seen, rest)
        )
        exact[k, quadrant, row, column] = without - with_it
    np.testing.assert_allclose(costs[1] - costs[0], exact[1] - exact[0], atol=1e-3)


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
    shares = best_shares(costs, links, np.zeros_like(costs), 0, 0.2)
    np.testing.assert_allclose(shares.sum(axis=0), 1, rtol=1e-5)
    assert energy(shares[0] > 0.5) == pytest.approx(min(map(energy, sides)), abs=1e-4)


@pytest.mark.parametrize("side", [1, 2, 3, 4.7])
def test_cells_are_their_own_mirror_image(side):
    for length in range(1, 60):
        cells = Cells((length, 1), side)
        np.testing.assert_array_equal(cells.rows[::-1], cells.shape[0] - 1 - cells.rows)
        assert len(np.unique(cells.rows)) == cells.shape[0]
