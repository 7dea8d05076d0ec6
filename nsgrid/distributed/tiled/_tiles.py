"""An image, its covariates and its regions, cut into tiles."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nsgrid._data.geometry import (
    NO_WRAPS,
    Embedding,
    Geometry,
    Pair,
    Spacing,
    Wraps,
    as_spacing,
    as_torus,
    embedded_length,
)
from nsgrid._data.periodic import Periodic, as_wraps, wraps_of_grid
from nsgrid._data.transforms import logarithm
from nsgrid._data.where import MASK_RULE, breaks_mask_rule
from nsgrid._util.checks import Array, Mask
from nsgrid.distributed._cluster import Task
from nsgrid.io import Raster, Window, open_raster
from nsgrid.prediction import wild_pixels

# A tile's torus is the embedding of a grid this many tiles wide. The tile's far edges are then
# more than a tile apart across the padding, and the same torus holds the tile with its halo.
_TILES_PER_TORUS = 2
#: In a smaller tile, nearly every pixel would lack some of its nearest neighbours.
SMALLEST_TILE = 8


@dataclass(frozen=True, eq=False)
class Tile:
    """The values in a window, as the model sees them."""

    window: Window
    y: Array
    covariates: dict[str, Array]
    #: As they are stored: NaN or negative where there is none.
    labels: Array | None
    #: `y` as it was measured, and how many values the logarithms turned into gaps.
    stored: Array
    n_nonpositive: int
    #: The wild pixels that were made gaps in `y`.
    n_wild: int = 0
    #: The mask of the pixels that matter, as it is stored.
    where: Array | None = None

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
    wraps: Wraps = NO_WRAPS
    #: Whether the model only serves to fill. Wild pixels are then set aside, a constant raster is
    #: no error, and `knees`, for y and each covariate, keep the zeros under `log`.
    to_fill: bool = False
    knees: tuple[float, ...] = ()
    where: Raster | None = None

    @classmethod
    def of(
        cls,
        y: Raster,
        covariates: Mapping[str, Raster],
        regions: Raster | None,
        side: int,
        log: bool = False,
        periodic: Periodic = None,
    ) -> "Tiling":
        grids = {name: each.aligned(y, f"covariate {name!r}") for name, each in covariates.items()}
        wraps = as_wraps(periodic, wraps_of_grid(y.header))
        return cls(y, grids, regions and regions.aligned(y, "regions"), side, log, wraps)

    def only_where(self, where: Any) -> "Tiling":
        """With a mask from any source of a raster. "holes" and None need none."""
        if where is None or (isinstance(where, str) and where == "holes"):
            return self
        return replace(self, where=open_raster(where, "where").aligned(self.y, "where"))

    @property
    def rasters(self) -> list[Raster]:
        return [self.y, *self.covariates.values(), *filter(None, (self.regions, self.where))]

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

    def with_halo(self, window: Window, halo: int) -> Window:
        """Along an axis that wraps, the halo goes on past the raster's ends."""
        rows, columns = (
            slice(part.start - min(halo, n // 2), part.stop + min(halo, n // 2))
            if wraps
            else inside
            for part, inside, n, wraps in zip(
                window, self.widened(window, halo), self.y.shape, self.wraps, strict=True
            )
        )
        return rows, columns

    def touched_by(self, window: Window) -> list[int]:
        """The places in `windows` of the tiles that a window overlaps."""
        rows, columns = (range(p.start // self.side, -(-p.stop // self.side)) for p in window)
        across = -(-self.y.shape[1] // self.side)
        return [row * across + column for row in rows for column in columns]

    def task(self, function: Callable[..., Any], windows: list[Window], *arguments: Any) -> Task:
        """Calls `function(*arguments, *tiles)` on a worker."""
        reader = _Reader(function, arguments, windows, self)
        pieces = (
            each.piece(part)
            for window in windows
            for each in self.rasters
            for part in itertools.product(*map(stretches, window, self.y.shape))
        )
        return Task(reader, *pieces)


def stretches(part: slice, length: int) -> list[slice]:
    """The parts of an axis that make up one that may run past its ends."""
    ends = ((part.start + turn, part.stop + turn) for turn in (length, 0, -length))
    return [slice(max(a, 0), min(b, length)) for a, b in ends if a < length and b > 0]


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
        self._shape, self._to_fill = tiling.y.shape, tiling.to_fill
        self._knees = tiling.knees or (0,) * (1 + len(tiling.covariates))
        self._names = ["y", *(f"covariate {name!r}" for name in self._covariates)]
        others = [name for name in ("regions", "where") if getattr(tiling, name)]
        self._views = {
            name: raster.view
            for name, raster in zip(self._names + others, tiling.rasters, strict=True)
        }
        self.__name__ = function.__name__

    def __call__(self, *pieces: Any) -> Any:
        remaining = iter(pieces)
        tiles = [self._read(window, remaining) for window in self._windows]
        return self._function(*self._arguments, *tiles)

    def _read(self, window: Window, pieces: Iterator[Any]) -> Tile:
        rows, columns = map(stretches, window, self._shape)
        loaded = {
            name: np.block([[view.load(next(pieces), name) for _ in columns] for _ in rows])
            for name, view in self._views.items()
        }
        grids, n_nonpositive = [loaded[name] for name in self._names], 0
        if self._log:
            logs = list(map(logarithm, grids, self._knees))
            grids, n_nonpositive = [grid for grid, _ in logs], sum(lost for _, lost in logs)
        covariates = dict(zip(self._covariates, grids[1:], strict=True))
        labels, where = loaded.get("regions"), loaded.get("where")
        tile = Tile(window, grids[0], covariates, labels, loaded["y"], n_nonpositive, where=where)
        for grid, name in zip(grids, self._names, strict=True):
            tile.reject(np.isinf(grid), grid, name, "must be finite. Mark a gap with NaN.")
        if where is not None:
            tile.reject(breaks_mask_rule(where), where, "where", MASK_RULE)
        if self._to_fill:
            wild = wild_pixels(tile.y, covariates)
            tile = replace(tile, y=np.where(wild, np.nan, tile.y), n_wild=int(wild.sum()))
        return tile
