"""Checks of a fitted model against its data."""

from nsgrid._diagnostics._observed import observed_values
from nsgrid._diagnostics._problems import find_problems, quick_problems
from nsgrid._diagnostics._residuals import LeaveOneOut, ranked_outliers
from nsgrid._diagnostics._variograms import DIRECTIONS, Variogram, Variograms, choose_lags

__all__ = [
    "DIRECTIONS",
    "LeaveOneOut",
    "Variogram",
    "Variograms",
    "choose_lags",
    "find_problems",
    "observed_values",
    "quick_problems",
    "ranked_outliers",
]
