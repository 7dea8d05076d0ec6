"""A Verde gridder."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._util.checks import Array, as_finite, as_real
from nsgrid._util.optional import require
from nsgrid.interop._points import PointModel

_verde: Any = require("verde", "verde")
_validation = require("sklearn.utils.validation", "verde")


class Gridder(PointModel, _verde.base.BaseGridder):
    """`GridRegressor` with Verde's interface: `grid`, `profile`, `Chain` and cross-validation.

    It has the same parameters and attributes, and Verde's `region_`. Coordinates are a tuple
    (easting, northing) of arrays of one shape; any further ones are ignored.
    """

    def fit(self, coordinates: Sequence[ArrayLike], data: Any, weights: Any = None) -> Self:
        """Fit one component of data. A NaN is left out, and weights are refused."""
        if any(each is not None for each in _components(weights)):
            raise ValueError(
                "weights are given, but the model has one noise level in each region. "
                "Leave them out."
            )
        points, shape = _as_points(coordinates)
        values = as_real(_components(data)[0], "data")
        if len(_components(data)) != 1 or values.shape != shape:
            raise ValueError(
                f"data has {len(_components(data))} component(s) of shape {values.shape}, but must "
                f"be one with the coordinates' shape, {shape}. For several, use verde.Vector."
            )
        self._fit_points(points, values.ravel())
        self.region_ = _verde.get_region((points[:, 1], points[:, 0]))
        return self

    def predict(self, coordinates: Sequence[ArrayLike], return_std: bool = False) -> Any:
        """The mean at the nearest node and, with `return_std`, a new measurement's std."""
        _validation.check_is_fitted(self)
        points, shape = _as_points(coordinates)
        mean, std = self._predict_points(points).reshape(2, *shape)
        return (mean, std) if return_std else mean


def _components(data: Any) -> tuple[Any, ...]:
    return data if isinstance(data, tuple) else (data,)


def _as_points(coordinates: Sequence[ArrayLike]) -> tuple[Array, tuple[int, ...]]:
    if not isinstance(coordinates, tuple | list) or len(coordinates) < 2:
        raise TypeError(
            "coordinates must be a tuple (easting, northing) of arrays. "
            "For a matrix with a row for each point, use GridRegressor."
        )
    x, y = np.broadcast_arrays(
        as_finite(coordinates[0], "easting"), as_finite(coordinates[1], "northing")
    )
    return np.column_stack([y.ravel(), x.ravel()]), x.shape
