from unittest import mock

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import random_kernel, random_model

from nsgrid import Covariance, Matern, QuasiMatern, Stationary
from nsgrid._data.geometry import two_steps
from nsgrid.datasets import make_scene

seeds = st.integers(0, 2**32)
KERNEL = QuasiMatern(1, 2, 1, 0.1)


@given(seeds)
@settings(max_examples=300)
def test_product_matches_dense(seed):
    shape, options = random_model(seed)
    K, exact = Covariance(shape, **options), dense.covariance(shape, **options)
    x = np.random.default_rng(seed).standard_normal((len(exact), 5))
    assert np.linalg.norm(K @ x - exact @ x) <= 1e-12 * np.linalg.norm(exact @ x)
    np.testing.assert_array_equal(K @ x[:, 0], (K @ x)[:, 0])
    np.testing.assert_allclose(K.to_dense(), exact, rtol=0, atol=1e-13 * exact.max())


@given(seeds)
@settings(max_examples=40)
def test_short_ranges_lose_nothing_on_their_smaller_torus(seed):
    rng, shape = np.random.default_rng(seed), (250, 370)
    kernel = QuasiMatern(
        1,
        np.exp(rng.uniform(-2, 1.5)),
        np.exp(rng.uniform(-3, 2)),
        0,
        np.exp(rng.uniform(-4, 0)),
        rng.uniform(0, 4),
    )
    x, torus = rng.standard_normal(shape), dense.torus_of(shape, 1.25)
    exact = np.fft.ifft2(dense.spectrum(kernel, torus) * np.fft.fft2(x, torus)).real[:250, :370]
    error = Covariance(shape, shared=kernel) @ x.ravel() - exact.ravel()
    assert np.linalg.norm(error) <= 1e-13 * np.linalg.norm(exact)


@pytest.mark.parametrize("length", [m for m in range(1000) if two_steps(m)])
def test_lengths_done_in_two_steps(length):
    kernel, x = QuasiMatern(1, 300, 0.5, 0.1), np.random.default_rng(0).standard_normal((length, 5))
    for image in (x, x.T):
        spectrum = dense.spectrum(kernel, image.shape)
        exact = np.fft.ifft2(spectrum * np.fft.fft2(image)).real.ravel()
        K = Covariance(image.shape, shared=kernel, embedding=image.shape)
        assert np.linalg.norm(K @ image.ravel() - exact) <= 1e-12 * np.linalg.norm(exact)


@given(seeds)
@settings(max_examples=60)
def test_a_shared_process_folded_into_the_regions_matches_dense(seed):
    rng = np.random.default_rng(seed)
    shape, count = tuple(int(n) for n in rng.integers(8, 36, 2)), rng.integers(1, 5)
    regions, observed = np.zeros(shape, int), rng.random(shape) < 0.8
    regions[2:, 3:] = rng.integers(count, size=regions[2:, 3:].shape)
    observed[: rng.integers(2)] = observed[:, : rng.integers(2)] = False
    shared, *local = (random_kernel(rng) for _ in range(1 + count))
    options = {"shared": shared, "local": local, "regions": regions, "observed": observed}
    with mock.patch("nsgrid.linalg._convolution._FOLDING_COST", 0):
        K = Covariance(shape, **options)
    x = rng.standard_normal(K.shape[0])
    exact = dense.covariance(shape, **options) @ x
    assert np.linalg.norm(K @ x - exact) <= 1e-12 * np.linalg.norm(exact)


def test_medium_scene_check_values():
    scene = make_scene("medium", (12, 20))
    assert np.bincount(scene.regions.ravel()).tolist() == [92, 108, 40]
    logdet = np.linalg.slogdet(scene.covariance().to_dense())[1]
    assert logdet == pytest.approx(-198.39901496, abs=1e-8)


@pytest.mark.parametrize("name", ["medium", "smooth", "noisy"])
def test_logdet_is_within_its_stated_error(name):
    K = make_scene(name, (30, 45), gaps="clouds").covariance()
    value, error = K.logdet(return_error=True)
    assert 0 < error <= 0.3
    assert abs(value - np.linalg.slogdet(K.to_dense())[1]) < 3.5 * error
    assert K.logdet() == value


