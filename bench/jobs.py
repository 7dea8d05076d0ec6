"""The work that bench/targets.py times.

An earlier commit runs this file too. So a job takes plain arrays, and uses only what the first
release had. It returns the work to time, and a function from that work's result to facts about it.
"""

import sys
import time
from pathlib import Path

import numpy as np

import nsgrid
from nsgrid._bench import peak_memory, time_runs
from nsgrid._bench._baseline import unit_of_time


def _kernels(parameters):
    shared, *local = (nsgrid.QuasiMatern(*each) for each in parameters)
    return {"shared": shared, "local": local}


def _errors(y, truth, prediction):
    hidden = np.isnan(y) & ~np.isnan(truth)
    error, std = (prediction[0] - truth)[hidden], prediction[1][hidden]
    return {"rmse": np.sqrt(np.mean(error**2)), "coverage": np.mean(np.abs(error) <= 1.96 * std)}


def product(y, regions, kernels, threads):
    K = nsgrid.Covariance(y.shape, regions=regions, threads=threads, **_kernels(kernels))
    return lambda: K @ y.ravel(), lambda _: {}


def fit(y, threads, **options):
    def facts(found):
        said = {"converged": found.converged, "log_likelihood": found.log_likelihood}
        return said if "regions" in options else said | {"n_regions": int(found.regions.max()) + 1}

    return lambda: nsgrid.fit(y, threads=threads, **options), facts


def fill(y, truth, threads):
    return lambda: nsgrid.fill(y, threads=threads), lambda r: _errors(y, truth, tuple(r))


def predict(y, truth, regions, kernels, threads):
    known = nsgrid.fit(y, regions=regions, threads=threads, **_kernels(kernels))
    return known.predict, lambda r: _errors(y, truth, r)


def fit_and_predict(y, truth, threads):
    def work():
        kernel = nsgrid.Matern(smoothness=0.5)
        found = nsgrid.fit(y, regions=None, shared=kernel, threads=threads)
        return found.converged, found.predict()

    return work, lambda r: {"converged": r[0]} | _errors(y, truth, r[1])


def _warm_up():
    """Load what the first call would, at next to no cost."""
    y = np.random.default_rng(0).standard_normal((12, 12))
    nsgrid.fit(y, regions=None, shared=nsgrid.QuasiMatern(1, 2, 1, 0.1), threads=1)


def sources():
    """Where the package and its extension came from."""
    _warm_up()
    return [Path(sys.modules[name].__file__) for name in ("nsgrid", "nsgrid._native._core")]


def run(job, inputs, threads):
    """(seconds, seconds in 1 U, peak bytes, facts). Only a product is repeated."""
    _warm_up()
    work, inspect = job(threads=threads, **inputs)
    if job is product:
        times, result = time_runs(lambda: work, 5)
    else:
        start = time.perf_counter()
        result = work()
        times = [time.perf_counter() - start]
    peak, convolve = peak_memory(), unit_of_time(inputs["y"].shape)
    unit = np.median(time_runs(lambda: convolve, 3)[0])
    return float(np.median(times)), float(unit), peak, inspect(result)
