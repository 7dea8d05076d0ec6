import dense
import numpy as np
import pytest

import nsgrid
from nsgrid import Matern, QuasiMatern, Stationary
from nsgrid._data.geometry import Geometry
from nsgrid.linalg._roots import Root

LONG = [
    Matern(16, 150, 0.5, 0.05),
    Matern(1e-80, 1e4, 0.5, 0, 0.3, 0.6),
    Matern(2, 300, 2.5, 0),
    Matern(2, 80, 1, 0) + QuasiMatern(1, 4, 1, 0),
    Stationary(lambda dy, dx: np.exp(-(dy**2 + dx**2) / 40**2)),
    Stationary(lambda dy, dx: np.exp(-(dy**2 + dx**2) / 40**2), nugget=0.1),
    Stationary(lambda dy, dx: np.cos(0.3 * dy + 0.1 * dx), nugget=0.01),
]


class Replay:
    """A generator whose normal draws are the rows of a matrix."""

    def __init__(self, rows):
        self.rows = iter(rows)

    def standard_normal(self, shape):
        return np.array([next(self.rows) for _ in range(shape[0])])


@pytest.mark.parametrize("shape", [(7, 12), (1, 4), (60, 1)])
@pytest.mark.parametrize("kernel", LONG)
def test_the_root_squares_to_the_covariance(kernel, shape):
    n = shape[0] * shape[1]
    root = Root(Geometry.of(shape), kernel, 1e-8, 1)
    basis = Replay(np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0])
    columns = np.concatenate([root.draw(4, basis) for _ in range(n // 4)]).reshape(n, n)
    K = dense.covariance(shape, shared=kernel)
    assert np.abs(columns.T @ columns - K).max() < 1e-4 * K.max()


@pytest.mark.parametrize("kernel", LONG)
def test_long_ranges_have_the_right_increments(kernel):
    shape = 50, 70
    regions = np.indices(shape)[1] >= 10
    K = nsgrid.Covariance(shape, local=[QuasiMatern(0, 1, 1), kernel], regions=regions)
    draws = K.sample(60, rng=0)
    assert not draws[:, :, :10].any()
    table = dense.lag_table(kernel, shape)
    steps = np.diff(draws[:, :, 10:], axis=2) ** 2
    means = steps.mean(axis=(1, 2))
    assert abs(means.mean() - 2 * (table[0, 0] - table[0, 1])) < 4 * means.std() / np.sqrt(60)
    assert 0.5 < np.mean(draws[:, :, 10:] ** 2) / table[0, 0] < 1.7
