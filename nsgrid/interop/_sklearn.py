"""A scikit-learn regressor."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._util.checks import Array, as_finite, as_real
from nsgrid._util.optional import require
from nsgrid.interop._points import PointModel

_base: Any = require("sklearn.base", "sklearn")
_validation = require("sklearn.utils.validation", "sklearn")


class GridRegressor(PointModel, _base.RegressorMixin, _base.BaseEstimator):
    """Gaussian-process regression on two coordinates, (x, y), through a regular grid.

    Parameters
    ----------
    spacing : float, (dy, dx) or None
        By default the points must lie on a grid, which is found from them. With a spacing they may
        be scattered: each moves to the nearest node, and those that share one are averaged.
    regions : None or "auto"
        A stationary model, or one with regions found from the data.
    shared, local, mean, embedding, rng, threads
        As in `nsgrid.fit`.

    Attributes
    ----------
    fit_ : Fit
        Its pixel [row, column] is at (y, x) = `origin_` + (row, column) · `spacing_`.
    origin_, spacing_ : (float, float)
    snap_distances_ : (n,) array
        How far each point was moved.
    n_merged_ : int
        The number of points that share their node with another.
    n_features_in_, feature_names_in_
        As in all of scikit-learn's estimators.

    Examples
    --------
    >>> X = np.argwhere(np.ones((20, 30)))
    >>> y = np.sin(X[:, 0] / 3) + np.random.default_rng(0).normal(0, 0.1, len(X))
    >>> mean, std = GridRegressor().fit(X[::7], y[::7]).predict(X, return_std=True)
    >>> bool(np.mean(np.abs(mean - y) < 2 * std) > 0.9)
    True
    """

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit values y, of shape (n,), at points X, of shape (n, 2). A NaN in y is left out."""
        if y is None:
            raise ValueError("GridRegressor requires y to be passed, but the target y is None.")
        points, values = _as_points(_as_table(X)), as_real(y, "y")
        if values.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"y has shape {values.shape}, but must have one value for each row of X, "
                f"({len(points)},). Fit several targets one at a time."
            )
        try:
            self._fit_points(points, _validation.column_or_1d(values, warn=True))
        except ValueError as error:
            error.args = (f"X has 1 sample. {error}",) if len(points) == 1 else error.args
            raise
        _validation.validate_data(self, X, skip_check_array=True)
        self._columns = _columns(X)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The mean at the nearest node and, with `return_std`, a new measurement's std."""
        _validation.check_is_fitted(self)
        table = _as_table(X)
        if self._columns and _columns(X) not in (self._columns, []):
            raise ValueError(
                f"X has the columns {_columns(X)}, but must have those of the fit, "
                f"{self._columns}, in that order."
            )
        _validation.validate_data(self, X, reset=False, skip_check_array=True)
        mean, std = self._predict_points(_as_points(table))
        return (mean, std) if return_std else mean


def _columns(X: Any) -> list[Any]:
    return list(getattr(X, "columns", ()))


def _as_table(X: ArrayLike) -> Array:
    """scikit-learn's own check refuses sparse, complex and empty data in its own words."""
    table = _validation.check_array(X, ensure_all_finite=False, ensure_min_samples=0)
    remedy = "Drop points that have NaN or inf for a coordinate."
    return as_finite(X if np.ma.isMaskedArray(X) else table, "X", remedy)


def _as_points(table: Array) -> Array:
    if table.shape[1] != 2:
        raise ValueError(
            f"X has {len(table)} sample(s) of {table.shape[1]} feature(s), but must be (n, 2): the "
            "coordinates x and y. For covariates, use nsgrid.fit."
        )
    return table[:, ::-1]
