"""A region's texture: a heavy-tailed distribution of 3×3 patches (see csrc/regions/patch.h)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, Mask
from nsgrid.partition._cells import Cells, Field

_CORNERS = [8, 6, 2, 0]
_CONTRASTS = np.eye(9) - 1 / 9
# White noise of a tenth of the typical step hides fainter texture, which any slight noise would
# change, and keeps the likelihood of a flat area finite.
_FLOOR = 0.1**2
# Heavier tails would absorb changes of variance, which the Gaussian model of `fit` cannot.
_DOFS = 30.0, 200.0
# The patches of most real images have fewer degrees of freedom than this.
_HEAVY_DOF = 15.0
# The weight of the previous scatter in a step, in pixels: it keeps small regions definite.
_INERTIA = 2.0
# The Wald statistic from which a region has slopes of its own. Boundaries drawn to suit chance
# differences of slope would make later tests of those slopes reject too often.
_OWN_SLOPE = 30.0


class Layer:
    """One image with its covariates, from `grids[row, column, 1 + covariates]`, NaN in the gaps."""

    def __init__(self, grids: Array) -> None:
        self.observed: Mask = ~np.isnan(grids[..., 0])
        #: `[grid, row, column]`, with a border of two pixels, and 0 there and in the gaps.
        self.grids = np.ascontiguousarray(
            np.pad(np.nan_to_num(grids).transpose(2, 0, 1), ((0, 0), (2, 2), (2, 2)))
        )
        rows, columns = self.observed.shape
        bits = np.pad(self.observed, 2).astype(np.int16)
        patterns = sum(bits[i // 3 :, i % 3 :][: rows + 2, : columns + 2] << i for i in range(9))
        seen = np.arange(512)[:, None] >> np.arange(9) & 1
        used = (np.bincount(np.ravel(patterns), minlength=512) > 0) & (seen.sum(axis=1) > 1)
        used[-1] = True
        #: Which entries are observed, in each kind of patch that has a contrast.
        self.seen: Array = seen[used].astype(float)
        self.kinds = np.where(used, np.cumsum(used) - 1, -1).astype(np.int16)[patterns]
        values = grids[..., 0][self.observed]
        steps = np.diff(np.unique(values))
        # Rounding to steps of h acts as noise of variance h² / 12, except where the image is flat.
        rounding = float(np.median(steps)) ** 2 / 12 if 0 < len(steps) < len(values) / 4 else 0
        #: The variance of the white noise that is added, in expectation.
        self.floor = _FLOOR + rounding


@dataclass(frozen=True, eq=False)
class Texture:
    """The patches of a layer, less slopes × covariates, are multivariate t."""

    layer: Layer
    scatter: Array
    dof: float
    slopes: Array
    #: From 0 for Gaussian patches to 1 for the heavy tails of most real images.
    heaviness: float = 0.0

    @classmethod
    def white(cls, layer: Layer) -> "Texture":
        return cls(layer, _CONTRASTS, _DOFS[0], np.zeros(len(layer.grids) - 1))

    @cached_property
    def precisions(self) -> Array:
        """For each kind of patch, the precision of its observed entries, whatever their level."""
        seen = self.layer.seen
        both = seen[:, :, None] * seen[:, None, :]
        full = self.scatter + self.scatter.trace() / 9
        inverse = np.linalg.inv(full * both + np.eye(9) * (1 - both)) * both
        sums = inverse.sum(axis=2)
        return inverse - sums[:, :, None] * sums[:, None, :] / sums.sum(axis=1)[:, None, None]

    @property
    def leverage(self) -> float:
        """The norm of the weights by which a pixel is predicted: 0.35 for white noise."""
        rows = self.precisions[-1, _CORNERS]
        return float(np.sqrt(((rows**2).sum(axis=1) / rows[range(4), _CORNERS] ** 2).mean() - 1))

    def _patches(self, cells: Cells, values: Array | None = None) -> core.Patches:
        layer = self.layer
        if values is None:
            values = layer.grids[0]
            for slope, covariate in zip(self.slopes, layer.grids[1:], strict=True):
                values = values - slope * covariate
        return core.Patches(
            values, layer.kinds, self.precisions, self.dof, layer.floor, cells.rows, cells.columns
        )

    def costs(self, cells: Cells, wanted: Mask, common: "Texture") -> Field:
        """`[quadrant, cell]`: minus the log density of the pixels, given that quadrant of each.

        It is counted from its expectation under `common`, so that quadrants with gaps compare
        fairly with whole ones.
        """
        half = (self.dof + self.layer.seen.sum(axis=1, keepdims=True) - 1) / 2
        constants = special.gammaln(half - 0.5) - special.gammaln(half)
        corners = self.precisions[:, _CORNERS, _CORNERS].clip(1e-300)
        usual = common.precisions[:, _CORNERS, _CORNERS].clip(1e-300)
        constants = np.ascontiguousarray(
            constants + np.log(self.dof * usual / corners / 2) / 2 - 0.5
        )
        return self._patches(cells).costs(constants, wanted.view(np.uint8))

    def errors(self, cells: Cells, wanted: Mask, out: Field | None = None) -> Field:
        """`[grid, quadrant, row, column]`: standardised errors, then covariates filtered alike."""
        if out is None:
            out = np.zeros((len(self.layer.grids), 4, *cells.pixels), np.float32)
        for values, errors in zip((None, *self.layer.grids[1:]), out, strict=True):
            self._patches(cells, values).errors(wanted.view(np.uint8), errors)
        return out

    def refitted(self, cells: Cells, weights: Field, common: "Texture | None" = None) -> "Texture":
        """After a step of EM (Liu and Rubin 1995) on the patches of the weighted cells."""
        texture = self._with_new_slopes(cells, weights, common) if len(self.slopes) else self
        products, totals, logs = texture._patches(cells).moments(weights)
        counts, scaled = totals.T
        precisions, scatter = self.precisions, self.scatter
        products += self.layer.floor * (scaled[:, None, None] * (precisions @ precisions)).sum(
            axis=0
        )
        expected = np.einsum("k,kij->ij", counts, precisions)
        # Dividing by the sum of the t weights speeds up the scale (Kent, Tyler and Vardi 1994).
        step = scatter @ (products - expected) @ scatter + (counts.sum() + _INERTIA) * scatter
        scatter = _CONTRASTS @ step @ _CONTRASTS / (scaled.sum() + _INERTIA)
        # A stationary patch turned by half a circle has the same distribution.
        scatter = scatter + scatter[::-1, ::-1]
        scatter = (scatter + scatter.T) / 4
        scatter += 1e-6 * scatter.trace() * _CONTRASTS

        # The log of a squared distance varies by trigamma(dof / 2) more than a Gaussian patch's.
        halves = (self.layer.seen.sum(axis=1) - 1) / 2
        shift, full = special.digamma(halves), halves >= min(2, halves[counts > 0].max(initial=0))
        total = counts[full].sum() + 1e-9
        mean = (logs[:, 0] - counts * shift)[full].sum() / total
        squares = (
            logs[:, 1] - 2 * shift * logs[:, 0] + counts * (shift**2 - special.zeta(2, halves))
        )
        excess = max(squares[full].sum() / total - mean**2, 1e-9)
        dof = 1 + 2 / float(excess)
        heaviness = min(_HEAVY_DOF / dof, 1) ** 2
        return replace(
            texture, scatter=scatter, dof=float(np.clip(dof, *_DOFS)), heaviness=heaviness
        )

    def _with_new_slopes(self, cells: Cells, weights: Field, common: "Texture | None") -> "Texture":
        """A step of robust generalised least squares, shrunk towards the `common` slopes."""
        errors = self.errors(cells, weights > 1e-4)
        robust = cells.spread(weights) * (self.dof + 1) / (self.dof + errors[0] ** 2) / 4
        flat, robust = errors.reshape(len(errors), -1), robust.ravel()
        gram = np.array([[(a * b).sum(dtype=float) for b in flat] for a in flat[1:] * robust])
        information = gram[:, 1:] + np.diag(1e-5 * gram[:, 1:].diagonal() + 1e-6)
        slopes = self.slopes + np.linalg.solve(information, gram[:, 0])
        if common is not None:
            change = slopes - common.slopes
            wald = change @ information @ change
            slopes = common.slopes + change * max(1 - _OWN_SLOPE / (wald + 1e-9), 0)
        return replace(self, slopes=slopes)
