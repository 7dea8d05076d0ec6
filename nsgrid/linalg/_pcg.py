"""The solver with its diagnostics, for callers who handle a miss themselves."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from nsgrid._util.checks import Array
from nsgrid.linalg._covariance import Covariance, system_of
from nsgrid.linalg._vectors import Preconditioner, solve_vectors


@dataclass(frozen=True, eq=False)
class Solution:
    """What `pcg` found. For several columns, the three figures are those of the worst."""

    #: Shaped like b.
    x: Array
    iterations: int
    #: The true ‖b − Kx‖/‖b‖, from a product with the final x.
    residual: float
    converged: bool


def pcg(
    K: Covariance,
    b: ArrayLike,
    *,
    preconditioner: Preconditioner = "vecchia",
    rtol: float = 1e-6,
    maxiter: int | None = None,
    x0: ArrayLike | None = None,
) -> Solution:
    """Solve Kx = b by preconditioned conjugate gradients, until ‖b − Kx‖ ≤ rtol·‖b‖.

    Parameters
    ----------
    K : Covariance
    b : (n,) or (n, columns) array
        The observed pixels, in C order.
    preconditioner : "vecchia", "g1" to "g4", (n, n) matrix, LinearOperator, or None
        A matrix, dense or sparse, or an operator approximates K⁻¹, like SciPy's `M`. It must be
        symmetric and positive definite. None gives plain conjugate gradients.
    rtol : float
    maxiter : int or None
        By default 10,000.
    x0 : array like b, or None
        A first guess.

    Returns
    -------
    Solution
        With `x`, `iterations`, `residual` and `converged`. A miss raises nothing: read `converged`.

    References
    ----------
    Hestenes and Stiefel (1952), Methods of conjugate gradients for solving linear systems,
    J. Res. Natl. Bur. Stand. 49, 409–436.
    """
    if not isinstance(K, Covariance):
        raise TypeError(
            f"K is a {type(K).__name__}, but must be an nsgrid.Covariance. "
            "For other operators, use scipy.sparse.linalg.cg."
        )
    x, solved = solve_vectors(system_of(K), b, preconditioner, rtol, maxiter, x0)
    worst = int(solved.iterations.max(initial=0)), float(solved.residuals.max(initial=0))
    return Solution(x, *worst, solved.converged)
