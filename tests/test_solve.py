import dense
import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from models import random_model

from nsgrid import ConvergenceError, Covariance, QuasiMatern, Stationary, pcg
from nsgrid.datasets import GAPS, SCENES, make_scene
from nsgrid.linalg import PRECONDITIONERS

seeds = st.integers(0, 2**32)


@pytest.fixture(scope="module")
def scene():
    return make_scene("medium", (21, 34), gaps="clouds")


@given(seeds, st.sampled_from([*PRECONDITIONERS, None]), st.sampled_from([1e-3, 1e-6, 1e-9]))
@settings(max_examples=150)
def test_solve_reports_the_true_residual(seed, preconditioner, rtol):
    shape, options = random_model(seed, nugget=0.05)
    exact = dense.covariance(shape, **options)
    b = np.random.default_rng(seed).standard_normal((len(exact), 1 + seed % 6))
    result = pcg(Covariance(shape, **options), b, preconditioner=preconditioner, rtol=rtol)
    residual = (np.linalg.norm(b - exact @ result.x, axis=0) / np.linalg.norm(b, axis=0)).max()
    assert result.converged
    assert result.residual <= rtol
    assert result.residual == pytest.approx(residual, abs=1e-11)


def dense_vecchia(K, exact):
    """U by dense regressions on K's own choice of neighbours, which is checked on the way."""
    layout = K._layout
    rows, columns = np.nonzero(layout.observed)
    both = rows | columns | 2**30
    step = both & -both
    order = np.argsort(-(2 * np.log2(step) + (rows & columns & step > 0)), kind="stable")
    stencils, labels = layout.stencils, layout.labels[layout.observed]
    offsets = stencils.offsets[stencils.stencil_of[np.argsort(stencils.pixels)]]
    U = np.zeros_like(exact)
    for i, pixel in enumerate(order):
        cells = layout.pixels[pixel] + offsets[pixel][offsets[pixel] != 0]
        chosen, earlier = np.searchsorted(layout.pixels, cells), np.sort(order[:i])
        distance = (rows[earlier] - rows[pixel]) ** 2 + (columns[earlier] - columns[pixel]) ** 2
        nearest = earlier[np.argsort(distance, kind="stable")[:30]]
        assert len(set(chosen) & set(earlier)) == len(chosen) == len(nearest)
        foreign = np.cumsum(labels[nearest] != labels[pixel])
        assert set(nearest[(labels[nearest] == labels[pixel]) | (foreign <= 8)]) <= set(chosen)
        points = np.append(chosen, pixel)
        last = np.linalg.inv(exact[np.ix_(points, points)])[-1]
        U[points, pixel] = last / np.sqrt(last[-1])
    return U


@given(seeds)
@settings(max_examples=60)
def test_vecchia_matches_dense(seed):
    shape, options = random_model(seed, nugget=0.05)
    options["spacing"] = 1
    K = Covariance(shape, **options)
    U, M = dense_vecchia(K, dense.covariance(shape, **options)), K.preconditioner("vecchia")
    np.testing.assert_allclose(M @ np.eye(len(U)), U @ U.T, atol=1e-9 * (U**2).max())
    np.testing.assert_allclose(M @ np.ones(len(U)), U @ U.sum(axis=0), atol=1e-9 * (U**2).max())


def test_vecchia_matches_dense_on_padded_rows():
    K = make_scene("medium", (5, 256), gaps="scattered").covariance()
    U = dense_vecchia(K, K.to_dense())
    x = np.random.default_rng(0).standard_normal((len(U), 5))
    np.testing.assert_allclose(K.preconditioner() @ x, U @ (U.T @ x), atol=1e-9)


