"""The data of a joint fit, as a `Problem` on the tall grid of a `StackLayout`."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from nsgrid._util.checks import NO_VARIATION, Array, Labels
from nsgrid.estimation._problem import Problem, Regression, varies
from nsgrid.linalg import StackLayout


class StackRegression(Regression):
    """Each of the layers `names` has a regression of its own, in each region or in all.

    In a region that a layer never shows, the layer has the regression of its largest region.
    """

    layout: StackLayout

    def __init__(
        self, layout: StackLayout, covariates: Mapping[str, Array], mean: str, names: Sequence[str]
    ) -> None:
        self.names = tuple(names)
        super().__init__(layout, covariates, mean)

    def _group(self) -> tuple[Labels | None, int]:
        layout, regional = self.layout, self.mean == "regional"
        regions = layout.plane.regions if regional else np.zeros(layout.shape[1:], np.int32)
        assert regions is not None
        observed = layout.observed.reshape(layout.shape)
        sizes = np.array([np.bincount(regions[o], minlength=regions.max() + 1) for o in observed]).T
        #: Each group's region and layer.
        self.places = np.argwhere(sizes if self.mean != "zero" else 0 * sizes)
        numbers = np.cumsum(sizes > 0, dtype=np.int32).reshape(sizes.shape) - 1
        numbers = np.where(sizes > 0, numbers, numbers[sizes.argmax(axis=0), range(len(observed))])
        return numbers.T[:, regions].reshape(layout.grid.shape), len(self.places)

    @property
    def keys(self) -> list[str]:
        return [
            f"mean{f'[{region}]' * (self.mean == 'regional')}.{name}[{self.names[layer]}]"
            for region, layer in self.places
            for name in ("intercept", *self.covariates)
        ]

    def for_coefficients(self, values: Array) -> Array:
        """From a value for each layer to one for each coefficient."""
        return np.repeat(values[self.places[:, 1]], self.width)


def regression_of(problem: Problem) -> StackRegression:
    assert isinstance(problem.regression, StackRegression)
    return problem.regression


def standardised(problem: Problem, *, needs_variation: bool) -> tuple[Problem, Array]:
    """The problem with each layer divided by the size of its residuals, and those sizes."""
    regression = regression_of(problem)
    shape, scales = regression.layout.shape, []
    grids = problem.y, problem.y - regression.surface(problem.offset), problem.layout.observed
    layers = zip(regression.names, *(grid.reshape(shape) for grid in grids), strict=True)
    for name, y, residuals, observed in layers:
        if varies(y[observed], left := residuals[observed]):
            largest = float(np.abs(left).max())
            scales.append(largest * math.sqrt(np.mean((left / largest) ** 2)))
            Problem.checked(y, regression, problem.offset, scales[-1])
        elif needs_variation:
            raise ValueError(f"Layer {name!r}: {NO_VARIATION}")
        else:
            scales.append(1.0)
    sizes = np.array(scales)
    y = (problem.y.reshape(shape) / sizes[:, None, None]).reshape(problem.y.shape)
    return Problem(y, regression, problem.offset / regression.for_coefficients(sizes), 1.0), sizes
