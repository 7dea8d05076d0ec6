"""Non-stationary Gaussian-process models for large gridded data."""

from nsgrid.kernels import Matern, QuasiMatern, Stationary
from nsgrid.linalg import ConvergenceError, Covariance, pcg

__all__ = [
    "ConvergenceError",
    "Covariance",
    "Matern",
    "QuasiMatern",
    "Stationary",
    "pcg",
]
