"""An image, its covariates and its regions, cut into tiles."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nsgrid._data.geometry import (
    Embedding,
    Geometry,
    Pair,
    Spacing,
    as_spacing,
    as_torus,
    embedded_length,
)
from nsgrid._data.transforms import logarithm
from nsgrid._util.checks import Array, Mask
from nsgrid.distributed._cluster import Task
from nsgrid.io import Raster, Window

# A tile's torus is the embedding of a grid this many tiles wide. The tile's far edges are then
# more than a tile apart across the padding, and the same torus holds the tile with its halo.
_TILES_PER_TORUS = 2


@dataclass(frozen=True, eq=False)
class Tile:
    """The values in a window, as the model sees them."""

    window: Window
    y: Array
    covariates: dict[str, Array]
    #: As they are stored: NaN or negative where there is none.
    labels: Array | None
    #: `y` before any logarithm, and how many values the logarithms turned into gaps.
    stored: Array
    n_nonpositive: int

    @property
    def observed(self) -> Mask:
        return ~np.any([np.isnan(grid) for grid in (self.y, *self.covariates.values())], axis=0)

    def reject(self, bad: Mask, values: Array, name: str, rule: str) -> None:
        """Raise for the first pixel that is `bad`, by its place in the whole raster."""
        if bad.any():
            index = np.unravel_index(bad.argmax(), bad.shape)
            place = [int(i) + part.start for i, part in zip(index, self.window, strict=True)]
            raise ValueError(f"{name}{place} is {values[index]}, but {rule}")


@dataclass(frozen=True, eq=False)
class Tiling:
    y: Raster
    covariates: Mapping[str, Raster]
    regions: Raster | None
    side: int
    log: bool

    @classmethod
    def of(
        cls,
        y: Raster,
        covariates: Mapping[str, Raster],
        regions: Raster | None,
        side: int,
        log: bool = False,
    ) -> "Tiling":
        grids = {name: each.aligned(y, f"covariate {name!r}") for name, each in covariates.items()}
        return cls(y, grids, regions and regions.aligned(y, "regions"), side, log)

    @property
    def rasters(self) -> list[Raster]:
        return [self.y, *self.covariates.values(), *([self.regions] if self.regions else [])]

    @property
    def paths(self) -> list[Path]:
        return [each.header.path for each in self.rasters if each.header.path]

    @property
    def windows(self) -> list[Window]:
        rows, columns = (
            [slice(start, min(start + self.side, n)) for start in range(0, n, self.side)]
            for n in self.y.shape
        )
        return [(row, column) for row in rows for column in columns]

    def grid(self, spacing: Spacing | None, embedding: Embedding) -> Geometry:
        """Of a full tile. No torus is larger than the whole raster's."""
        shape = _at_most(self.y.shape, self.side)
        wide = _at_most(self.y.shape, _TILES_PER_TORUS * self.side)
        torus = as_torus(shape if np.ndim(embedding) else wide, embedding)
        return Geometry(
            shape, self.y.header.spacing if spacing is None else as_spacing(spacing), torus
        )

    def widened(self, window: Window, margin: int) -> Window:
        return widened(window, margin, self.y.shape)

    def touched_by(self, window: Window) -> list[int]:
        """The places in `windows` of the tiles that a window overlaps."""
        rows, columns = (range(p.start // self.side, -(-p.stop // self.side)) for p in window)
        across = -(-self.y.shape[1] // self.side)
        return [row * across + column for row in rows for column in columns]

    def task(self, function: Callable[..., Any], windows: list[Window], *arguments: Any) -> Task:
        """Calls `function(*arguments, *tiles)` on a worker."""
        reader = _Reader(function, arguments, windows, self)
        return Task(reader, *(each.piece(window) for window in windows for each in self.rasters))


def shape_of(window: Window) -> Pair:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def widened(window: Window, margin: int, shape: tuple[int, ...]) -> Window:
    rows, columns = (
        slice(max(part.start - margin, 0), min(part.stop + margin, n))
        for part, n in zip(window, shape, strict=True)
    )
    return rows, columns


def within(window: Window, outer: Window) -> Window:
    """The same pixels, counted from the corner of `outer`."""
    rows, columns = (
        slice(part.start - whole.start, part.stop - whole.start)
        for part, whole in zip(window, outer, strict=True)
    )
    return rows, columns


def grid_of(window: Window, full: Geometry) -> Geometry:
    """A window's grid, on the torus of a full tile unless it needs a larger one."""
    m1, m2 = (
        m if n <= min(m, _TILES_PER_TORUS * side) else max(m, embedded_length(n, 1.25))
        for n, m, side in zip(shape_of(window), full.torus, full.shape, strict=True)
    )
    return Geometry(shape_of(window), full.spacing, (m1, m2))


def _at_most(shape: Pair, side: int) -> Pair:
    return min(shape[0], side), min(shape[1], side)


class _Reader:
    """Turns pieces into tiles on a worker. It must not hold the rasters, which may be large."""

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        windows: list[Window],
        tiling: Tiling,
    ) -> None:
        self._function, self._arguments = function, arguments
        self._windows, self._covariates, self._log = windows, list(tiling.covariates), tiling.log
        self._views = [raster.view for raster in tiling.rasters]
        self.__name__ = function.__name__

    def __call__(self, *pieces: Any) -> Any:
        each = len(self._views)
        tiles = [
            self._read(window, pieces[i * each : (i + 1) * each])
            for i, window in enumerate(self._windows)
        ]
        return self._function(*self._arguments, *tiles)

    def _read(self, window: Window, pieces: tuple[Any, ...]) -> Tile:
        names = ["y", *(f"covariate {name!r}" for name in self._covariates)]
        grids = [
            view.load(piece, name)
            for view, piece, name in zip(self._views, pieces, [*names, "regions"], strict=False)
        ]
        labels = grids.pop() if len(grids) > len(names) else None
        stored, n_nonpositive = grids[0], 0
        if self._log:
            logs = [logarithm(grid) for grid in grids]
            grids, n_nonpositive = [grid for grid, _ in logs], sum(lost for _, lost in logs)
        covariates = dict(zip(self._covariates, grids[1:], strict=True))
        tile = Tile(window, grids[0], covariates, labels, stored, n_nonpositive)
        for grid, name in zip(grids, names, strict=True):
            tile.reject(np.isinf(grid), grid, name, "must be finite. Mark a gap with NaN.")
        return tile
