"""A covariance between the layers of a stack."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._util.checks import Array, as_finite
from nsgrid.kernels._base import Kernel, add_terms, check_numbers, scaled
from nsgrid.kernels._nuggets import total_nugget, with_added_nugget, without_nugget

# As a share of the variances. It is far above the rounding of a product of matrices.
_MATRIX_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False, init=False)
class Coregional(Kernel):
    """A kernel for a stack: layers k and l have the covariance `matrix[k, l]` × `kernel`.

    A sum of these is the linear model of coregionalisation.

    Parameters
    ----------
    kernel : kernel of numbers
        The covariance in space, usually with a variance of 1.
    matrix : (layers, layers) array
        Symmetric and positive semi-definite, in the products of the layers' units.
    noise : (layers, layers) array, or one variance for each layer
        The covariance of the white noise at one pixel. By default there is none.

    References
    ----------
    Goulard and Voltz (1992), Linear coregionalization model: tools for estimation and choice of
    cross-variogram matrix, Mathematical Geology 24, 269–286.

    Examples
    --------
    >>> from nsgrid import Matern
    >>> Coregional(Matern(1, 5, 0.5), [[4, 1], [1, 1]], noise=[0.5, 0.1])(0, 0)
    array([[4.5, 1. ],
           [1. , 1.1]])
    """

    kernel: Kernel
    matrix: Array
    noise: Array

    def __init__(self, kernel: Kernel, matrix: ArrayLike, noise: ArrayLike | None = None) -> None:
        check_numbers(kernel, "kernel", "a Coregional")
        if is_coregional(kernel):
            raise TypeError("kernel is a Coregional, but must be a kernel for one layer.")
        between = _as_covariance(matrix, "matrix")
        white = np.zeros(len(between)) if noise is None else as_finite(noise, "noise")
        white = _as_covariance(np.diag(white) if white.ndim < 2 else white, "noise")
        if white.shape != between.shape:
            raise ValueError(
                f"noise is for {len(white)} layers, but matrix is for {len(between)}. "
                "Give each layer a row and a column in both."
            )
        for name, value in (("kernel", kernel), ("matrix", between), ("noise", white)):
            object.__setattr__(self, name, value)

    def covariance(self, dy: Array, dx: Array) -> ArrayLike:
        raise TypeError(
            "A Coregional is a kernel for a stack, but here one layer's is needed. Pass its "
            ".kernel, or a shape (layers, rows, columns)."
        )

    def __call__(self, dy: ArrayLike, dx: ArrayLike, **options: Any) -> Array:
        """The covariances `[..., k, l]`, with the noise. The arguments are those of any kernel."""
        same = np.equal(dy, 0) & np.equal(dx, 0)
        values = self.kernel(dy, dx, **options)
        return np.multiply.outer(values, self.matrix) + np.multiply.outer(same, self.noise)


def _as_covariance(matrix: ArrayLike, name: str) -> Array:
    array = as_finite(matrix, name)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, but must be (layers, layers).")
    unit = in_own_units(array)[0]
    if np.abs(unit - unit.T).max() > _MATRIX_TOLERANCE:
        raise ValueError(f"{name} is not symmetric, but a covariance is. Check its entries.")
    if (least := np.linalg.eigvalsh(unit)[0]) < -_MATRIX_TOLERANCE:
        raise ValueError(
            f"{name}, scaled to correlations, has the eigenvalue {least:.3g}, but must be positive "
            "semi-definite. Check for a negative variance, or correlations that contradict."
        )
    array = (array + array.T) / 2
    array.flags.writeable = False
    return array


def in_own_units(matrix: Array) -> tuple[Array, Array]:
    """The correlations, and the standard deviations, with 1 in place of any that is 0."""
    scales = np.sqrt(np.abs(np.diag(matrix)))
    scales[scales == 0] = 1
    return matrix / scales / scales[:, None], scales


def matrix_root(matrix: Array) -> Array:
    """R with R R' = `matrix`, which may be singular, and may have layers in very unlike units."""
    correlations, scales = in_own_units(matrix)
    values, vectors = np.linalg.eigh(correlations)
    return scales[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def is_coregional(kernel: Kernel) -> bool:
    return any(isinstance(term, Coregional) for term in kernel.terms)


def coregional_terms(kernel: Kernel | None) -> list[Coregional]:
    return [term for term in (kernel.terms if kernel else ()) if isinstance(term, Coregional)]


def structures_of(kernel: Kernel | None) -> list[tuple[Kernel, Array]]:
    """Each term's kernel, without a nugget, and its matrix."""
    return [(without_nugget(term.kernel), term.matrix) for term in coregional_terms(kernel)]


def noise_of(kernel: Kernel | None, n_layers: int) -> Array:
    """All the white noise in a sum of `Coregional` kernels."""
    parts = (t.noise + total_nugget(t.kernel) * t.matrix for t in coregional_terms(kernel))
    return sum(parts, np.zeros((n_layers, n_layers)))


def marginal(kernel: Kernel, layer: int) -> Kernel:
    """One layer's own kernel, from a sum of `Coregional` ones."""
    own = [scaled(term, matrix[layer, layer]) for term, matrix in structures_of(kernel)]
    noise = noise_of(kernel, len(coregional_terms(kernel)[0].matrix))[layer, layer]
    return with_added_nugget(add_terms([term for each in own for term in each.terms]), noise)


def check_coregional(kernel: Kernel, name: str, n_layers: int) -> None:
    for term in kernel.terms:
        if not isinstance(term, Coregional):
            raise ValueError(
                f"{name} has a {type(term).__name__}, which is a kernel for one layer, so shape "
                "must be a pair (rows, columns). For a stack, pass Coregional(kernel, matrix)."
            )
        if len(term.matrix) != n_layers:
            raise ValueError(
                f"{name} has a matrix for {len(term.matrix)} layers, but the stack has {n_layers}."
            )
