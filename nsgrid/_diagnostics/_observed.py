"""The derived quantities as the observed pixels alone give them, to judge the estimates by."""

import math

import numpy as np

from nsgrid._diagnostics._variograms import DIRECTIONS, paired
from nsgrid._parts import Parts
from nsgrid.estimation import LAGS


def observed_values(parts: Parts) -> dict[str, float]:
    """By the names of `Fit.derived`. A semivariance is NaN if its region has no such pairs."""
    problem, regions = parts.problem, parts.regions
    field, found = parts.residuals / problem.scale, {}
    for k in range(regions.max() + 1):
        inside = problem.layout.observed & (regions == k)
        found[f"region[{k}].level"] = float(problem.y[inside].mean())
        for lag in LAGS:
            halves = []
            for dy, dx in DIRECTIONS[:2]:
                a, b = paired(field.shape, (lag * dy, lag * dx))
                if (both := inside[a] & inside[b]).any():
                    halves.append(np.mean((field[a][both] - field[b][both]) ** 2) / 2)
            mean = float(np.mean(halves)) if halves else math.nan
            found[f"region[{k}].semivariance_{lag}"] = problem.scale**2 * mean
    return {name: found[name] for name in parts.derived.parameters}
