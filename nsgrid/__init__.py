"""Non-stationary Gaussian-process models for large gridded data."""

from nsgrid import interop, io
from nsgrid._fill import fill
from nsgrid._fill_check import cross_validate
from nsgrid._fit import fit
from nsgrid._result import Fit, likelihood_ratio
from nsgrid._saving import load
from nsgrid.kernels import Matern, QuasiMatern, Stationary
from nsgrid.linalg import ConvergenceError, Covariance, pcg

__all__ = [
    "ConvergenceError",
    "Covariance",
    "Fit",
    "Matern",
    "QuasiMatern",
    "Stationary",
    "cross_validate",
    "fill",
    "fit",
    "interop",
    "io",
    "likelihood_ratio",
    "load",
    "pcg",
]
