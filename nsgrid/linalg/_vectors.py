"""Products and solves on vectors of observed pixels, where a `System` takes whole fields."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from nsgrid._util.checks import (
    Array,
    as_count,
    as_finite,
    as_number,
    as_real,
    check_choice,
)
from nsgrid.linalg._layout import Layout
from nsgrid.linalg._system import PRECONDITIONERS, Solved, System


class SymmetricOperator(LinearOperator):
    """A real symmetric map of fields, seen as one of vectors."""

    def __init__(self, layout: Layout, apply: Callable[[Array], Array]) -> None:
        super().__init__(np.dtype(np.float64), (layout.n_observed, layout.n_observed))
        self._layout = layout
        self._apply = apply

    def _matmat(self, x: NDArray[Any]) -> NDArray[Any]:
        if np.iscomplexobj(x):
            return self._matmat(x.real) + 1j * self._matmat(x.imag)
        fields = self._layout.to_fields(as_real(x, "x").T)
        return self._layout.to_vectors(self._apply(fields)).T

    def _matvec(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._matmat(x.reshape(-1, 1))[:, 0]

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


def solve_vectors(
    system: System,
    b: ArrayLike,
    preconditioner: str | None,
    rtol: float,
    maxiter: int | None,
    x0: ArrayLike | None,
) -> tuple[Array, Solved]:
    """Check a user's arguments and solve. x is shaped like b."""
    check_choice(preconditioner, "preconditioner", (*PRECONDITIONERS, None))
    rtol = as_number(rtol, "rtol", above=0, or_equal=True)
    limit = 10_000 if maxiter is None else as_count(maxiter, "maxiter", least=0)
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
        preconditioner=preconditioner,
        max_iterations=limit,
        start=start,
    )
    x = layout.to_vectors(solved.x)
    x *= scales
    return x.T.reshape(right.shape), solved
