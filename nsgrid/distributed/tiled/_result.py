"""`TiledFit`."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from nsgrid._result import ChiSquareTest, Fit, parts_of
from nsgrid._summary import Summary, summarise
from nsgrid._util.checks import Array, as_count
from nsgrid._util.memory import BYTES_PER_PIXEL, check_memory
from nsgrid._util.progress import Progress, reporting
from nsgrid.distributed._cluster import Client, check_workers_memory, connected
from nsgrid.distributed.tiled._fill import Filler, default_halo, filled_tiles
from nsgrid.distributed.tiled._objective import Plan
from nsgrid.distributed.tiled._saving import write_tiled
from nsgrid.distributed.tiled._tiles import Tiling, shape_of
from nsgrid.estimation import Estimate, Parameter, Problem
from nsgrid.io import Sink, as_dtype, sinks
from nsgrid.kernels import Kernel
from nsgrid.prediction import GivenBounds, as_bounds


class TiledFit:
    """A model fitted in tiles, as `fit_tiled` returns it. It reads its rasters when it needs them.

    What it has in common with `nsgrid.Fit` means the same, for the tiles' summed likelihood.
    """

    def __init__(
        self, tiling: Tiling, plan: Plan, problem: Problem, estimate: Estimate, threads: int | None
    ) -> None:
        self._tiling = tiling
        self._plan = plan
        self._estimate = estimate
        self._threads = threads
        self._without_pixels = Fit(problem, estimate)

    def __repr__(self) -> str:
        rows, columns = self._tiling.y.shape
        return (
            f"<nsgrid.distributed.TiledFit of {rows}×{columns} pixels in "
            f"{len(self._tiling.windows)} tiles: {max(len(self.local), 1)} region(s), "
            f"log-likelihood {self.log_likelihood:.1f}, converged={self.converged}>"
        )

    @property
    def shared(self) -> Kernel | None:
        """The shared kernel, all numbers."""
        return self._without_pixels.shared

    @property
    def local(self) -> list[Kernel]:
        """The kernel of each region, all numbers."""
        return self._without_pixels.local

    @property
    def parameters(self) -> dict[str, Parameter]:
        """What was estimated, by name."""
        return self._without_pixels.parameters

    @property
    def converged(self) -> bool:
        """Whether the search for the maximum finished."""
        return self._without_pixels.converged

    @property
    def log_likelihood(self) -> float:
        """Comparable only between fits of the same raster in the same tiles, as `bic` is."""
        return self._without_pixels.log_likelihood

    @property
    def log_likelihood_error(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`."""
        return self._without_pixels.log_likelihood_error

    @property
    def bic(self) -> float:
        """−2 log L + log(pixels) × the number of estimates."""
        return self._without_pixels.bic

    @property
    def n_observed(self) -> int:
        """The pixels that the fit used."""
        return parts_of(self._without_pixels).problem.layout.n_observed

    def compare(self, name_a: str, name_b: str) -> ChiSquareTest:
        """The Wald test that two `parameters` are equal."""
        for name in (name_a, name_b):
            if str(name).startswith("region["):
                raise ValueError(
                    f"{name!r} is derived from the whole image, which a tiled fit does not hold. "
                    "Compare two of its parameters, or fit a part of the image with nsgrid.fit."
                )
        return self._without_pixels.compare(name_a, name_b)

    def summary(self) -> Summary:
        """The estimates as a table, to print or to show in a notebook."""
        rows, columns = self._tiling.y.shape
        return summarise(parts_of(self._without_pixels), (rows, columns))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file, for `nsgrid.load`. The file appears whole or not at all.

        A raster that was given as a file is only named, so keep it: `predict` and `fill` read it
        again. The values of any other raster go into the file.
        """
        write_tiled(self._tiling, self._plan, parts_of(self._without_pixels), path)

    def predict(
        self,
        *,
        noise: bool = True,
        where: Any = None,
        bounds: GivenBounds = None,
        halo: int | None = None,
        client: Client = None,
        progress: Progress = None,
    ) -> tuple[Array, Array]:
        """Grids (mean, std) in memory. The arguments are those of `fill`."""
        rows, columns = self._tiling.y.shape
        check_memory(
            16 * rows * columns,
            f"Holding the mean and std of a {rows}×{columns} grid",
            "Write them to files with `fill`.",
        )
        mean, std = np.empty((rows, columns)), np.empty((rows, columns))
        filler, tiling = self._filler(noise, where, bounds), self._tiling.only_where(where)
        self._fill(tiling, filler, mean.__setitem__, std.__setitem__, halo, client, progress)
        frame = self._tiling.y.frame
        return frame.label(mean), frame.label(std, "differences", "std")

    def fill(
        self,
        path: str | os.PathLike[str],
        *,
        noise: bool = True,
        where: Any = None,
        bounds: GivenBounds = None,
        halo: int | None = None,
        dtype: DTypeLike | None = None,
        client: Client = None,
        progress: Progress = None,
    ) -> tuple[Path, Path]:
        """Krige each tile from itself and a halo, and write it as soon as it is done.

        The std takes the mean's coefficients as known.

        Parameters
        ----------
        path : str or path
            For the mean. It ends in .tif, .nc, .zarr or .npy, and the std goes beside it, with
            "_std" before the suffix. Both appear or neither does, and they never replace an input.
        noise : bool
            As in `Fit.predict`.
        where : a raster as in `fit_tiled`, or "holes"
            As in `nsgrid.fill`. A tile with no gap that matters is only copied.
        bounds : (low, high)
            As in `nsgrid.fill`.
        halo : int
            In pixels. By default the distance at which the correlation falls to about 1%, but at
            least 32 and at most half a tile.
        dtype : str or NumPy type
            As in `nsgrid.io.write`.
        client, progress
            As in `fit_tiled`.

        Returns
        -------
        The paths of the mean and the std.
        """
        filler, tiling = self._filler(noise, where, bounds), self._tiling.only_where(where)
        y, stored = tiling.y, as_dtype(dtype)
        outputs = sinks(Path(path), y.header, tiling.side, tiling.paths, stored, y.frame.attrs)
        with outputs as (paths, (mean, std)):
            self._fill(tiling, filler, mean, std, halo, client, progress)
        return paths

    def _filler(self, noise: bool, where: Any, bounds: GivenBounds) -> Filler:
        tiling, estimate = self._tiling, self._estimate
        knee = None if not tiling.log else tiling.knees[0] if tiling.knees else 0.0
        holes = isinstance(where, str) and where == "holes"
        return Filler(
            self._plan, estimate.model, estimate.coefficients, noise, knee, holes, as_bounds(bounds)
        )

    def _fill(
        self,
        tiling: Tiling,
        filler: Filler,
        mean: Sink,
        std: Sink,
        halo: int | None,
        client: Client,
        progress: Progress,
    ) -> None:
        if halo is None:
            halo = default_halo(filler.model, self._plan.grid.spacing, tiling.side)
        halo, windows = as_count(halo, "halo", least=0), tiling.windows
        with connected(client, len(windows)) as (client, share), reporting(progress) as report:
            largest = max(math.prod(shape_of(tiling.with_halo(window, halo))) for window in windows)
            needed = BYTES_PER_PIXEL["predict" if filler.noise else "denoise"] * largest
            check_workers_memory(client, needed, "Use smaller tiles, or a smaller halo.")
            plan = dataclasses.replace(self._plan, threads=self._threads or share)
            filler = dataclasses.replace(filler, plan=plan)
            for done, (window, grids) in enumerate(filled_tiles(client, tiling, filler, halo), 1):
                mean(window, grids[0])
                std(window, grids[1])
                report("Filling the tiles", done / len(windows))
