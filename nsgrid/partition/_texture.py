"""A region's texture: a heavy-tailed distribution of 3×3 patches (see csrc/regions/patch.h)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, Mask
from nsgrid.partition._cells import Cells, Field

_CORNERS = [8, 6, 2, 0]
_CONTRASTS = np.eye(9) - 1 / 9
# White noise of a tenth of the typical step hides fainter texture, which any slight noise would
# change, and keeps the likelihood of a flat area finite.
_FLOOR = 0.1
# Still heavier tails would absorb changes of variance, which the Gaussian model of `fit` cannot.
_DOFS = 12.0, 200.0
# The patches of most real images have fewer degrees of freedom than this.
_HEAVY_DOF = 15.0
# The weight of the previous scatter in a step, in pixels: it keeps small regions definite.
_INERTIA = 2.0
# The Wald statistic from which a region has slopes of its own. Boundaries drawn to suit chance
# differences of slope would make later tests of those slopes reject too often.
_OWN_SLOPE = 30.0
# In a real image, a specimen and its background differ most plainly in level. Levels are alike over
# many pixels, so each counts for this little. A Gaussian field has high and low ground by chance,
# so there they count for nothing.
_LEVEL_WEIGHT = 0.03
# Levels are t with these degrees of freedom, and with at least this share of the image's variance.
_LEVEL_DOF, _LEAST_LEVEL_VARIANCE = 4, 0.02
#: Below this heaviness, an image counts as Gaussian.
LIGHT_TAILS = 0.3


class Layer:
    """One image with its covariates, from `grids[row, column, 1 + covariates]`, NaN in the gaps."""

    def __init__(self, grids: Array) -> None:
        self.observed: Mask = ~np.isnan(grids[..., 0])
        rows, columns = self.observed.shape
        wide = (columns + 9) // 8 * 8
        border = (2, 2), (2, wide - columns)
        #: `[grid, row, column]`, with a border of at least two pixels, and 0 there and in the gaps.
        self.grids = np.ascontiguousarray(
            np.pad(np.nan_to_num(grids).transpose(2, 0, 1), ((0, 0), *border))
        )
        self.values = self.grids[0, 2:-2, 2 : columns + 2]
        bits = np.pad(self.observed, border).astype(np.int16)
        patterns = sum(bits[i // 3 :, i % 3 :][: rows + 2, :wide] << i for i in range(9))
        contrasts = (np.arange(512)[:, None] >> np.arange(9) & 1).sum(axis=1) - 1
        used = (np.bincount(np.ravel(patterns), minlength=512) > 0) & (contrasts > 0)
        used[-1] = True
        #: The observed entries, as bits, of each kind of patch that has a contrast.
        self.patterns = np.flatnonzero(used).astype(np.int16)
        self.kinds = np.where(used, np.cumsum(used) - 1, -1).astype(np.int16)[patterns]
        #: Half of each kind's contrasts, and the mean and variance of the log of its chi-squared.
        self.halves: Array = contrasts[used] / 2
        self.log_moments = special.digamma(self.halves), special.zeta(2, self.halves)
        #: The variance of the white noise that is added, in expectation. Rounding to steps of h
        #: acts as noise of variance h² / 12, except where the image is flat.
        self.floor = _FLOOR**2 + _rounding(grids[..., 0][self.observed]) ** 2 / 12
        self._sums: dict[tuple[int, int], Field] = {}

    def sums(self, cells: Cells) -> Field:
        """Each cell's number of pixels, the sum of their values, and that of their squares."""
        if cells.shape not in self._sums:
            powers = np.array([self.observed, self.values, self.values**2])
            self._sums[cells.shape] = cells.sums(powers)
        return self._sums[cells.shape]