@pytest.mark.parametrize("name", ["g1", "g2", "g3", "g4"])
def test_circulant_preconditioners_match_dense(scene, name):
    torus = dense.torus_of(scene.regions.shape, 1.25)
    rows, columns = np.nonzero(scene.observed)
    labels = scene.regions[scene.observed]
    f0, *f = (dense.spectrum(k, torus) for k in (scene.shared, *scene.local))

    def inverse(spectrum):
        return np.fft.ifft2(1 / spectrum).real[rows[:, None] - rows, columns[:, None] - columns]

    g2 = sum(np.outer(labels == k, labels == k) * inverse(f[k]) for k in range(3))
    exact = {"g1": inverse(f0), "g2": g2, "g3": inverse(f0) + g2, "g4": inverse(3 * f0 + sum(f))}
    actual = scene.covariance().preconditioner(name) @ np.eye(len(rows))
    np.testing.assert_allclose(actual, exact[name], atol=1e-11)


@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_scipy_cg_accepts_the_operators(scene, name):
    K, b = scene.covariance(), scene.truth[scene.observed]
    x, info = scipy.sparse.linalg.cg(K, b, M=K.preconditioner(name), rtol=1e-10)
    assert info == 0
    np.testing.assert_allclose(x, np.linalg.solve(K.to_dense(), b), atol=1e-6)


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("name", SCENES)
def test_iteration_counts(name, gaps):
    scene = make_scene(name, (100, 200), gaps=gaps, rng=1)
    b = scene.truth[scene.observed]
    result = pcg(scene.covariance(), np.c_[b, np.random.default_rng(0).standard_normal(len(b))])
    assert result.converged
    assert result.iterations <= (30 if name in ("smooth", "noisy") else 12)


def test_first_guess_zero_column_and_extreme_scales(scene):
    K, b = scene.covariance(), scene.truth[scene.observed]
    x = K.solve(b, rtol=1e-10)
    guess = x.copy()
    assert pcg(K, b, x0=guess).iterations == 0
    assert 0 < pcg(K, b, x0=1.001 * guess).iterations < pcg(K, b).iterations
    np.testing.assert_array_equal(guess, x)
    scales = np.array([0, 1e-200, 1e200])
    np.testing.assert_allclose(
        K.solve(np.outer(b, scales), rtol=1e-10), np.outer(x, scales), rtol=1e-5
    )
    assert K.solve(np.zeros((len(b), 0))).shape == (len(b), 0)


def test_a_miss_is_reported(scene):
    K, b = scene.covariance(), scene.truth[scene.observed]
    result = pcg(K, b, maxiter=2)
    assert (result.converged, result.iterations) == (False, 2)
    assert result.residual == pytest.approx(np.linalg.norm(b - K @ result.x) / np.linalg.norm(b))
    with pytest.raises(ConvergenceError, match="rounding errors limit it"):
        K.solve(b, rtol=1e-18)


@pytest.mark.parametrize(
    "kernel", [QuasiMatern(0, 1, 1), Stationary(lambda dy, dx: 1.0 * (np.hypot(dy, dx) < 3))]
)
def test_singular_and_indefinite_covariances_fail_loudly(kernel):
    with pytest.raises(ConvergenceError, match="not positive definite"):
        Covariance((9, 11), shared=kernel).solve(np.sin(np.arange(99.0) ** 2))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"b": np.ones((4, 5))}, ValueError, r"must be \(20,\) or \(20, columns\)"),
        ({"b": np.full(20, np.nan)}, ValueError, r"b\[0\] is nan"),
        ({"b": np.ones(20) * 1j}, ValueError, "complex"),
        ({"b": ["a"] * 20}, TypeError, "real numbers"),
        ({"b": [[1], [1, 2]]}, ValueError, "rectangular"),
        ({"x0": np.ones(3)}, ValueError, "must match b"),
        ({"rtol": -1}, ValueError, "rtol is -1"),
        ({"maxiter": -1}, ValueError, "maxiter is -1"),
        ({"preconditioner": "g5"}, ValueError, "must be one of 'vecchia'"),
        ({"K": np.eye(20)}, TypeError, "nsgrid.Covariance"),
    ],
)
def test_bad_arguments(options, error, message):
    K = Covariance((4, 5), shared=QuasiMatern(1, 2, 1))
    with pytest.raises(error, match=message):
        pcg(**{"K": K, "b": np.ones(20), **options})


