"""nsgrid against other packages: the same data, kernel and threads, in one run.

    pip install gpboost gstools debiased-spatial-whittle
    NSGRID_DATA=FOLDER python bench/peers.py [crop] [satellite]

Each method estimates a constant mean and an exponential kernel with a nugget from the training
pixels of heaton_satellite.npz, then predicts the mean and standard deviation of the test pixels.
Its time counts all of its set-up, but not its imports.
"""

import argparse
import functools
import importlib
import importlib.metadata
import importlib.util
import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.optimize
from scipy import stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import nsgrid
from nsgrid._bench import (
    describe_machine,
    duration,
    figure,
    in_child,
    markdown,
    peak_memory,
    time_runs,
)
from nsgrid._util.checks import count_threads
from nsgrid._util.memory import format_bytes

#: Of each predicted pixel, for the methods that krige locally.
NEIGHBOURS = 30
CROP = (50, 60)


# A method fits `y`, and returns a function from a mask of pixels to their (mean, std), with
# whether it converged.


def fit_nsgrid(y, threads):
    fit = nsgrid.fit(y, regions=None, shared=nsgrid.Matern(smoothness=0.5), threads=threads)
    return lambda wanted: [grid[wanted] for grid in fit.predict()], fit.converged


def places(mask):
    return np.argwhere(mask).astype(float)


def fit_gpboost(y, threads, neighbours):
    """The exponential kernel needs no Bessel function, so it is GPBoost's fastest Matérn."""
    import gpboost

    observed = ~np.isnan(y)
    model = gpboost.GPModel(
        gp_coords=places(observed),
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=neighbours,
        num_parallel_threads=threads,
    )
    # Its default tolerance, 1e-6, spends twice the iterations on digits that prediction ignores.
    model.fit(y[observed], X=np.ones((observed.sum(), 1)), params={"delta_rel_conv": 1e-4})

    def predict(wanted):
        model.set_prediction_data(num_neighbors_pred=NEIGHBOURS)
        ones = np.ones((wanted.sum(), 1))
        found = model.predict(gp_coords_pred=places(wanted), X_pred=ones, predict_var=True)
        return found["mu"], np.sqrt(found["var"])

    return predict, True


def fit_whittle(y, threads):
    """The package predicts only densely and with no std, so its estimate is kriged locally."""
    from debiased_spatial_whittle.grids.base import RectangularGrid
    from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
    from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
    from debiased_spatial_whittle.models.univariate import ExponentialModel, NuggetModel

    # Its search is on the parameters as they are, so it needs them all to be about 1.
    observed, mean, scale, length = ~np.isnan(y), np.nanmean(y), np.nanstd(y), max(y.shape) / 10
    grid = RectangularGrid(y.shape, (1 / length,) * 2, observed.astype(float))
    model = NuggetModel(smooth := ExponentialModel(rho=1.0, sigma=1.0), nugget=0.01)
    smooth.param.rho.bounds = smooth.param.sigma.bounds = 1e-3, 1e3
    periodogram = Periodogram()
    estimator = Estimator(DebiasedWhittle(periodogram, ExpectedPeriodogram(grid, periodogram)))
    estimator(model, np.nan_to_num((y - mean) / scale))

    def predict(wanted):
        shape = float(smooth.rho) * length, float(model.nugget)
        known, values = places(observed), y[observed] - mean
        found, variance = krige_locally(known, values, places(wanted), *shape, threads)
        return mean + found, scale * float(smooth.sigma) * np.sqrt(variance)

    return predict, bool(estimator.opt_result.success)


def krige_locally(known, values, wanted, length, nugget, threads):
    """(mean, variance) by simple kriging, for a total variance of 1."""
    distances, nearest = KDTree(known).query(wanted, NEIGHBOURS, workers=threads)
    mean, variance, points = np.empty(len(wanted)), np.empty(len(wanted)), known @ [1, 1j]
    for start in range(0, len(wanted), 256):
        part = slice(start, start + 256)
        near = points[nearest[part]]
        among = (1 - nugget) * np.exp(np.abs(near[:, :, None] - near[:, None]) / -length)
        among += nugget * np.eye(NEIGHBOURS)
        cross = (1 - nugget) * np.exp(distances[part] / -length)
        weights = np.linalg.solve(among, cross[..., None])[..., 0]
        mean[part] = (weights * values[nearest[part]]).sum(axis=1)
        variance[part] = 1 - (weights * cross).sum(axis=1)
    return mean, variance


