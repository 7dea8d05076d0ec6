"""Samples by a square root of the covariance, for kernels that no small torus embeds.

With U the Vecchia factor, z = U⁻ᵀ (U'KU)^½ e has covariance K. U'KU is close to the identity, so
a few Lanczos steps give its root, however long the kernel's range is. See Chow and Saad (2014),
SIAM J. Sci. Comput. 36, A588–A608.
"""

import numpy as np
import scipy.linalg

from nsgrid._data.geometry import Geometry
from nsgrid._native import core
from nsgrid._util.checks import Array
from nsgrid._util.memory import check_memory
from nsgrid.kernels import Kernel, lags_on, scaled, with_added_nugget
from nsgrid.linalg._layout import Layout
from nsgrid.linalg._system import System, to_panels

# Each step keeps a grid. Beyond the first number a large torus is tried instead, and beyond the
# second the kernel is refused.
_FEW_STEPS, _MOST_STEPS = 80, 500
# Memory is checked for this many steps ahead. Most roots need no more, so until then convergence is
# tested at every step.
_STEPS_AT_ONCE = 16
# A product's rounding error, as a share of the variance, for each pixel of the grid.
_ROUNDING = 2e-15


class Root:
    """Draws a stationary kernel on a grid, each wave to within `tolerance` of its own size."""

    def __init__(self, grid: Geometry, kernel: Kernel, tolerance: float, threads: int) -> None:
        self._kernel = kernel
        self._tolerance = tolerance
        origin = np.zeros(1, np.intp)
        self._variance = float(lags_on(kernel, grid, (1, 1)).at(origin, origin)[0, 0])
        # White noise at the level of rounding keeps a very smooth kernel positive definite.
        unit = scaled(kernel, 1 / self._variance)
        unit = with_added_nugget(unit, _ROUNDING * max(grid.size, 1000))
        layout = Layout(grid, np.ones(grid.shape, bool), threads=threads)
        self._system = System(layout, (unit,))

    def is_quick(self) -> bool:
        return self._apply_root(self._start(1, np.random.default_rng(0)), _FEW_STEPS) is not None

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Up to `core.LANES` grids."""
        fields = self._apply_root(self._start(count, rng), _MOST_STEPS)
        if fields is None:
            raise self._refusal("its covariance is too near singular")
        return np.sqrt(self._variance) * fields.reshape(count, *self._system.layout.grid.shape)

    def _start(self, count: int, rng: np.random.Generator) -> Array:
        """Fields U⁻ᵀe."""
        layout = self._system.layout
        panels = to_panels(rng.standard_normal((count, layout.grid.size)))
        self._system.factor.colour(panels, layout.threads)
        return np.ascontiguousarray(panels[0].T[:count])

    def _apply_root(self, fields: Array, most_steps: int) -> Array | None:
        """(KM)^½ times each field, by Lanczos in the inner product of M = UU', or None."""
        system, count = self._system, len(fields)
        basis: list[Array] = []
        tridiagonal = np.zeros((count, most_steps, most_steps))
        mix = np.zeros((count, 0))
        for step in range(most_steps):
            if step % _STEPS_AT_ONCE == _STEPS_AT_ONCE - 1:
                check_memory(
                    _STEPS_AT_ONCE * fields.nbytes,
                    f"Sampling {self._kernel}",
                    "Shorten its range, or use QuasiMatern.",
                )
            duals = system.precondition(fields)
            norms = np.sqrt(np.maximum(np.einsum("in,in->i", fields, duals), 1e-300))
            fields /= norms[:, None]
            duals /= norms[:, None]
            basis.append(fields)
            fields = system.multiply(duals)
            if step:
                tridiagonal[:, step, step - 1] = norms
                fields -= norms[:, None] * basis[-2]
            else:
                lengths = norms
            tridiagonal[:, step, step] = np.einsum("in,in->i", fields, duals)
            fields -= tridiagonal[:, step, step, None] * basis[-1]

            if step > _STEPS_AT_ONCE and step % core.LANES:
                continue
            last, mix = mix, self._root_column(tridiagonal[:, : step + 1, : step + 1])
            change = mix - np.pad(last, ((0, 0), (0, mix.shape[1] - last.shape[1])))
            if np.linalg.norm(change, axis=1).max() <= self._tolerance:
                out = np.zeros_like(fields)
                for shares, vectors in zip(mix.T, basis, strict=True):
                    out += (lengths * shares)[:, None] * vectors
                return out
        return None

    def _root_column(self, tridiagonals: Array) -> Array:
        """The first column of each matrix's square root."""
        columns = []
        for matrix in tridiagonals:
            if not np.isfinite(matrix).all():
                raise self._refusal("its covariance is not positive definite")
            values, vectors = scipy.linalg.eigh_tridiagonal(np.diag(matrix), np.diag(matrix, -1))
            if values[0] < -1e-9 * values[-1]:
                raise self._refusal("its covariance is not positive definite")
            columns.append((vectors * (np.sqrt(np.abs(values)) * vectors[0])).sum(axis=1))
        return np.array(columns)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"{self._kernel} cannot be sampled exactly on this grid: {reason}. Shorten its range, "
            "add a nugget or use QuasiMatern; if it is your own function, check that it is a valid "
            "covariance."
        )
