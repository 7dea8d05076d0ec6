"""The data of a fit, and its mean, in units that make the result independent of the user's."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import NO_VARIATION, Array, Labels, Mask
from nsgrid.estimation._least_squares import ROUNDING, Moments, scaling_of
from nsgrid.kernels import scaled
from nsgrid.linalg import Layout, Model

MEANS = ("regional", "global", "zero")

# The square of a scale must fit in a float, with room for the bounds on a variance.
_EXTREME_SCALE = 1e140


class Regression:
    """The mean's design X: for each group of pixels, an intercept and then each covariate.

    The covariates are centred and scaled within each group. `to_user @ coefficients` undoes that.
    `scaling` gives the centres and scales `[group, column]`, in place of those of these pixels.
    """

    def __init__(
        self,
        layout: Layout,
        covariates: Mapping[str, Array],
        mean: str,
        scaling: tuple[Array, Array] | None = None,
    ) -> None:
        self.layout = layout
        self.covariates = dict(covariates)
        self.mean = mean
        self.n_groups = self._group()[1]
        self.width = 1 + len(covariates)
        self.size = self.n_groups * self.width
        self._centres, self._scales = scaling or self._measure()
        self.to_user = np.zeros((self.size, self.size))
        for group in range(self.n_groups):
            block = np.diag(1 / self._scales[group])
            block[0] -= self._centres[group] / self._scales[group]
            self.to_user[self._columns(group), self._columns(group)] = block

    def _group(self) -> tuple[Labels | None, int]:
        """Each pixel's group, if there are several, and their number."""
        count = {"regional": max(self.layout.n_local, 1), "global": 1, "zero": 0}[self.mean]
        return self.layout.regions if count > 1 else None, count

    @cached_property
    def groups(self) -> Labels:
        """The group of every pixel, gaps too."""
        labels = self._group()[0]
        return np.broadcast_to(np.int32(0), self.layout.grid.shape) if labels is None else labels

    def _measure(self) -> tuple[Array, Array]:
        if not self.covariates:
            return np.zeros((self.n_groups, 1)), np.ones((self.n_groups, 1))
        return scaling_of(self._moments(np.zeros(self.layout.grid.shape)), list(self.covariates))

    def _moments(self, y: Array) -> list[Moments]:
        groups = (self.inside(group) & self.layout.observed for group in range(self.n_groups))
        grids = *self.covariates.values(), y
        return [Moments.of([grid[inside] for grid in grids]) for inside in groups]

    @property
    def aliased(self) -> Mask:
        """The columns that add nothing within their region. They are 0, as are their slopes."""
        return np.isinf(self._scales).ravel()

    def check_units(self, scale: float) -> None:
        """Refuse a covariate whose slope's variance would overflow or vanish, for y's `scale`."""
        for name, sizes in zip(self.covariates, self._scales.T[1:], strict=False):
            for size in sizes[np.isfinite(sizes)].tolist():
                if not 1 / _EXTREME_SCALE < scale / size < _EXTREME_SCALE:
                    raise ValueError(
                        f"The covariate {name!r} varies by about {size:.1e} and y by {scale:.1e}, "
                        "so its slope's variance is beyond what floats can hold. Change its units."
                    )

    def inside(self, group: int) -> np.ndarray:
        return self.groups == group

    def _columns(self, group: int) -> slice:
        return slice(group * self.width, (group + 1) * self.width)

    @property
    def keys(self) -> list[str]:
        regional = self.mean == "regional"
        return [
            f"mean[{group}].{name}" if regional else f"mean.{name}"
            for group in range(self.n_groups)
            for name in ("intercept", *self.covariates)
        ]

    def _standardised(self, group: int, j: int, inside: np.ndarray) -> Array:
        if j == 0:
            return np.ones(np.count_nonzero(inside))
        grid = list(self.covariates.values())[j - 1]
        return (grid[inside] - self._centres[group, j]) / self._scales[group, j]

    def column(self, index: int) -> Array:
        """A column, as a field."""
        group, j = divmod(index, self.width)
        inside = self.inside(group) & self.layout.observed
        out = np.zeros(self.layout.grid.shape)
        out[inside] = self._standardised(group, j, inside)
        return out.ravel()

    def fields(self, indices: Iterable[int]) -> Array:
        return np.array([self.column(i) for i in indices]).reshape(-1, self.layout.grid.size)

    def surface(self, coefficients: Array) -> Array:
        """Xβ on the whole grid, NaN where a covariate is."""
        if not self.size:
            return np.zeros(self.layout.grid.shape)
        groups = self.groups
        slopes = coefficients.reshape(self.n_groups, self.width) / self._scales
        out = slopes[groups, 0]
        for j, grid in enumerate(self.covariates.values(), 1):
            out += slopes[groups, j] * (grid - self._centres[groups, j])
        return out

    def least_squares(self, y: Array) -> Array:
        return np.ravel([group.regress()[0] for group in self._moments(y)])


