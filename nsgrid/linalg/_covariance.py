"""The public operator, which checks its arguments."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from nsgrid._data.geometry import Embedding, Geometry, Pair, Spacing
from nsgrid._data.periodic import Periodic, as_wraps
from nsgrid._native.room import check_room
from nsgrid._util.checks import (
    Array,
    Seed,
    as_count,
    as_generator,
    check_choice,
    count_threads,
    reject,
)
from nsgrid._util.memory import BYTES_PER_EMBEDDED_PIXEL, BYTES_PER_PIXEL, check_memory
from nsgrid.kernels import (
    Kernel,
    Matern,
    check_coregional,
    check_numbers,
    lags_on,
    noise_of,
    structures_of,
)
from nsgrid.linalg._circulant import embedding_of
from nsgrid.linalg._joint import make_sampler, make_system
from nsgrid.linalg._layout import Layout, as_observed, as_regions, as_weights
from nsgrid.linalg._logdet import log_determinant
from nsgrid.linalg._stack_layout import (
    StackLayout,
    as_observed_stack,
    check_layer_count,
    plane_of,
    shape_of,
)
from nsgrid.linalg._system import PRECONDITIONERS, System
from nsgrid.linalg._vectors import Preconditioner, SymmetricOperator, solve_vectors

_WHITE = Matern(0, 1, 0.5, 1)


class Covariance(SymmetricOperator):
    """K = K₀ + Σₖ Wₖ Kₖ Wₖ on the observed pixels, as a SciPy `LinearOperator`.

    A vector lists the observed pixels in C order, as `y[observed]` does.

    Parameters
    ----------
    shape : (rows, columns), or (layers, rows, columns) for a stack
        A stack's kernels are `Coregional`, and its `observed` may have a grid for each layer.
    shared : kernel or None
        K₀, the covariance of the process that covers the whole grid.
    local : sequence of kernels
        Kₖ, one for each region or weight.
    regions : (rows, columns) integers
        A pixel with label k takes `local[k]`.
    weights : (q, rows, columns) array
        Any real weights, in place of `regions`.
    observed : (rows, columns) booleans
        False in the gaps. By default there are none.
    spacing : float or (dy, dx)
        The size of a pixel, in the units of the ranges. Signs matter to angles.
    embedding : float or (int, int)
        The torus on which a `QuasiMatern` is periodic, as a multiple of the grid or a shape.
    periodic : "x", "y", "xy" or False
        The axes that wrap around. Along them, each kernel is the sum of its images a period apart.
    threads : int or None
        By default `OMP_NUM_THREADS`, or every core. It changes no result.

    Examples
    --------
    >>> from nsgrid import QuasiMatern
    >>> K = Covariance((12, 20), shared=QuasiMatern(2, 3, 0.8, 0.1))
    >>> y = K.sample(rng=0).ravel()
    >>> bool(np.allclose(K @ K.solve(y, rtol=1e-10), y))
    True
    """

    def __init__(
        self,
        shape: Pair | tuple[int, int, int],
        *,
        shared: Kernel | None = None,
        local: Sequence[Kernel] = (),
        regions: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        observed: ArrayLike | None = None,
        spacing: Spacing = 1,
        embedding: Embedding = 1.25,
        periodic: Periodic = False,
        threads: int | None = None,
    ) -> None:
        layers = as_count(shape[0], "shape[0]") if np.shape(shape) == (3,) else 0
        check_layer_count(layers, "Take fewer.")
        grid = Geometry.of(shape[1:] if layers else shape, spacing, embedding, as_wraps(periodic))
        if not isinstance(local, Iterable):
            raise TypeError(f"local is {local!r}, but must be a list of kernels, one a region.")
        if shared is not None:
            check_numbers(shared, "shared", "a Covariance")
        local = [
            check_numbers(kernel, f"local[{k}]", "a Covariance") for k, kernel in enumerate(local)
        ]
        if shared is None and not local:
            raise ValueError("The covariance has no kernel. Pass shared=, local= or both.")
        check_room(
            BYTES_PER_PIXEL["operator"] * grid.size * max(layers, 1)
            + BYTES_PER_EMBEDDED_PIXEL * grid.torus[0] * grid.torus[1],
            f"A covariance on a {grid.shape[0]}×{grid.shape[1]} grid",
            "Crop or coarsen the grid, or use a smaller embedding.",
        )
        for k, kernel in enumerate((shared, *local) if layers else ()):
            if kernel is not None:
                check_coregional(kernel, f"local[{k - 1}]" if k else "shared", layers)
        layout = (StackLayout if layers else Layout)(
            grid,
            as_observed_stack(observed, layers, grid.shape)
            if layers
            else as_observed(observed, grid.shape),
            **_check_placement(regions, weights, len(local), grid.shape),
            n_local=len(local),
            threads=count_threads(threads),
        )
        self._adopt(make_system(layout, (shared, *local)))
        self._system.product  # noqa: B018 (a bad covariance function should fail here, not later)

    def _adopt(self, system: System) -> None:
        super().__init__(system.layout, system.multiply)
        self._system = system

    @property
    def embedding_shape(self) -> Pair:
        """The torus that holds the grid. Products use a smaller one where that is as exact."""
        return embedding_of(self._system.model, plane_of(self._layout).grid)

    def solve(
        self, b: ArrayLike, *, rtol: float = 1e-6, preconditioner: Preconditioner = "vecchia"
    ) -> Array:
        """x with ‖b − Kx‖ ≤ rtol·‖b‖, for a vector b or for each column of a matrix.

        `preconditioner` is a name, a matrix, a `LinearOperator` or None, as in `pcg`.

        Raises
        ------
        ConvergenceError
            If any column misses the tolerance. `pcg` returns its last x instead.
        """
        x, solved = solve_vectors(self._system, b, preconditioner, rtol, None, None)
        solved.checked()
        return x

    def preconditioner(self, name: str = "vecchia") -> LinearOperator:
        """An approximate inverse for SciPy's `M=`: "vecchia", or the paper's "g1" to "g4"."""
        check_choice(name, "preconditioner", PRECONDITIONERS)
        self._system.preconditioner(name)
        apply = functools.partial(self._system.precondition, name=name)
        return SymmetricOperator(self._layout, apply)

    def sample(self, size: int | None = None, *, rng: Seed = None) -> Array:
        """Exact draws with mean zero: one whole grid, gaps included, or a stack of `size`."""
        count = 1 if size is None else as_count(size, "size", least=0)
        grid = self._layout.grid
        check_memory(8 * count * grid.size, f"Drawing {count:,} grids", "Draw fewer at a time.")
        out = np.empty((count, *grid.shape))
        sampler = make_sampler(self._layout, self._system.model)
        for i, field in enumerate(sampler.draw(count, as_generator(rng))):
            out[i] = field
        out = out.reshape(count, *shape_of(self._layout))
        return out[0] if size is None else out

    def logdet(self, *, rng: Seed = 0, return_error: bool = False) -> Any:
        """An unbiased estimate of log det K; with `return_error`, also its standard error.

        Probes are added until the standard error is 0.3, or until there are at least 8 and they
        have cost a second or two. The method is the stochastic Lanczos quadrature of Ubaru, Chen
        and Saad (2017).
        """
        result = log_determinant(self._system, as_generator(rng))
        return (result.value, result.error) if return_error else result.value

    def to_dense(self) -> Array:
        """K as an array, for small grids."""
        layout, n = self._layout, self._layout.n_observed
        check_memory(8 * n * n, f"A dense {n:,}×{n:,} matrix", "Use K @ x and K.solve(b) instead.")
        out = np.zeros((n, n))
        plane = plane_of(layout)
        rows, columns = plane.grid.shape
        layers, pixels = np.divmod(layout.pixels, plane.grid.size)
        places = pixels + pixels // columns * (columns - 1)
        for process, model in enumerate(self._system.model):
            terms = [(model, np.ones((1, 1)))] if model else []
            if isinstance(layout, StackLayout):
                terms = [*structures_of(model), (_WHITE, noise_of(model, layout.n_layers))]
            weight = layout.weight(process)[layout.observed]
            for kernel, matrix in terms:
                lags = lags_on(kernel, plane.grid, plane.grid.shape)
                half = lags.window((rows - 1, columns - 1))[0].ravel()[columns - 1 :]
                for i in np.flatnonzero(weight):
                    between = weight[i] * weight * matrix[layers[i], layers]
                    out[i] += between * half[np.abs(places - places[i])]
        return out


def covariance_of(system: System) -> Covariance:
    """The public operator around a system whose arguments are already checked."""
    covariance = Covariance.__new__(Covariance)
    covariance._adopt(system)
    return covariance


def system_of(covariance: Covariance) -> System:
    return covariance._system


def _check_placement(
    regions: ArrayLike | None, weights: ArrayLike | None, n_local: int, shape: Pair
) -> dict[str, Any]:
    if regions is not None and weights is not None:
        raise ValueError("Both regions and weights are given, but they are alternatives. Pass one.")
    if weights is not None:
        array = as_weights(weights, shape)
        if len(array) != n_local:
            raise ValueError(
                f"weights has {len(array)} grids and local has {n_local} kernels, "
                "but each grid needs its own kernel."
            )
        return {"weights": array}
    if regions is not None:
        labels = as_regions(regions, shape)
        if not n_local and not labels.any():
            return {}
        rule = f"local has {n_local} kernels. Label k uses local[k]: add kernels, or renumber."
        reject(labels >= n_local, labels, "regions", rule)
        return {"regions": labels}
    if n_local:
        raise ValueError("local kernels need a place. Pass regions= or weights= with them.")
    return {}
