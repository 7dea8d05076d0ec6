"""The compiled patch model and the cuts, against plain algebra and enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from nsgrid._native import core
from nsgrid.partition._bisect import bisect
from nsgrid.partition._canvas import OWN_BIT, Canvas
from nsgrid.partition._cut import minimum_cut
from nsgrid.partition._levels import wide_levels
from nsgrid.partition._texture import Texture, first_guess, fit_texture

APART = 0.7


@pytest.fixture(params=[(0, 0.0), (2, 0.0), (1, 0.3)], ids=["plain", "covariates", "gaps"])
def case(request):
    """A canvas, two textures, and labels with a ragged boundary."""
    covariates, hidden = request.param
    rng = np.random.default_rng(covariates)
    layers = rng.standard_normal((13, 22, 1 + covariates))
    layers[rng.random((13, 22)) < hidden] = np.nan
    canvas = Canvas(layers)
    textures = []
    for dof in (4.0, 30.0):
        root = rng.standard_normal((14, 30))
        slopes = rng.standard_normal(covariates)
        textures.append(Texture(rng.random(14), root @ root.T / 20, slopes, dof + 1, 1.2, dof))
    right = np.arange(26) + 3 * rng.standard_normal(canvas.shape) > 13
    return canvas, textures, np.where(canvas.blank < 0, -1, right).astype(np.int16)


def patches(canvas, labels):
    """For each pixel: its index, its patch by layers, what is seen, and what is its own."""
    wide, known = wide_levels(canvas.values, canvas.observed)
    for pixel in canvas.pixels(labels >= 0):
        row, column = divmod(pixel, canvas.shape[1])
        at = tuple(np.transpose([*core.PATCH_NEIGHBOURS, (0, 0)]) + [[row], [column]])  # noqa: RUF005
        seen = np.r_[known[row, column], canvas.observed[at]]
        foreign = canvas.observed[at] & (labels[at] != labels[row, column])
        own = seen & np.r_[not foreign.any(), ~foreign]
        yield pixel, np.vstack([wide[row, column], canvas.values[at]]), seen, own, foreign.any()


def conditional(texture, patch, kept):
    """The last entry's prediction error by layers, and its scale."""
    given = np.flatnonzero(kept)[:-1]
    S = texture.scatter
    centred = patch[:, 0] - patch[:, 1:] @ texture.slopes - texture.mean
    weights = np.linalg.solve(S[np.ix_(given, given)], S[given, -1])
    distance = centred[given] @ np.linalg.solve(S[np.ix_(given, given)], centred[given])
    variance = (S[-1, -1] - weights @ S[given, -1]) * texture.spread
    variance *= (texture.patch_dof + distance) / (texture.patch_dof + len(given))
    layers = np.c_[centred, patch[:, 1:]]
    return layers[-1] - weights @ layers[given], np.sqrt(variance)


def density(texture, patch, kept):
    errors, scale = conditional(texture, patch, kept)
    return stats.t.pdf(errors[0], texture.dof, scale=scale)


def test_costs_are_conditional_t_densities(case):
    canvas, (texture, _), labels = case
    assert len(core.PATCH_NEIGHBOURS) + 1 == OWN_BIT
    joined, mixed = [], []
    for _, patch, seen, own, on_boundary in patches(canvas, labels):
        joined.append(density(texture, patch, seen))
        share = APART * on_boundary
        mixed.append((1 - share) * joined[-1] + share * density(texture, patch, own))
    pixels = canvas.pixels(labels >= 0)
    np.testing.assert_allclose(canvas.patches.costs(texture, pixels), -np.log(joined), rtol=1e-10)
    costs = canvas.patches.costs(texture, pixels, labels, APART)
    np.testing.assert_allclose(costs, -np.log(mixed), atol=1e-4)


def test_moments_are_the_expectations_of_em(case):
    canvas, (texture, _), labels = case
    expected, distances, S = np.zeros((15, 15)), [], texture.scatter
    for _, patch, _, own, _ in patches(canvas, labels):
        centred = (patch[:, 0] - patch[:, 1:] @ texture.slopes - texture.mean)[own]
        inverse = np.linalg.inv(S[np.ix_(own, own)])
        distances.append(centred @ inverse @ centred)
        filled = np.r_[S[:, own] @ inverse @ centred, 1]
        weight = (texture.patch_dof + own.sum()) / (texture.patch_dof + distances[-1])
        expected += weight * np.outer(filled, filled)
        expected[:14, :14] += S - S[:, own] @ inverse @ S[own]
    pixels = canvas.pixels(labels >= 0)
    got = canvas.patches.moments(texture, pixels, canvas.patches.own_patterns(labels, pixels))
    np.testing.assert_allclose(got[0], expected, atol=1e-9)
    np.testing.assert_allclose(got[1], distances)


def test_innovations_are_scaled_prediction_errors(case):
    canvas, (texture, _), labels = case
    pairs = [conditional(texture, patch, own) for _, patch, _, own, _ in patches(canvas, labels)]
    pixels = canvas.pixels(labels >= 0)
    got = canvas.patches.innovations(texture, pixels, canvas.patches.own_patterns(labels, pixels))
    np.testing.assert_allclose(got.T, [errors / scale for errors, scale in pairs], atol=1e-10)