def has_variation(y: Array, regression: Regression) -> bool:
    """Whether the mean leaves more than rounding for a covariance to describe."""
    observed = regression.layout.observed
    return varies(y[observed], (y - regression.surface(regression.least_squares(y)))[observed])


def varies(values: Array, residuals: Array) -> bool:
    return not (np.abs(residuals).max() <= ROUNDING * np.abs(values).max() or np.ptp(values) == 0)


@dataclass(frozen=True, eq=False)
class Problem:
    """y = X·`offset` + `scale`·`response`, where the field `response` has mean square 1."""

    y: Array
    regression: Regression
    offset: Array
    scale: float

    @classmethod
    def of(cls, y: Array, regression: Regression, *, needs_variation: bool = True) -> "Problem":
        observed = regression.layout.observed
        offset = regression.least_squares(y)
        residuals = (y - regression.surface(offset))[observed]
        scale = 1.0
        if needs_variation:
            if not varies(y[observed], residuals):
                raise ValueError(NO_VARIATION)
            largest = np.abs(residuals).max()
            scale = float(largest * np.sqrt(np.mean((residuals / largest) ** 2)))
        return cls.checked(y, regression, offset, scale)

    @classmethod
    def checked(cls, y: Array, regression: Regression, offset: Array, scale: float) -> "Problem":
        if not 1 / _EXTREME_SCALE < scale < _EXTREME_SCALE:
            raise ValueError(
                f"y varies by about {scale:.1e}, so its variance is beyond what floats can hold. "
                "Change its units."
            )
        regression.check_units(scale)
        return cls(y, regression, offset, scale)

    @property
    def layout(self) -> Layout:
        return self.regression.layout

    def response(self, coefficients: Array | None = None) -> Array:
        """The standardised field, less X times standardised `coefficients`."""
        total = self.offset if coefficients is None else self.offset + self.scale * coefficients
        residuals = (self.y - self.regression.surface(total)) / self.scale
        return np.where(self.layout.observed, residuals, 0).ravel()

    @cached_property
    def panels(self) -> Array:
        """The response and then the design's columns, as `to_panels` lays them out."""
        count = 1 + self.regression.size
        panels = np.zeros((-(-count // core.LANES), self.layout.grid.size, core.LANES))
        for i in range(count):
            column = self.regression.column(i - 1) if i else self.response()
            panels[i // core.LANES, :, i % core.LANES] = column
        return panels

    def combine(self, share: float, coefficients: Array) -> Array:
        """`share` of the response, plus X times standardised `coefficients`."""
        mix = np.zeros(len(self.panels) * core.LANES)
        mix[: 1 + len(coefficients)] = share, *coefficients
        return core.mix_panels(self.panels, mix.reshape(-1, core.LANES), self.layout.threads)

    def residual(self, coefficients: Array) -> Array:
        """As `response`, but from the `panels`."""
        return self.combine(1, -coefficients)

    def design_times(self, field: Array) -> Array:
        """X' times a field."""
        sums = core.dot_panels(self.panels, field, self.layout.threads)
        return sums.ravel()[1 : 1 + self.regression.size]

    def release_memory(self) -> None:
        vars(self).pop("panels", None)

    def standardise(self, model: Model) -> Model:
        return tuple(None if k is None else scaled(k, self.scale**-2) for k in model)
