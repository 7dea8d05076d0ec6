"""Products and solves on vectors of observed pixels, where a `System` takes whole fields."""

from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from nsgrid._util.checks import (
    Array,
    as_count,
    as_finite,
    as_number,
    as_real,
    check_choice,
)
from nsgrid.linalg._layout import Layout
from nsgrid.linalg._system import MOST_SOLVE_ITERATIONS, PRECONDITIONERS, Solved, System

#: A name, an approximate inverse of K, or None for plain conjugate gradients.
Preconditioner: TypeAlias = (
    str | LinearOperator | NDArray[Any] | scipy.sparse.sparray | scipy.sparse.spmatrix | None
)


class SymmetricOperator(LinearOperator):
    """A real symmetric map of fields, seen as one of vectors."""

    def __init__(self, layout: Layout, apply: Callable[[Array], Array]) -> None:
        super().__init__(np.dtype(np.float64), (layout.n_observed, layout.n_observed))
        self._layout = layout
        self._apply = apply

    def __setstate__(self, state: dict[str, Any]) -> None:
        # SciPy's own attributes differ between its versions, so this version sets them afresh.
        self.__dict__.update(state)
        super().__init__(np.dtype(np.float64), state["shape"])

    def _matvec(self, x: NDArray[Any]) -> NDArray[Any]:
        """For one column (n, 1), or vectors (..., n): SciPy passes batches from 1.18 on."""
        if np.iscomplexobj(x):
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        fields = self._layout.to_fields(as_real(x, "x").reshape(-1, self.shape[1]))
        return self._layout.to_vectors(self._apply(fields)).reshape(x.shape)

    def _matmat(self, x: NDArray[Any]) -> NDArray[Any]:
        """For matrices (..., n, columns)."""
        return self._matvec(np.swapaxes(x, -1, -2)).swapaxes(-1, -2)

    def __matmul__(self, x: Any) -> Any:
        # SciPy's dispatch takes a few percent of a small product's time.
        if type(x) is np.ndarray and x.dtype == np.float64 and x.shape == self.shape[:1]:
            fields = self._layout.to_fields(x[None] if x.flags.aligned else x[None].copy())
            return self._layout.to_vectors(self._apply(fields))[0]
        return super().__matmul__(x)

    def _adjoint(self) -> Self:
        return self

    _transpose = _adjoint
    _rmatvec = _matvec
    _rmatmat = _matmat


def _on_fields(preconditioner: Any, layout: Layout) -> Callable[[Array], Array]:
    """A user's matrix or operator, as a checked function of one field."""
    if isinstance(preconditioner, np.ndarray | list | tuple):
        preconditioner = as_finite(preconditioner, "preconditioner")
    n, shape = layout.n_observed, getattr(preconditioner, "shape", None)
    if shape is None:
        raise TypeError(
            f"preconditioner is {preconditioner!r}, but must be a name, a matrix, a LinearOperator "
            "or None. Wrap a function in scipy.sparse.linalg.LinearOperator."
        )
    if tuple(shape) != (n, n):
        raise ValueError(
            f"preconditioner has shape {shape}, but must be ({n}, {n}), like K. "
            "Pass an approximate inverse of K on the observed pixels."
        )
    operator = aslinearoperator(preconditioner)

    def apply(field: Array) -> Array:
        # One flat vector at a time, as in SciPy's solvers: many a `matvec` takes nothing else.
        product = operator.matvec(layout.to_vectors(field[None])[0])
        vector = as_finite(product, "preconditioner @ r", "Check the preconditioner.")
        return layout.to_fields(vector.reshape(1, n))[0]

    return apply


def solve_vectors(
    system: System,
    b: ArrayLike,
    preconditioner: Preconditioner,
    rtol: float,
    maxiter: int | None,
    x0: ArrayLike | None,
) -> tuple[Array, Solved]:
    """Check a user's arguments and solve. x is shaped like b."""
    chosen: str | Callable[[Array], Array] | None
    if preconditioner is None or isinstance(preconditioner, str):
        check_choice(preconditioner, "preconditioner", (*PRECONDITIONERS, None))
        chosen = preconditioner
    else:
        chosen = _on_fields(preconditioner, system.layout)
    rtol = as_number(rtol, "rtol", above=0, or_equal=True)
    limit = MOST_SOLVE_ITERATIONS if maxiter is None else as_count(maxiter, "maxiter", least=0)
    layout, n = system.layout, system.layout.n_observed
    right = as_finite(b, "b", "Pass the observed pixels alone, as y[observed].")
    if right.ndim not in (1, 2) or len(right) != n:
        raise ValueError(
            f"b has shape {right.shape}, but must be ({n},) or ({n}, columns): "
            "one row for each observed pixel, as y[observed] gives."
        )
    # Scaling by a power of two changes no bit, and keeps sums of squares in range.
    rows = right.reshape(n, -1).T
    largest = np.maximum(rows.max(axis=1), -rows.min(axis=1))
    scales = np.ldexp(1.0, np.clip(np.frexp(largest)[1], -1000, 1000))[:, None]
    start = None
    if x0 is not None:
        guess = as_finite(x0, "x0")
        if guess.shape != right.shape:
            raise ValueError(f"x0 has shape {guess.shape}, but must match b, {right.shape}.")
        start = layout.to_fields(guess.reshape(n, -1).T / scales)
    solved = system.solve(
        layout.to_fields(rows / scales),
        rtol,
        preconditioner=chosen,
        max_iterations=limit,
        start=start,
    )
    x = layout.to_vectors(solved.x)
    x *= scales
    return x.T.reshape(right.shape), solved
