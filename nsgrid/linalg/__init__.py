"""The covariance operator, its preconditioners, solves, samples and log-determinant."""

from nsgrid.linalg._covariance import Covariance
from nsgrid.linalg._layout import Layout
from nsgrid.linalg._pcg import Solution, pcg
from nsgrid.linalg._system import PRECONDITIONERS, ConvergenceError, Model, System

__all__ = [
    "PRECONDITIONERS",
    "ConvergenceError",
    "Covariance",
    "Layout",
    "Model",
    "Solution",
    "System",
    "pcg",
]
