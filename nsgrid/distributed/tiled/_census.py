"""One pass over the tiles, for what all of them must share: labels, regression and scale."""

import functools
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.checks import Array
from nsgrid.distributed.tiled._tiles import Tile
from nsgrid.io import undeclared_nodata

_MOST_REGIONS = 1000
# Sums of squares keep half the digits of the values.
_COLLINEAR = 1e-11
_EXPLAINED = 1e-14


@dataclass(frozen=True, eq=False)
class Moments:
    """Of the covariates and then y, over some pixels."""

    count: int
    mean: Array
    #: The sums of products about the mean.
    scatter: Array

    @classmethod
    def of(cls, columns: Array) -> "Moments":
        # Measuring from the first pixel makes the scatter of a constant exactly 0.
        first = columns[:, 0]
        mean = (columns - first[:, None]).mean(axis=1)
        centred = columns - first[:, None] - mean[:, None]
        return cls(columns.shape[1], first + mean, np.einsum("in,jn->ij", centred, centred))

    @np.errstate(over="ignore", invalid="ignore")  # `least_squares` says so.
    def __add__(self, other: "Moments") -> "Moments":
        count, step = self.count + other.count, other.mean - self.mean
        between = np.outer(step, step) * (self.count * other.count / count)
        mean = self.mean + step * (other.count / count)
        return Moments(count, mean, self.scatter + other.scatter + between)


@dataclass(frozen=True, eq=False)
class Count:
    """Of one tile."""

    #: For each label; None for one that lies wholly in gaps here.
    moments: dict[int, Moments | None]
    n_nonpositive: int
    n_without_covariate: int
    suspicion: str


def count_tile(name: str, tile: Tile) -> Count:
    observed, labels = tile.observed, np.zeros(tile.y.shape) if tile.labels is None else tile.labels
    whole = (labels >= 0) & (labels < 2**31) & (labels == np.floor(labels))
    rule = "labels must be whole numbers from 0 up. Renumber them."
    tile.reject(~whole & (observed | (labels >= 0)), labels, "regions", rule)
    found = np.unique(labels[whole])
    _check_few(len(found))
    columns = np.array([grid[observed] for grid in (*tile.covariates.values(), tile.y)])
    moments = {}
    for label in found:
        inside = labels[observed] == label
        moments[int(label)] = Moments.of(columns[:, inside]) if inside.any() else None
    corner = f"{name}, in the tile from row {tile.window[0].start}, column {tile.window[1].start}"
    suspicion = " ".join(f"{corner}: {each}" for each in undeclared_nodata(tile.stored))
    lost = int(np.count_nonzero(~np.isnan(tile.y) & ~observed))
    return Count(moments, tile.n_nonpositive, lost, suspicion)


def _check_few(n_labels: int) -> None:
    if n_labels > _MOST_REGIONS:
        raise ValueError(
            f"regions has over {_MOST_REGIONS} labels, and each would need its own kernel. "
            "Give regions of the same kind the same label."
        )


class Census:
    """`labels[k]` is the stored label of region k, and `sizes[tile, k]` its observed pixels."""

    def __init__(self, counts: Iterable[Count]) -> None:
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
        if not (sizes := self.sizes.sum(axis=0)).all():
            raise ValueError(
                f"Region {self.labels[sizes.argmin()]} lies wholly in a gap, but needs observed "
                "pixels to be fitted. Merge it into a neighbour."
            )
        self._moments = [_total(filter(None, column)) for column in zip(*table, strict=True)]

        if lost := sum(count.n_nonpositive for count in counts):
            warnings.warn(f"The logarithm turns {lost} values <= 0 into gaps.", stacklevel=4)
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
        whole, width = _total(self._moments), 1 + len(names)
        if not np.isfinite(whole.scatter).all():
            raise ValueError("The values are too large to square as floats. Change their units.")
        groups = {"regional": self._moments, "global": [whole], "zero": []}[mean]
        centres, scales, coefficients = (np.full((len(groups), width), v) for v in (0.0, 1.0, 0.0))
        squares = 0.0 if groups else whole.scatter[-1, -1] + whole.count * whole.mean[-1] ** 2
        if groups and len(kept := _independent(whole)) < len(names):
            name = next(name for j, name in enumerate(names) if j not in kept)
            raise ValueError(
                f"The covariate {name!r} is constant, or collinear with those before it, but each "
                "slope needs variation of its own. Leave it out."
            )
        for k, group in enumerate(groups):
            # As in `Regression`, a covariate that adds nothing in a region has an infinite scale.
            kept = _independent(group)
            spreads = np.sqrt(np.diag(group.scatter)[kept] / group.count)
            products = group.scatter[kept, -1] / spreads
            slopes = np.linalg.solve(_correlations(group, kept), products) / group.count
            centres[k, 1:], scales[k, 1:] = group.mean[:-1], np.inf
            scales[k, 1 + kept] = spreads
            coefficients[k, 0], coefficients[k, 1 + kept] = group.mean[-1], slopes
            squares += group.scatter[-1, -1] - slopes @ products
        varies = whole.scatter[-1, -1] > 0 and squares > _EXPLAINED * whole.scatter[-1, -1]
        scale = math.sqrt(squares / whole.count) if varies else 0.0
        return (centres, scales), coefficients.ravel(), scale


def _total(moments: Iterable[Moments]) -> Moments:
    return functools.reduce(Moments.__add__, moments)


def _correlations(moments: Moments, columns: NDArray[np.intp]) -> Array:
    norms = np.sqrt(np.diag(moments.scatter)[columns])
    return moments.scatter[np.ix_(columns, columns)] / np.outer(norms, norms)


def _independent(moments: Moments) -> NDArray[np.intp]:
    """The covariates that a constant and the earlier ones do not explain."""
    kept = np.zeros(0, np.intp)
    for j in np.flatnonzero(np.diag(moments.scatter)[:-1]):
        if np.linalg.eigvalsh(_correlations(moments, np.append(kept, j)))[0] > _COLLINEAR:
            kept = np.append(kept, j)
    return kept