def own_preconditioners(K, exact):
    diagonal, n = np.diag(exact), len(exact)
    return {
        "array": np.diag(1 / diagonal),
        "list": np.diag(1 / diagonal).tolist(),
        "sparse": scipy.sparse.csr_array(np.diag(1 / diagonal)),
        "flat vectors only": scipy.sparse.linalg.LinearOperator((n, n), lambda r: r / diagonal),
        "overwrites its input": scipy.sparse.linalg.LinearOperator(
            (n, n), lambda r: np.divide(r, diagonal, out=r), dtype=float
        ),
        "sum": K.preconditioner() + 0.5 * K.preconditioner("g1"),
    }


@given(seeds)
@settings(max_examples=12)
def test_any_matrix_or_operator_preconditions(seed):
    shape, options = random_model(seed, nugget=0.05)
    K, exact = Covariance(shape, **options), dense.covariance(shape, **options)
    b = np.random.default_rng(seed).standard_normal((len(exact), 1 + seed % 6))
    for M in own_preconditioners(K, exact).values():
        x = K.solve(b, preconditioner=M, rtol=1e-8)
        assert np.linalg.norm(b - exact @ x) <= 1.01e-8 * np.linalg.norm(b)
    assert pcg(K, b, preconditioner=np.linalg.inv(exact)).iterations == 1


@pytest.mark.parametrize("name", ["vecchia", "g3"])
def test_a_preconditioner_as_an_operator_equals_its_name(scene, name):
    K, b = scene.covariance(), scene.y[scene.observed]
    assert np.array_equal(
        K.solve(b, preconditioner=K.preconditioner(name)), K.solve(b, preconditioner=name)
    )


def test_a_bad_preconditioner_is_reported():
    K, b = Covariance((2, 3), shared=QuasiMatern(1, 2, 1, 0.1)), np.arange(6)

    def interrupt(r):
        raise KeyboardInterrupt

    def operator(function):
        return scipy.sparse.linalg.LinearOperator((6, 6), function, dtype=float)

    for M, error, message in [
        (np.eye(5), ValueError, r"must be \(6, 6\)"),
        (np.ones(6), ValueError, r"must be \(6, 6\)"),
        (np.sqrt, TypeError, "Wrap a function"),
        (1j * np.eye(6), ValueError, "must be real"),
        (operator(lambda r: r * np.nan), ValueError, "must be finite"),
        (-np.eye(6), ConvergenceError, "preconditioner of your own"),
        (operator(interrupt), KeyboardInterrupt, None),
    ]:
        with pytest.raises(error, match=message):
            K.solve(b, preconditioner=M)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("batch", [(1,), (3,), (0,), (2, 3)])
def test_batches_match_dense(gaps, batch):
    observed = np.arange(30).reshape(5, 6) != (3 if gaps else -1)
    K = Covariance((5, 6), shared=QuasiMatern(1, 2, 1, 0.1), observed=observed)
    n, rng = K.shape[0], np.random.default_rng(0)
    # Older versions of SciPy refuse batches before they reach the methods that subclasses supply.
    prefix = "" if np.lib.NumpyVersion(scipy.__version__) >= "1.18.0" else "_"
    for A in (K, K.preconditioner(), K.preconditioner("g1")):
        exact = A @ np.eye(n)
        x = rng.normal(size=(*batch, n)) * (1 + 2j)
        np.testing.assert_allclose(getattr(A, prefix + "matvec")(x), x @ exact, atol=1e-10)
        for columns in (0, 1, 2, n):
            X = rng.normal(size=(*batch, n, columns))
            np.testing.assert_allclose(getattr(A, prefix + "matmat")(X), exact @ X, atol=1e-10)
