"""One pass over the tiles, for what all of them must share: labels, regression and scale."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.labels import LABEL_RULE, breaks_label_rule, check_regions
from nsgrid._data.transforms import count_sizes, report_nonpositive
from nsgrid._util.checks import Array
from nsgrid.distributed.tiled._tiles import Tile
from nsgrid.estimation import ROUNDING, Moments, pooled, scaling_of
from nsgrid.io import undeclared_nodata

# More labels than this are most likely an image passed as regions by mistake.
_MOST_REGIONS = 1000
# Residuals that come from sums of squares keep only half the digits of the values.
_EXPLAINED = 1e-7


@dataclass(frozen=True, eq=False)
class TileStatistics:
    """Of one tile."""

    #: For each label; None for one that lies wholly in gaps here.
    moments: dict[int, Moments | None]
    n_nonpositive: int
    n_without_covariate: int
    suspicion: str
    n_wild: int


def sizes_in_tile(tile: Tile) -> list[Counter[float]]:
    """Of y and of each covariate, for the knees of their logarithms."""
    return [count_sizes(grid) for grid in (tile.stored, *tile.covariates.values())]


def count_tile(name: str, tile: Tile) -> TileStatistics:
    observed, labels = tile.observed, np.zeros(tile.y.shape) if tile.labels is None else tile.labels
    tile.reject(breaks_label_rule(labels, observed), labels, "regions", LABEL_RULE)
    found = np.unique(labels[labels >= 0])
    _check_few(len(found))
    columns = np.array([grid[observed] for grid in (*tile.covariates.values(), tile.y)])
    moments = {}
    for label in found:
        inside = labels[observed] == label
        moments[int(label)] = Moments.of(list(columns[:, inside])) if inside.any() else None
    corner = f"{name}, in the tile from row {tile.window[0].start}, column {tile.window[1].start}"
    suspicion = " ".join(f"{corner}: {each}" for each in undeclared_nodata(tile.stored))
    lost = int(np.count_nonzero(~np.isnan(tile.y) & ~observed))
    return TileStatistics(moments, tile.n_nonpositive, lost, suspicion, tile.n_wild)


def _check_few(n_labels: int) -> None:
    if n_labels > _MOST_REGIONS:
        raise ValueError(
            f"regions has over {_MOST_REGIONS} labels, and each would need its own kernel. "
            "Give regions of the same kind the same label."
        )


class RasterStatistics:
    """`labels[k]` is the stored label of region k, and `sizes[tile, k]` its observed pixels."""

    def __init__(self, counts: Iterable[TileStatistics], renumber: bool) -> None:
        counts = list(counts)
        self.labels = sorted({label for count in counts for label in count.moments})
        _check_few(len(self.labels))
        table = [[count.moments.get(label) for label in self.labels] for count in counts]
        self.sizes: NDArray[np.intp] = np.array(
            [[0 if each is None else each.count for each in row] for row in table], np.intp
        )
        if not self.sizes.any():
            raise ValueError(
                "y is all gaps, or has no pixel with all its covariates, but must have observed "
                "pixels. Check its mask."
            )
        check_regions(
            self.labels, np.compress(self.sizes.any(axis=0), self.labels), renumber=renumber
        )
        self._moments = [pooled(filter(None, column)) for column in zip(*table, strict=True)]

        self.n_wild = sum(count.n_wild for count in counts)
        report_nonpositive(sum(count.n_nonpositive for count in counts))
        if lost := sum(count.n_without_covariate for count in counts):
            warnings.warn(
                f"The covariates have gaps at {lost:,} observed pixels, which are left out of "
                "the fit.",
                stacklevel=4,
            )
        if suspicion := next((count.suspicion for count in counts if count.suspicion), ""):
            warnings.warn(suspicion, stacklevel=4)

    def least_squares(
        self, names: list[str], mean: str
    ) -> tuple[tuple[Array, Array], Array, float]:
        """The scaling of a `Regression`, its coefficients, and the residuals' root mean square.

        The last is 0 if the residuals are rounding errors.
        """
        whole = pooled(self._moments)
        groups = {"regional": self._moments, "global": [whole], "zero": []}[mean]
        scaling, fits = scaling_of(groups, names), [group.regress() for group in groups]
        root = math.sqrt(whole.count)
        spread = whole.units[-1] * math.sqrt(whole.products[-1, -1]) / root
        scale = math.hypot(*(norm / root for _, norm in fits) if fits else (spread, whole.mean[-1]))
        varies = whole.high[-1] - whole.low[-1] > ROUNDING * abs(whole.mean[-1])
        varies &= scale > _EXPLAINED * spread
        return scaling, np.ravel([each for each, _ in fits]), scale if varies else 0.0
