"""One of each kind of object that a user may have pickled, and the numbers that it gives.

Only public names are used here, so that every release can run it.
"""

import numpy as np
import xarray as xr

import nsgrid
from nsgrid import Matern, QuasiMatern
from nsgrid.interop import Gridder, GridRegressor

SHAPE = (10, 14)
POINTS = np.argwhere(np.ones(SHAPE))[:, ::-1].astype(float)


def separable(dy, dx):
    return np.exp(-abs(dy) / 3 - abs(dx) / 2)


def make_objects():
    rng = np.random.default_rng(0)
    regions, observed = np.indices(SHAPE)[1] // 7, rng.random(SHAPE) > 0.15
    local = [QuasiMatern(1, 3, 1.5, 0.01), Matern(2, 1, 0.5, 0.1, 0.5, 0.3)]
    shared = QuasiMatern(0.3, 4, 0.5, 0) + nsgrid.Stationary(separable, 0.02)
    operator = nsgrid.Covariance(
        SHAPE, shared=shared, local=local, regions=regions, observed=observed, spacing=(-1, 2)
    )
    iron = rng.normal(size=SHAPE)
    y = np.where(observed, operator.sample(rng=1) + iron, np.nan)
    labelled = xr.DataArray(y, {"lat": -np.arange(10.0), "lon": np.arange(14.0)}, name="heat")
    regressor = GridRegressor().fit(POINTS, y.ravel())
    regressor.predict(POINTS)  # It keeps its surfaces, and so they are pickled too.
    return {
        "kernels": [shared, *local],
        "operator": operator,
        "preconditioner": operator.preconditioner("g3"),
        "solution": nsgrid.pcg(operator, y[observed]),
        "fit_regions": nsgrid.fit(y, regions=regions, covariates={"iron": iron}),
        "fit_weights": nsgrid.fit(y, weights=[1 + regions], shared=Matern(smoothness=0.5)),
        "fit_labelled": nsgrid.fit(labelled, regions=None),
        "partition": nsgrid.find_regions(y),
        "partition_merged": nsgrid.find_regions(y, method="merge", block=5),
        "filled": nsgrid.fill(y),
        "scores": nsgrid.cross_validate(y, folds=1),
        "grid": nsgrid.io.Grid(y, (-1.0, 2.0), (5.0, 7.0), name="heat"),
        "regressor": regressor,
        "gridder": Gridder().fit(tuple(POINTS.T), y.ravel()),
    }


def _of_fit(fit):
    assert "Log-likelihood" in fit.summary()
    table = [(each.value, each.std_error, *each.interval) for each in fit.parameters.values()]
    mean = fit.predict()[0]
    return [table, fit.bic, fit.regions, fit.residuals, mean, fit.covariance.to_dense()[0]]


def _of_operator(operator):
    return [operator @ np.arange(operator.shape[0], dtype=float)]


_OBSERVERS = {
    "kernels": lambda kernels: [nsgrid.Covariance((4, 5), shared=k).to_dense() for k in kernels],
    "operator": lambda K: [*_of_operator(K), K.solve(np.ones(K.shape[0]), rtol=1e-10)],
    "preconditioner": _of_operator,
    "solution": lambda found: [found.x, found.iterations, found.converged],
    "fit": _of_fit,
    "partition": lambda found: [found.labels, *(each.labels for each in found.candidates)],
    "filled": lambda filled: [filled.mean, filled.std, len(filled.description)],
    "scores": lambda scores: [scores.mae, scores.rmse, scores.coverage, scores.n_pixels],
    "grid": lambda grid: [grid.values, grid.spacing, grid.origin, len(repr(grid)) > 0],
    "regressor": lambda model: [model.predict(POINTS), model.fit_.bic],
    "gridder": lambda model: [model.predict(tuple(POINTS.T)), model.region_],
}


def observe(name, stored):
    parts = _OBSERVERS[name.partition("_")[0]](stored)
    return np.concatenate([np.asarray(part, float).ravel() for part in parts])
