"""The fast paths within `fill`, against SciPy and dense algebra."""

import threading

import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nsgrid import Covariance, Matern, QuasiMatern
from nsgrid._data.geometry import Geometry
from nsgrid._util.progress import silent
from nsgrid.datasets import observed_pixels
from nsgrid.estimation import build_problem
from nsgrid.kernels import with_values
from nsgrid.linalg import Layout
from nsgrid.prediction._jobs import side_by_side
from nsgrid.prediction._maps import blur, gradient
from nsgrid.prediction._members import Member
from nsgrid.prediction._rough import Prepared, krige_members


@given(st.integers(1, 40), st.integers(1, 40), st.floats(0.3, 60))
def test_filters_match_scipy(rows, columns, width):
    expected = grid = np.random.default_rng(0).normal(size=(rows, columns))
    if width < 3:
        expected = scipy.ndimage.gaussian_filter(grid, width, truncate=3)
        by_x, by_y = (
            scipy.ndimage.gaussian_filter(grid, width, order=order, truncate=3)
            for order in ((0, 1), (1, 0))
        )
        assert_allclose(gradient(grid, (-4, 2), width), [by_x, by_y / -2], atol=1e-13)
    else:
        for _ in range(3):
            size = 2 * round(min(width, max(rows, columns))) + 1
            expected = scipy.ndimage.uniform_filter(expected, size)
    assert_allclose(blur(grid, width), expected, atol=1e-13)


@pytest.mark.parametrize(("tolerance", "share"), [(0.02, 0.03), (0.003, 0.01), (1e-7, 1e-5)])
def test_rough_kriging_comes_close_to_dense_kriging(tolerance, share):
    shape, first = (31, 36), Matern(1, 6, 1.5, 0.002)
    observed = observed_pixels(shape, "clouds", 1)
    y = np.where(observed, Covariance(shape, shared=first).sample(rng=0), np.nan)
    layout = Layout(Geometry.of(shape, 1, 2), observed)
    problem = build_problem(y, {}, "global", layout, (QuasiMatern(),))
    data = problem.response()[observed.ravel()] - 0.3
    lags = np.moveaxis(np.argwhere(observed | True)[:, None] - np.argwhere(observed), -1, 0)

    def dense(kernel):
        matrix = kernel(*lags)
        across = matrix[~observed.ravel()]
        weights = np.linalg.solve(matrix[observed.ravel()], across.T)
        variance = kernel(0, 0) - (weights * across.T).sum(axis=0)
        return 0.3 + data @ weights, variance + 0.5 * (1 - weights.sum(axis=0)) ** 2

    kernels = first, Matern(1, 20, 0.5, 0, 0.5, 1)
    members = [
        Prepared.of(Member(k, np.array([0.3]), np.array([[0.5]]), True, True), layout, k is first)
        for k in kernels
    ]
    found = krige_members(problem, members, layout, ~observed, tolerance, silent)
    mean, variance = dense(first)

    def error(values, expected):
        return np.sqrt(np.mean((values - expected) ** 2 / variance))

    assert error(found.means, [mean, dense(kernels[1])[0]]) < share
    assert 1 - 1e-9 < (found.variance / variance).min() <= (found.variance / variance).mean() < 1.1
    for derivative, angle in zip(found.derivatives, (0, np.pi / 4), strict=True):
        stretched = with_values(
            first, range=6 * np.exp(5e-5), anisotropy=np.exp(-1e-4), angle=angle
        )
        assert error(derivative, (dense(stretched)[0] - mean) / 1e-4) < 5 * share + 1e-3


def test_jobs_run_together_and_share_the_threads():
    layout = Layout(Geometry.of((2, 2), 1), np.ones((2, 2), bool), threads=5)
    both, reporters = threading.Barrier(2, timeout=60), set()

    def job(report):
        both.wait()
        threads = layout.threads
        report("Working", 0.5)
        both.wait()
        return threads

    found = side_by_side([job, job], [layout], 2, lambda *_: reporters.add(threading.get_ident()))
    assert (found, layout.threads, reporters) == ([4, 4], 5, {threading.get_ident()})


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("order", [1, -1])
def test_a_failure_stops_the_other_jobs(failure, order):
    layout = Layout(Geometry.of((2, 2), 1), np.ones((2, 2), bool), threads=2)
    started, stopped, late = threading.Event(), threading.Event(), []

    def fail(report):
        started.wait(60)
        raise failure

    def endless(report):
        started.set()
        try:
            while not stopped.wait(0.001):
                report("Working", 0)
        finally:
            stopped.set()

    with pytest.raises(failure):
        side_by_side([*[fail, endless][::order], late.append], [layout], 2, silent)
    assert stopped.wait(60)
    assert not late
