"""Non-stationary Gaussian-process models for large gridded data."""

from nsgrid import distributed, interop, io
from nsgrid._fill import fill
from nsgrid._fill_check import cross_validate
from nsgrid._fit import fit
from nsgrid._likelihood_ratio import likelihood_ratio
from nsgrid._result import Fit
from nsgrid._saving import load
from nsgrid.kernels import Matern, QuasiMatern, Stationary
from nsgrid.linalg import ConvergenceError, Covariance, pcg
from nsgrid.partition import Partition, find_regions, rand_index

__all__ = [
    "ConvergenceError",
    "Covariance",
    "Fit",
    "Matern",
    "Partition",
    "QuasiMatern",
    "Stationary",
    "cross_validate",
    "distributed",
    "fill",
    "find_regions",
    "fit",
    "interop",
    "io",
    "likelihood_ratio",
    "load",
    "pcg",
    "rand_index",
]
