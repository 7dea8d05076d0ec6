"""What the data identify of each region, whatever they leave undecided among the kernels."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from nsgrid._util.checks import Array, Labels
from nsgrid.estimation import (
    LAGS,
    Estimate,
    Parameter,
    Problem,
)
from nsgrid.estimation._semivariances import Semivariances
from nsgrid.estimation._uncertainty import log_normal_parameter, normal_parameter
from nsgrid.prediction._levels import region_levels


@dataclass(frozen=True, eq=False)
class Derived:
    parameters: dict[str, Parameter]
    #: For each name, its place in `values` and `covariance`.
    index: dict[str, int]
    #: On the scale of the intervals, which for a semivariance is the logarithm.
    values: Array
    covariance: Array


def derive(
    problem: Problem, estimate: Estimate, labels: Labels, semivariances: Semivariances
) -> Derived:
    levels, level_covariance = region_levels(problem, estimate, labels)
    lags = [lag for lag in LAGS if semivariances.along(lag)]
    regions = range(len(levels))
    names = [f"region[{k}].level" for k in regions]
    names += [f"region[{k}].semivariance_{lag}" for k in regions for lag in lags]
    logs, gradients = semivariances.logarithms([semivariances.along(lag) for lag in lags])
    gradients = gradients.reshape(logs.size, len(semivariances.x))
    values = np.concatenate([levels, logs.ravel()])
    covariance = scipy.linalg.block_diag(
        level_covariance, gradients @ semivariances.covariance @ gradients.T
    )
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    found = {
        name: (normal_parameter if i < len(levels) else log_normal_parameter)(values[i], errors[i])
        for i, name in enumerate(names)
    }
    ordered = {n: found[n] for k in regions for n in names if n.startswith(f"region[{k}].")}
    return Derived(ordered, {name: i for i, name in enumerate(names)}, values, covariance)
