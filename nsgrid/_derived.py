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
    Semivariances,
    normal_parameter,
    variance_parameter,
)
from nsgrid.prediction import region_levels


@dataclass(frozen=True, eq=False)
class Derived:
    parameters: dict[str, Parameter]
    #: For each name, its place in `values` and `covariance`.
    index: dict[str, int]
    #: On the scale of the intervals, which for a semivariance is the logarithm less its bias.
    values: Array
    covariance: Array


def derive(
    problem: Problem, estimate: Estimate, labels: Labels, semivariances: Semivariances
) -> Derived:
    hidden = semivariances.hidden_nuggets().tolist()
    levels, level_covariance = region_levels(problem, estimate, labels, hidden)
    lags = [lag for lag in LAGS if semivariances.along(lag)]
    regions = range(len(levels))
    names = [f"region[{k}].level" for k in regions]
    names += [f"region[{k}].semivariance_{lag}" for k in regions for lag in lags]
    values, errors = (each.ravel() for each in semivariances.at(lags))
    gradients = semivariances.logarithms([semivariances.along(lag) for lag in lags])[1]
    gradients = gradients.reshape(len(values), len(semivariances.x))
    # The bias is a first-order term, and is not to be trusted beyond the error itself.
    biases = np.clip(gradients @ semivariances.bias, -errors, errors)
    covariance = gradients @ semivariances.covariance @ gradients.T

    level_errors = np.sqrt(np.maximum(np.diag(level_covariance), 0))
    parameters = [
        *map(normal_parameter, levels, level_errors),
        *map(variance_parameter, values, errors, biases),
    ]
    found = dict(zip(names, parameters, strict=True))
    ordered = {n: found[n] for k in regions for n in names if n.startswith(f"region[{k}].")}
    return Derived(
        ordered,
        {name: i for i, name in enumerate(names)},
        np.concatenate([levels, np.log(values) - biases]),
        scipy.linalg.block_diag(level_covariance, covariance),
    )