def test_scale_and_slope_scores_are_derivatives(case):
    canvas, (texture, _), _ = case
    texture = replace(texture, patch_dof=1e12)  # So that the slopes do not move the local scale.
    pixels = canvas.pixels(canvas.blank == 0)
    patterns = canvas.patches.own_patterns(canvas.blank, pixels)
    scores = canvas.patches.scores(texture, pixels, patterns, 0 * pixels, 1)[0][0]
    h = 1e-6
    moved = [replace(texture, spread=texture.spread * np.exp(2 * h))]
    moved += [replace(texture, slopes=texture.slopes + h * e) for e in np.eye(canvas.n_covariates)]
    base = canvas.patches.costs(texture, pixels).sum()
    slopes = [(base - canvas.patches.costs(t, pixels).sum()) / h for t in moved]
    np.testing.assert_allclose(scores[14:-1], slopes, rtol=1e-4, atol=1e-2)


def test_cold_annealing_ends_in_a_local_minimum(case):
    canvas, textures, labels = case

    def energy(labels):
        pixels = [canvas.pixels(labels == k) for k in (0, 1)]
        costs = [canvas.patches.costs(textures[k], pixels[k], labels, APART) for k in (0, 1)]
        return np.concatenate(costs).sum() + 1.5 * core.boundary_lengths(labels, 2)[0, 1]

    start = energy(labels)
    canvas.patches.anneal(textures, labels, np.ones(2, np.uint8), APART, 1.5, np.zeros(60), 1)
    end = energy(labels)
    assert end < start
    tried = 0
    for row, column in np.argwhere(labels >= 0):
        other = 1 - labels[row, column]
        if other in labels[[row - 1, row + 1, row, row], [column, column, column - 1, column + 1]]:
            changed = labels.copy()
            changed[row, column] = other
            assert energy(changed) > end - 1e-3
            tried += 1
    assert tried > 10


def test_texture_recovers_an_autoregression_through_gaps():
    rng = np.random.default_rng(4)
    y, x = rng.standard_normal((2, 80, 100))
    for column in range(1, 100):
        y[:, column] += 0.8 * y[:, column - 1]
    layers = np.dstack([y + 2 * x, x])
    layers[rng.random(y.shape) < 0.15] = np.nan
    canvas = Canvas(layers)
    texture = fit_texture(canvas, canvas.blank, 0, first_guess(canvas), 12)
    weights = np.linalg.solve(texture.scatter[:-1, :-1], texture.scatter[:-1, -1])
    np.testing.assert_allclose(weights[1:], [0] * 11 + [0.8], atol=0.06)
    assert texture.slopes == pytest.approx([2], abs=0.05)
    assert texture.dof >= 25


def test_wide_level_ignores_the_pixel_and_all_later_ones():
    """Only the blend, which the first layer sets, is shared between pixels."""
    values = np.random.default_rng(5).standard_normal((30, 40, 2))
    observed = np.ones((30, 40), bool)
    before = wide_levels(values, observed)[0][..., 1].ravel()
    values.reshape(-1, 2)[620:, 1] += 5
    after = wide_levels(values, observed)[0][..., 1].ravel()
    np.testing.assert_allclose(after[:621], before[:621], atol=1e-12)
    assert abs(after[621] - before[621]) > 1e-3


def test_boundary_lengths_are_near_euclidean():
    rows, columns = np.mgrid[:101, :121]
    disc = (np.hypot(rows - 50, columns - 60) < 40).astype(np.int16)
    assert core.boundary_lengths(disc, 2)[0, 1] == pytest.approx(80 * np.pi, rel=0.07)
    halves = (columns > 30).astype(np.int16)
    assert core.boundary_lengths(halves, 2)[1, 0] == pytest.approx(101, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_minimum_cut_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    gains, inside = 1.5 * rng.standard_normal((3, 4)), rng.random((3, 4)) < 0.85

    def worth(chosen):
        labels = np.full(inside.shape, -1, np.int16)
        labels[inside] = chosen
        return gains[labels == 1].sum() - core.boundary_lengths(labels, 2)[0, 1]

    best = max(map(worth, itertools.product((0, 1), repeat=inside.sum())))
    assert worth(minimum_cut(gains, inside)[inside]) == pytest.approx(best, abs=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_bisection_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    walls = np.triu(rng.normal(0.3, 1, (10, 10)), 1)
    walls += walls.T
    sizes, sums = rng.uniform(50, 80, 10), 12 * rng.standard_normal((10, 3))

    def worth(side):
        a, b = sizes[side].sum(), sizes[~side].sum()
        contrast = sums[side].sum(axis=0) / a - sums[~side].sum(axis=0) / b
        return contrast @ contrast * a * b / (a + b) / 2 - walls[side][:, ~side].sum()

    sides = np.array(list(itertools.product((False, True), repeat=10)))[1:-1]
    assert worth(bisect(walls, sums, sizes, sides[30], rng)) == pytest.approx(
        max(map(worth, sides))
    )