@pytest.mark.parametrize("seed", range(8, 20))
def test_samples_have_the_dense_covariance(seed):
    shape, options = random_model(seed, nugget=0.05)
    draws = Covariance(shape, **options).sample(600, rng=seed).reshape(600, -1)
    exact = dense.covariance(shape, **{**options, "observed": None})
    white = np.linalg.solve(np.linalg.cholesky(exact), draws.T)
    assert abs((white**2).mean() - 1) < 4.5 * np.sqrt(2 / white.size)
    assert abs(white @ white.T / 600 - np.eye(len(exact))).max() < 0.3
    assert abs((white[:, ::2] * white[:, 1::2]).mean()) < 4.5 * np.sqrt(2 / white.size)


def test_sampling_enlarges_an_indefinite_embedding():
    kernel = Matern(1, 8, 1.5)
    draws = Covariance((5, 6), shared=kernel).sample(150, rng=0).reshape(150, -1)
    white = np.linalg.solve(np.linalg.cholesky(dense.covariance((5, 6), shared=kernel)), draws.T)
    assert (white**2).mean() == pytest.approx(1, abs=0.08)


def test_a_sum_is_sampled_on_the_embedding_of_its_longest_term():
    K = Covariance((1, 700), shared=QuasiMatern(1, 200, 1, 0) + QuasiMatern(0.1, 4, 0.5, 0))
    draws, exact = K.sample(6000, rng=0)[:, 0], K.to_dense()
    expected = 2 * (exact[0, 0] - exact[0, -1])
    assert (draws[:, 0] - draws[:, -1]).var() == pytest.approx(expected, rel=0.08)


def test_sampling_refuses_an_invalid_covariance():
    box = Stationary(lambda dy, dx: 1.0 * (np.abs(dx) < 3))
    with pytest.raises(ValueError, match="cannot be sampled exactly"):
        Covariance((1, 9), shared=box).sample()


def test_later_changes_to_the_arguments_change_nothing():
    observed, weights = np.ones((4, 5), bool), np.ones((1, 4, 5))
    K = Covariance((4, 5), local=[KERNEL], weights=weights, observed=observed)
    observed[0], weights[:] = False, 7
    np.testing.assert_allclose(K @ K.solve(np.ones(20), rtol=1e-10), 1)
    np.testing.assert_allclose(K.to_dense(), dense.covariance((4, 5), shared=KERNEL), atol=1e-14)


ZEROS = np.zeros((4, 5))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"shape": (4, 5, 6)}, ValueError, "must be a pair"),
        ({"shape": (0, 5)}, ValueError, r"shape\[0\] is 0"),
        ({"shape": (4.5, 5)}, TypeError, "whole number"),
        ({"shape": (10**5, 10**5)}, ValueError, "must have under"),
        ({"embedding": 1e6}, MemoryError, "needs about"),
        ({"shared": None}, ValueError, "no kernel"),
        ({"shared": "auto"}, TypeError, "must be a kernel"),
        ({"shared": QuasiMatern(1, None, 1)}, ValueError, "shared.range is None"),
        ({"local": KERNEL}, TypeError, "must be a list"),
        ({"local": [KERNEL]}, ValueError, "need a place"),
        ({"local": [KERNEL], "regions": ZEROS + 1}, ValueError, "local has 1 kernels"),
        ({"local": [KERNEL], "regions": ZEROS - 1}, ValueError, "whole numbers from 0"),
        ({"local": [KERNEL], "regions": ZEROS + 0.5}, ValueError, "whole numbers from 0"),
        ({"local": [KERNEL], "regions": ZEROS.T}, ValueError, "must match the grid"),
        ({"local": [KERNEL], "regions": ZEROS, "weights": [ZEROS]}, ValueError, "alternatives"),
        ({"local": [KERNEL], "weights": ZEROS}, ValueError, r"must be \(q, 4, 5\)"),
        ({"local": [KERNEL], "weights": [ZEROS] * 2}, ValueError, "its own kernel"),
        ({"local": [KERNEL], "weights": [ZEROS + np.inf]}, ValueError, "must be finite"),
        ({"observed": ZEROS}, ValueError, "False everywhere"),
        ({"observed": ZEROS + 2}, ValueError, "True or False"),
        ({"spacing": (0, 1)}, ValueError, "must not be 0"),
        ({"spacing": 1e-200}, ValueError, "Change the units"),
        ({"spacing": (1, 1, 1)}, ValueError, "number or a pair"),
        ({"embedding": 0.9}, ValueError, "at least 1"),
        ({"embedding": (3, 8)}, ValueError, "at least 4"),
        ({"threads": 0}, ValueError, "threads is 0"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        Covariance(**{"shape": (4, 5), "shared": KERNEL, **options})
