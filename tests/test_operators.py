"""Covariance and its preconditioners in SciPy's and PyLops' hands."""

import itertools

import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse import linalg

from nsgrid.datasets import make_scene
from nsgrid.linalg import PRECONDITIONERS

K = make_scene("medium", (11, 16), gaps="clouds").covariance()
DENSE, N = K.to_dense(), K.shape[0]
EIGENVALUES = np.linalg.eigvalsh(DENSE)
B = np.random.default_rng(0).standard_normal((N, 3))


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("solver", [linalg.cg, linalg.minres])
def test_krylov_solvers(solver, name):
    x, status = solver(K, B[:, 0], M=K.preconditioner(name), rtol=1e-12)
    assert status == 0
    np.testing.assert_allclose(x, np.linalg.solve(DENSE, B[:, 0]), atol=1e-6)


@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_eigensolvers(name):
    M = K.preconditioner(name)
    smallest = linalg.lobpcg(K, B, M=M, largest=False, tol=1e-4, maxiter=1000)[0]
    np.testing.assert_allclose(np.sort(smallest), EIGENVALUES[:3], rtol=1e-3)
    for operator, dense in ((K, DENSE), (M, M @ np.eye(N))):
        largest = linalg.eigsh(operator, 2, v0=B[:, 0], return_eigenvectors=False)
        np.testing.assert_allclose(np.sort(largest), np.linalg.eigvalsh(dense)[-2:])


def test_operator_algebra():
    M, identity = K.preconditioner(), linalg.aslinearoperator(scipy.sparse.identity(N))
    inverse = M @ np.eye(N)
    for operator, dense in [
        (K.T, DENSE),
        (M.H, inverse),
        (2 * K - M / 4 + identity * 0.5, 2 * DENSE - inverse / 4 + 0.5 * np.eye(N)),
        ((M @ K).T, DENSE @ inverse),
        (-(K**2), -DENSE @ DENSE),
        (1j * K, 1j * DENSE),
    ]:
        np.testing.assert_allclose(operator @ B, dense @ B, atol=1e-9)
        np.testing.assert_allclose(B.T @ operator, B.T @ dense, atol=1e-9)
        np.testing.assert_allclose(operator.rmatvec(B[:, 0]), dense.conj().T @ B[:, 0], atol=1e-9)
    assert (K @ B[:, :0]).shape == K.solve(B[:, :0]).shape == (N, 0)


def test_pylops():
    operator = pylops.aslinearoperator(K)
    assert pylops.utils.dottest(operator, rtol=1e-10)
    scales = 1 + np.arange(N) / N
    scaled = pylops.Diagonal(scales) @ operator @ pylops.Diagonal(scales) + pylops.Identity(N)
    x = pylops.optimization.basic.cg(scaled, B[:, 0], niter=2000, tol=1e-20)[0]
    expected = np.linalg.solve(np.outer(scales, scales) * DENSE + np.eye(N), B[:, 0])
    np.testing.assert_allclose(x, expected, atol=1e-7)
    stack = pylops.VStack([operator, pylops.LinearOperator(K.preconditioner()) @ operator])
    assert pylops.utils.dottest(stack, rtol=1e-10)


def unaligned(x):
    raw = np.zeros(x.nbytes + 1, np.uint8)[1:].view(x.dtype).reshape(x.shape)
    raw[...] = x
    return raw


LAYOUTS = [
    np.ascontiguousarray,
    np.asfortranarray,
    lambda x: x[::-1].copy()[::-1],
    lambda x: np.repeat(x, 2, axis=0)[::2],
    lambda x: np.broadcast_to(x[:1], x.shape),
    unaligned,
    np.ma.array,
]
DTYPES = ["?", "i1", "u8", ">i4", "f2", "f4", "f8", ">f8", "g", "c8", "c16"]
WHOLE = make_scene("mild", (5, 7)).covariance()


@pytest.mark.parametrize("dtype", DTYPES)
def test_any_dtype_order_and_strides(dtype):
    for layout, operator, columns in itertools.product(LAYOUTS, [K, WHOLE], [(), (1,), (5,)]):
        check_input(dtype, layout, operator, columns)


def check_input(dtype, layout, operator, columns):
    values = np.random.default_rng(0).integers(0, 9, (operator.shape[0], *columns))
    x = layout((values * (1 + 2j) if dtype[0] == "c" else values).astype(dtype))
    plain = np.array(x, complex if dtype[0] == "c" else float, order="C")
    x.flags.writeable = False
    for each in (operator, operator.preconditioner(), operator.preconditioner("g2")):
        np.testing.assert_array_equal(each @ x, each @ plain)
    np.testing.assert_allclose(operator @ x, operator.to_dense() @ plain, atol=1e-10)
    np.testing.assert_array_equal(operator.solve(x.real), operator.solve(plain.real.copy()))
