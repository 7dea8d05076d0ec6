"""What the scikit-learn and Verde estimators share: points onto a grid, and predictions back."""

import warnings
from typing import Literal

import numpy as np

from nsgrid._data.geometry import Embedding, Spacing
from nsgrid._fit import fit
from nsgrid._result import Fit, parts_of
from nsgrid._util.checks import Array, Seed, check_choice, reject
from nsgrid._util.memory import BYTES_PER_PIXEL, check_memory
from nsgrid.estimation import FREE
from nsgrid.interop._nodes import ON_NODE, Nodes, extent
from nsgrid.kernels import Kernel, total_nugget


class PointModel:
    """The settings and the work of both estimators. Points are rows of (y, x)."""

    def __init__(
        self,
        *,
        spacing: Spacing | None = None,
        regions: Literal["auto"] | None = None,
        shared: Kernel | Literal["auto"] | None = FREE,
        local: Kernel = FREE,
        mean: Literal["regional", "global", "zero"] = "regional",
        embedding: Embedding = 1.25,
        rng: Seed = 0,
        threads: int | None = None,
    ) -> None:
        self.spacing = spacing
        self.regions = regions
        self.shared = shared
        self.local = local
        self.mean = mean
        self.embedding = embedding
        self.rng = rng
        self.threads = threads

    def _fit_points(self, points: Array, values: Array) -> None:
        check_choice(self.regions, "regions", (None, "auto"))
        reject(np.isinf(values), values, "data", "must be finite. Mark a missing value with NaN.")
        if not len(points):
            raise ValueError("There are no points, but a fit needs some.")
        nodes = Nodes.through(points) if self.spacing is None else Nodes.every(self.spacing, points)
        if nodes is None:
            raise ValueError(
                "The points do not lie on a regular grid. Pass spacing=, the size of a cell, to "
                "move each to the nearest node of one."
            )
        pixels = nodes.nearest(points)
        shape = _affordable(pixels, "The points", "Pass a larger spacing.")
        known = ~np.isnan(values)
        cells = np.ravel_multi_index(tuple(pixels[known].astype(np.intp).T), shape)
        counts = np.bincount(cells, minlength=shape[0] * shape[1])
        image = np.bincount(cells, values[known], len(counts)) / np.where(counts, counts, np.nan)

        self.fit_ = fit(
            image.reshape(shape),
            regions=self.regions,
            shared=self.shared,
            local=self.local,
            mean=self.mean,
            spacing=nodes.spacing,
            embedding=self.embedding,
            rng=self.rng,
            threads=self.threads,
        )
        self.origin_, self.spacing_ = nodes.origin, nodes.spacing
        self.snap_distances_ = np.hypot(*nodes.offsets(points).T)
        self.n_merged_ = int(counts[counts > 1].sum())
        self._snaps = self.spacing is not None
        self._surfaces = _Surfaces(self.fit_)

    def _predict_points(self, points: Array) -> Array:
        """The rows (mean, std)."""
        nodes, shape = Nodes(self.origin_, self.spacing_), parts_of(self.fit_).problem.y.shape
        offsets = nodes.offsets(points)
        if not self._snaps and (np.abs(offsets) > ON_NODE * np.array(nodes.spacing)).any():
            warnings.warn(
                f"Points lie up to {np.hypot(*offsets.T).max():.3g} from the nodes of the fitted "
                "grid, and are predicted at the nearest. Pass spacing= to choose the grid.",
                stacklevel=3,
            )
        pixels = nodes.nearest(points)
        inside = ((pixels >= 0) & (pixels < shape)).all(axis=1)
        out = np.empty((2, len(points)))
        if inside.any():
            out[:, inside] = self._surfaces.at(pixels[inside])
        # A quasi-Matérn changes with the grid, so each point's own place must choose the grid.
        outside = np.flatnonzero(~inside)
        margins = _margins(self.fit_, pixels[outside])
        for margin in np.unique(margins, axis=0)[::-1]:
            corner = shape + 2 * margin[None] - 1
            _affordable(corner, "The points and the data", "Drop distant points.")
            chosen = outside[(margins == margin).all(axis=1)]
            surfaces = _Surfaces(_widened(self.fit_, margin.astype(int)))
            out[:, chosen] = surfaces.at(pixels[chosen] + margin)
        return out


class _Surfaces:
    """The mean and std of a new measurement at each pixel, computed on first use."""

    def __init__(self, fitted: Fit) -> None:
        self._fit = fitted
        self._grids: Array | None = None

    def at(self, pixels: Array) -> Array:
        if self._grids is None:
            mean, std = self._fit.predict(noise=False)
            nuggets = np.array([total_nugget(k) for k in self._fit.local] or [0.0])
            nuggets += total_nugget(self._fit.shared) if self._fit.shared else 0
            self._grids = np.array([mean, np.sqrt(std**2 + nuggets[self._fit.regions])])
        rows, columns = pixels.astype(np.intp).T
        return self._grids[:, rows, columns]


def _affordable(pixels: Array, what: str, remedy: str) -> tuple[int, int]:
    rows, columns = extent(np.minimum(pixels, 2.0**62))
    check_memory(
        BYTES_PER_PIXEL["points"] * rows * columns,
        f"{what} span {rows:,}×{columns:,} cells. That",
        remedy,
    )
    return rows, columns


def _margins(fitted: Fit, pixels: Array) -> Array:
    """For each pixel, the rows and the columns to add on both sides so that the grid holds it.

    There are few sizes, so that many pixels share a grid: half the fit's own padding, and then a
    quarter of the grid, doubled as often as it takes.
    """
    grid = parts_of(fitted).problem.layout.grid
    shape = np.array(grid.shape)
    beyond = np.clip(np.maximum(-pixels, pixels - shape + 1), 0, 2.0**60)
    padding, quarter = (grid.torus - shape) // 2, -(-shape // 4)
    doublings = np.ceil(np.log2(np.maximum(beyond / quarter, 1)))
    return np.where(beyond <= padding, padding, quarter * 2**doublings)


def _widened(fitted: Fit, margin: Array) -> Fit:
    """The same data and kernels on a larger grid, with the regions carried outwards."""
    problem = parts_of(fitted).problem
    grid = problem.layout.grid
    margins = np.transpose([margin, margin]).astype(int)
    # The fit's own embedding serves unless the far edge would wrap round.
    m1, m2 = (
        m if 2 * extra <= m - n else m + 2 * int(extra)
        for extra, n, m in zip(margin, grid.shape, grid.torus, strict=True)
    )
    return fit(
        np.pad(problem.y, margins, constant_values=np.nan),
        regions=np.pad(fitted.regions, margins, "edge") if fitted.local else None,
        shared=fitted.shared,
        local=fitted.local,
        mean=problem.regression.mean,  # type: ignore[arg-type]
        spacing=grid.spacing,
        embedding=(m1, m2),
        threads=problem.layout.threads,
    )
