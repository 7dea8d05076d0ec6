"""Non-stationary Gaussian-process models for large gridded data."""

from nsgrid import io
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
    "fit",
    "io",
    "likelihood_ratio",
    "load",
    "pcg",
]
