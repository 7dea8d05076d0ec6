"""Smooth curves along faint jumps, against direct costs and a plain recursion."""

import functools

import numpy as np
import pytest

from nsgrid import Covariance, QuasiMatern, find_regions, rand_index
from nsgrid._native import core
from nsgrid.partition._canvas import BORDER, Canvas
from nsgrid.partition._curves import find_curves
from nsgrid.partition._jumps import MARGIN, STEPS, step_gains
from nsgrid.partition._moves import refit
from nsgrid.partition._segmentation import APART
from nsgrid.partition._texture import first_guess


def one_region(y):
    canvas = Canvas(y[..., None])
    state = refit(canvas, canvas.blank, [first_guess(canvas)], [0], steps=10)
    return state, step_gains(
        state,
        0,
        (slice(BORDER, -BORDER + canvas.shape[0]), slice(BORDER, -BORDER + canvas.shape[1])),
    )


def alike_but_independent(labels, seed):
    kernel = QuasiMatern(1, 4, 0.6, 0.02)
    return Covariance(labels.shape, local=[kernel] * 2, regions=labels).sample(rng=seed)


@pytest.mark.parametrize("hidden", [0, 0.2])
def test_steps_along_a_line_add_up_to_its_gain_as_a_boundary(hidden):
    rng = np.random.default_rng(0)
    y = rng.standard_normal((25, 31)).cumsum(axis=0)
    y[rng.random(y.shape) < hidden] = np.nan
    state, gains = one_region(y)
    canvas, pixels = state.canvas, state.pixels(0)
    rows, columns = np.indices(canvas.shape) + 0.5 - BORDER - np.reshape((12, 15), (2, 1, 1))
    joined = canvas.patches.costs(state.textures[0], pixels)
    half = len(STEPS) // 2
    for step, (down, across) in enumerate(STEPS[:half]):
        sides = (rows * across - columns * down > 0).astype(np.int16)
        apart = canvas.patches.costs(state.textures[0], pixels, sides, APART)
        along = ((rows * down + columns * across) / (down**2 + across**2)).ravel()[pixels]
        expected = (joined - apart)[(along >= -1) & (along < 1)].sum()
        forward = sum(
            gains[step, MARGIN + 12 + k * down, MARGIN + 15 + k * across] for k in (-1, 0)
        )
        back = sum(
            gains[half + step, MARGIN + 12 + k * down, MARGIN + 15 + k * across] for k in (1, 0)
        )
        assert forward == back == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_curve_values_match_a_plain_recursion(seed):
    rng = np.random.default_rng(seed)
    gains = rng.standard_normal((4, 13, 15)).astype(np.float32)
    shifts = np.array([1, 15, -1, -15], np.int32)
    turns = np.array([np.roll([0, 0.5, np.inf, 0.7], k) for k in range(4)], np.float32)
    inside = np.pad(rng.random((11, 13)) < 0.9, 1)

    @functools.cache
    def value(step, point, horizon):
        end = point + shifts[step]
        if horizon == 1 or not inside.flat[end]:
            return gains[step].flat[point]
        onward = max(value(k, end, horizon - 1) - turns[step, k] for k in range(4))
        return gains[step].flat[point] + 0.9 * onward

    values = core.curve_values(gains, shifts, turns, inside.view(np.uint8), 0.9, 6)
    expected = [[value(step, point, 6) for point in np.flatnonzero(inside)] for step in range(4)]
    np.testing.assert_allclose(values[:, inside], expected, atol=1e-5)


ROWS, COLUMNS = np.indices((60, 90))
SHAPES = {
    "closed": np.hypot(ROWS - 30, COLUMNS - 50) < 21,
    "open": 35 + 8 * np.sin(ROWS / 12) > COLUMNS,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_best_curve_follows_the_jump(shape):
    _, gains = one_region(alike_but_independent(SHAPES[shape].astype(int), 0))
    best = max(find_curves(gains, np.ones(ROWS.shape, bool)), key=lambda curve: curve.evidence)
    assert best.evidence > 10
    assert (best.side == SHAPES[shape]).mean() > 0.97


@pytest.mark.parametrize("shape", SHAPES)
def test_regions_that_differ_only_by_a_jump(shape):
    y = alike_but_independent(SHAPES[shape].astype(int), 1)
    assert rand_index(find_regions(y), SHAPES[shape]) > 0.95