def fit_gstools(y, threads):
    """GSTools has no likelihood: it fits the empirical variogram, then solves densely."""
    import gstools

    observed = ~np.isnan(y)
    known, values = places(observed).T, y[observed]
    model = gstools.Exponential(dim=2)
    model.fit_variogram(*gstools.vario_estimate(known, values), nugget=True)

    def predict(wanted):
        kriging = gstools.krige.Ordinary(model, known, values, exact=True, pseudo_inv=False)
        mean, variance = kriging(places(wanted).T)
        return mean, np.sqrt(variance)

    return predict, True


def fit_dense(y, threads):
    """Exact maximum likelihood: the mean and variance profiled out, the rest by their gradient."""
    observed = ~np.isnan(y)
    known, values, n = places(observed), y[observed], observed.sum()
    distances = cdist(known, known)

    def factorise(x):
        length, share = np.exp(x)
        correlation = np.exp(distances / -length)
        factor = scipy.linalg.cholesky(correlation + share * np.eye(n), lower=True)
        solved = scipy.linalg.cho_solve((factor, True), np.column_stack([values, np.ones(n)]))
        mean = solved[:, 0].sum() / solved[:, 1].sum()
        weights = solved @ [1, -mean]
        return correlation, factor, mean, weights, weights @ (values - mean) / n

    def deviance(x):
        correlation, factor, _, weights, variance = factorise(x)
        inverse = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
        # The inverse fills one triangle, and this derivative's diagonal is 0.
        slope = correlation * distances / np.exp(x[0])
        gradient = [
            2 * np.vdot(inverse, slope) - weights @ slope @ weights / variance,
            np.exp(x[1]) * (np.trace(inverse) - weights @ weights / variance),
        ]
        value = n * np.log(variance) + 2 * np.log(np.diag(factor)).sum()
        return value / n, np.array(gradient) / n

    found = scipy.optimize.minimize(
        deviance,
        np.log([max(y.shape) / 10, 0.01]),
        jac=True,
        method="L-BFGS-B",
        bounds=np.log([(0.05, 10 * max(y.shape)), (1e-9, 100)]),
        options={"ftol": 0.02 / n},
    )

    def predict(wanted):
        (_, factor, mean, weights, variance), (length, share) = factorise(found.x), np.exp(found.x)
        cross = np.exp(cdist(known, places(wanted)) / -length)
        explained = (scipy.linalg.solve_triangular(factor, cross, lower=True) ** 2).sum(axis=0)
        return mean + weights @ cross, np.sqrt(variance * (1 + share - explained))

    return predict, bool(found.success)


#: For each name: the method, the module that it loads, and how the table calls it.
METHODS = {
    "nsgrid": (fit_nsgrid, "nsgrid._native.plans", "nsgrid"),
    **{
        f"gpboost-{n}": (
            functools.partial(fit_gpboost, neighbours=n),
            "gpboost",
            f"GPBoost, {n} neighbours",
        )
        for n in (5, 10)
    },
    "whittle": (fit_whittle, "debiased_spatial_whittle.inference.likelihood", "Debiased Whittle"),
    "gstools": (fit_gstools, "gstools", "GSTools"),
    "dense": (fit_dense, "scipy.linalg", "Dense Cholesky"),
}
DENSE = "gstools", "dense"


def package_of(name):
    return METHODS[name][1].partition(".")[0]


class Run(NamedTuple):
    name: str
    fit_seconds: float
    predict_seconds: float
    cpu_seconds: float
    peak_bytes: int | None
    converged: bool
    scores: dict[str, float]

    @property
    def seconds(self):
        return self.fit_seconds + self.predict_seconds


