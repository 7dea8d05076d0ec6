"""Ordinary least squares from sums of products, which add over tiles. A whole image is one tile."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Array

#: Variation below this share of the values' size is rounding error.
ROUNDING = 1e-14
# A covariate is collinear with others if they leave less than this share of its variance. The
# normal equations then still keep five digits.
_COLLINEAR = 1e-10


@dataclass(frozen=True, eq=False)
class Moments:
    """Of the covariates and then y, over some pixels.

    Two sets of pixels are pooled as in Chan, Golub and LeVeque (1983), "Algorithms for computing
    the sample variance".
    """

    mean: Array
    low: Array
    high: Array
    #: The sums of products of a constant 1 and the columns, centred and divided by their units.
    products: Array

    @classmethod
    def of(cls, columns: Sequence[Array]) -> "Moments":
        table = np.array([np.ones(len(columns[0])), *columns])
        values = table[1:]
        low, high = values.min(axis=1), values.max(axis=1)
        mean = values.mean(axis=1).clip(low, high)  # Exact for a constant.
        values -= mean[:, None]
        values /= _units(mean, low, high)[:, None]
        return cls(mean, low, high, np.einsum("in,jn->ij", table, table))

    @property
    def count(self) -> int:
        return int(self.products[0, 0])

    @property
    def units(self) -> Array:
        return _units(self.mean, self.low, self.high)

    def __add__(self, other: "Moments") -> "Moments":
        mean = self.mean + (other.mean - self.mean) * (other.count / (self.count + other.count))
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        units = _units(mean, low, high)
        return Moments(mean, low, high, self._about(mean, units) + other._about(mean, units))

    def _about(self, centres: Array, units: Array) -> Array:
        change = np.diag([1, *self.units / units])
        change[1:, 0] = (self.mean - centres) / units
        return change @ self.products @ change.T

    def scales(self) -> Array:
        """The covariates' units; infinite for one that a constant and the earlier ones explain."""
        left, scales = self.products.copy(), self.units[:-1]
        varies = scales > ROUNDING * np.abs(self.mean[:-1])
        # Gaussian elimination. The columns are centred, so the constant explains nothing more.
        for j in range(1, len(left) - 1):
            if varies[j - 1] and left[j, j] > _COLLINEAR * self.products[j, j]:
                left -= np.outer(left[j], left[j] / left[j, j])
            else:
                scales[j - 1] = np.inf
        return scales

    def regress(self) -> tuple[Array, float]:
        """y's coefficients on the centred and scaled covariates, and the residuals' norm."""
        kept, unit = np.isfinite([1, *self.scales()]), self.units[-1]
        normal = self.products[:-1, :-1] * np.outer(kept, kept) + np.diag(~kept)
        solution = np.linalg.solve(normal, self.products[:-1, -1] * kept)
        squares = self.products[-1, -1] - solution @ self.products[:-1, -1]
        coefficients = solution * unit
        coefficients[0] += self.mean[-1]
        return coefficients, unit * math.sqrt(max(squares, 0))


def _units(mean: Array, low: Array, high: Array) -> Array:
    """Each column's largest deviation, which keeps its squares from overflowing.

    Saved fits hold coefficients in these units, so a change here needs a new format version.
    y's is rounded to a power of two, which divides exactly.
    """
    units = np.maximum(np.maximum(high - mean, mean - low), np.finfo(float).tiny)
    units[-1] = math.ldexp(0.5, math.frexp(units[-1])[1])
    return units


def pooled(moments: Iterable[Moments]) -> Moments:
    return functools.reduce(Moments.__add__, moments)


def scaling_of(groups: list[Moments], names: list[str]) -> tuple[Array, Array]:
    """The centres and scales `[group, column]` of a `Regression` on the covariates `names`."""
    if groups and np.isinf(scales := (whole := pooled(groups)).scales()).any():
        j = int(np.isinf(scales).argmax())
        constant = whole.high[j] - whole.low[j] <= 2 * ROUNDING * abs(whole.mean[j])
        raise ValueError(
            f"The covariate {names[j]!r} is {'constant, and so ' if constant else ''}"
            f"collinear with {'the intercept' if constant else names[:j]}, but each slope "
            "needs variation of its own. Leave it out."
        )
    shape = len(groups), 1 + len(names)
    return (
        np.reshape([(0.0, *group.mean[:-1]) for group in groups], shape),
        np.reshape([(1.0, *group.scales()) for group in groups], shape),
    )
