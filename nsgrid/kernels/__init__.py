"""Stationary covariance kernels, their values on a grid's lags, and their derivatives."""

from nsgrid.kernels._base import PARAMETERS, Kernel, Parametric, Sum, Term, add_terms, check_kernel
from nsgrid.kernels._lags import Lags, TorusLags, spectrum_on
from nsgrid.kernels._matern import Matern
from nsgrid.kernels._quasi_matern import QuasiMatern
from nsgrid.kernels._stationary import Stationary

__all__ = [
    "PARAMETERS",
    "Kernel",
    "Lags",
    "Matern",
    "Parametric",
    "QuasiMatern",
    "Stationary",
    "Sum",
    "Term",
    "TorusLags",
    "add_terms",
    "check_kernel",
    "spectrum_on",
]