def score(truth, mean, std):
    error, z = np.abs(truth - mean), np.abs(truth - mean) / std
    crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "MAE": error.mean(),
        "RMSE": np.sqrt(np.mean(error**2)),
        "CRPS": crps.mean(),
        "Coverage": np.mean(z <= 1.96),
    }


def run_here(name, y, truth, threads):
    method, module, _ = METHODS[name]
    importlib.import_module(module)
    wanted, stages = np.isnan(y) & ~np.isnan(truth), []

    def work():
        start, cpu = time.perf_counter(), time.process_time()
        predict, converged = method(y, threads)
        middle = time.perf_counter()
        mean, std = predict(wanted)
        stages.append((middle - start, time.perf_counter() - middle, time.process_time() - cpu))
        return converged, mean, std

    times, (converged, mean, std) = time_runs(lambda: work, 3)
    seconds = np.median(stages[-len(times) :], axis=0)
    return Run(name, *seconds, peak_memory(), converged, score(truth[wanted], mean, std))


def run(name, y, truth, threads):
    # The child must find the function in this file by name, which __main__ is not.
    function = importlib.import_module("peers").run_here
    return in_child(function, name, y, truth, threads, threads=threads)


def load(folder):
    with np.load(Path(folder, "heaton_satellite.npz")) as data:
        return data["train"].astype(float), data["truth"].astype(float)


def typical_window(y, shape):
    """The crop whose share of gaps is nearest the whole image's."""
    gaps = np.isnan(y).astype(float)
    shares = scipy.ndimage.uniform_filter(gaps, shape, origin=[-(n // 2) for n in shape])
    shares = shares[: 1 + y.shape[0] - shape[0], : 1 + y.shape[1] - shape[1]]
    top, left = np.unravel_index(np.abs(shares - gaps.mean()).round(9).argmin(), shares.shape)
    return np.s_[top : top + shape[0], left : left + shape[1]]


def table(runs):
    header = ["Method", "Fit", "Predict", "CPU", "Time over the first", "Peak memory"]
    rows = [
        [
            METHODS[each.name][2] + ("" if each.converged else " (not converged)"),
            *map(duration, (each.fit_seconds, each.predict_seconds, each.cpu_seconds)),
            f"{figure(each.seconds / runs[0].seconds)}×",
            format_bytes(each.peak_bytes) if each.peak_bytes else "",
            *(f"{value:.3f}" for value in each.scores.values()),
        ]
        for each in runs
    ]
    return markdown([*header, *runs[0].scores], rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="crop, satellite, or both")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--crop", nargs=2, type=int, default=CROP, metavar=("ROWS", "COLUMNS"))
    parser.add_argument("--threads", type=int, default=count_threads(None))
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - {"crop", "satellite"}:
        parser.error(f"there is no part {sorted(unknown)}; choose crop or satellite")
    if "NSGRID_DATA" not in os.environ:
        parser.error("set NSGRID_DATA to the folder that holds heaton_satellite.npz")

    print(f"{describe_machine()}; {options.threads} thread(s)")
    names = [name for name in options.methods if importlib.util.find_spec(package_of(name))]
    packages = dict.fromkeys(map(package_of, names))
    print(", ".join(f"{each} {importlib.metadata.version(each)}" for each in packages))
    for name in set(options.methods) - set(names):
        print(f"\n{name} is left out: pip install {package_of(name).replace('_', '-')}")
    for part in options.parts or ("crop", "satellite"):
        y, truth = load(os.environ["NSGRID_DATA"])
        if part == "crop":
            window = typical_window(y, tuple(options.crop))
            y, truth = y[window], truth[window]
        if able := [name for name in names if part == "crop" or name not in DENSE]:
            counts = np.isfinite(y).sum(), (np.isnan(y) & np.isfinite(truth)).sum()
            print("\n{}×{}: {:,} training and {:,} test pixels\n".format(*y.shape, *counts))
            print(table([run(name, y, truth, options.threads) for name in able]), flush=True)


if __name__ == "__main__":
    main()