def _rounding(values: Array) -> float:
    """The step between the levels around which the values cluster, or 0 if they do not."""
    values = np.sort(values)
    clusters = np.flatnonzero(np.diff(values, prepend=-np.inf) > _FLOOR)
    if not 1 < len(clusters) < len(values) / 4:
        return 0
    sizes = np.diff(clusters, append=len(values))
    step = float(np.median(np.diff(values[clusters + sizes // 2])))
    tight = values[clusters + sizes - 1] - values[clusters] < 4 * _FLOOR
    return step if sizes[tight].sum() > 0.9 * len(values) else 0


@dataclass(frozen=True, eq=False)
class Texture:
    """The patches of a layer, less slopes × covariates, are multivariate t."""

    layer: Layer
    scatter: Array
    dof: float
    slopes: Array
    #: From 0 for Gaussian patches to 1 for the heavy tails of most real images.
    heaviness: float = 0.0
    #: The mean and the variance of the pixels themselves.
    level: tuple[float, float] = 0.0, 1.0

    @classmethod
    def white(cls, layer: Layer) -> "Texture":
        return cls(layer, _CONTRASTS, _DOFS[0], np.zeros(len(layer.grids) - 1))

    @cached_property
    def _patches(self) -> Any:
        layer = self.layer
        return core.Patches(
            layer.grids, layer.kinds, layer.patterns, self.scatter, self.dof, layer.floor
        )

    @cached_property
    def _log_precisions(self) -> Array:
        """`[kind, quadrant]`: of the corner, given the rest."""
        diagonals = self._patches.precisions.diagonal(axis1=1, axis2=2)
        return np.log(np.maximum(diagonals.take(_CORNERS, axis=1), 1e-300))

    @cached_property
    def leverage(self) -> float:
        """The norm of the weights by which a pixel is predicted: 0.35 for white noise."""
        rows = self._patches.precisions[-1, _CORNERS]
        return float(np.sqrt(((rows**2).sum(axis=1) / rows[range(4), _CORNERS] ** 2).mean() - 1))

    def add_costs(
        self, cells: Cells, wanted: NDArray[Any], common: "Texture", factor: float, out: Field
    ) -> None:
        """`out[quadrant, cell]`: minus the log density of the pixels, given that quadrant of each.

        It is counted from its expectation under `common`, so that quadrants with gaps compare
        fairly with whole ones.
        """
        half = self.layer.halves[:, None] + self.dof / 2
        constants = special.gammaln(half - 0.5) - special.gammaln(half)
        scales = common._log_precisions - self._log_precisions + (math.log(self.dof / 2) - 1)
        constants = np.ascontiguousarray(constants + scales / 2)
        self._patches.costs(self.slopes, cells.weighted(wanted), constants, factor, out)
        if common.heaviness > LIGHT_TAILS:
            counts, sums, squares = self.layer.sums(cells)
            mean, variance = self.level
            distances = (squares - 2 * mean * sums + mean**2 * counts) / (variance * counts.clip(1))
            twice = (_LEVEL_DOF + 1) * np.log1p(distances.clip(0) / _LEVEL_DOF)
            twice += math.log(variance / common.level[1]) - 1
            out += factor * _LEVEL_WEIGHT * common.heaviness / 2 * counts * twice * (wanted > 0)

    def errors(self, cells: Cells, wanted: NDArray[Any], out: Field | None = None) -> Field:
        """`[grid, quadrant, row, column]`: standardised errors, then covariates filtered alike."""
        if out is None:
            out = np.zeros((len(self.layer.grids), 4, *cells.pixels), np.float32)
        self._patches.errors(self.slopes, cells.weighted(wanted), out)
        return out

    def refitted(self, cells: Cells, weights: Field, common: "Texture | None" = None) -> "Texture":
        """After a step of EM (Liu and Rubin 1995) on the patches of the weighted cells."""
        layer, weighted = self.layer, cells.weighted(weights)
        slopes = self._new_slopes(weighted, common) if len(self.slopes) else self.slopes
        products, totals = self._patches.moments(slopes, weighted)
        counts, scaled, logs, squares = totals.T
        precisions, scatter = self._patches.precisions, self.scatter
        products += layer.floor * np.einsum("k,kij->ij", scaled, precisions @ precisions)
        products -= np.einsum("k,kij->ij", counts, precisions)
        # Dividing by the sum of the t weights speeds up the scale (Kent, Tyler and Vardi 1994).
        step = scatter @ products @ scatter + (counts.sum() + _INERTIA) * scatter
        scatter = _CONTRASTS @ step @ _CONTRASTS / (4 * (scaled.sum() + _INERTIA))
        # A stationary patch turned by half a circle has the same distribution.
        scatter = scatter + scatter[::-1, ::-1]
        scatter = scatter + scatter.T
        scatter += 1e-6 * scatter.trace() * _CONTRASTS

        # The log of a squared distance varies by trigamma(dof / 2) more than a Gaussian patch's.
        shift, variance = layer.log_moments
        full = layer.halves >= min(2, layer.halves[counts > 0].max(initial=0))
        total = counts[full].sum() + 1e-9
        mean = (logs - counts * shift)[full].sum() / total
        squares = squares - 2 * shift * logs + counts * (shift**2 - variance)
        dof = 1 + 2 / max(float(squares[full].sum() / total - mean**2), 1e-9)
        heaviness = min(_HEAVY_DOF / dof, 1) ** 2
        level = self._new_level(cells, weights, common)
        return Texture(layer, scatter, min(max(dof, _DOFS[0]), _DOFS[1]), slopes, heaviness, level)

    def _new_level(
        self, cells: Cells, weights: Field, common: "Texture | None"
    ) -> tuple[float, float]:
        count, total, squares = np.einsum("krc,rc->k", self.layer.sums(cells), weights, dtype=float)
        mean, square = float(total / (count + 1e-6)), float(squares / (count + 1e-6))
        least = 1 + (_LEAST_LEVEL_VARIANCE * common.level[1] if common else 0)
        return mean, max(square - mean**2, 0) + least

    def _new_slopes(self, weighted: tuple[Any, ...], common: "Texture | None") -> Array:
        """A step of robust generalised least squares, shrunk towards the `common` slopes."""
        gram = self._patches.products(self.slopes, weighted)[1:]
        information = gram[:, 1:] + np.diag(1e-5 * gram[:, 1:].diagonal() + 1e-6)
        slopes = self.slopes + np.linalg.solve(information, gram[:, 0])
        if common is None:
            return slopes
        change = slopes - common.slopes
        wald = change @ information @ change
        return common.slopes + change * max(1 - _OWN_SLOPE / (wald + 1e-9), 0)
