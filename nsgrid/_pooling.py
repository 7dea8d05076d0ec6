"""Estimates that allow for doubt about the regions, by refits on other plausible partitions."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import special

from nsgrid._parts import Parts
from nsgrid.estimation import Parameter
from nsgrid.kernels import Description
from nsgrid.linalg import plane_of
from nsgrid.partition import draw_labels


def over_partitions(parts: Parts, size: int, rng: np.random.Generator) -> dict[str, Parameter]:
    """As `Fit.over_partitions`."""
    if parts.origin is None or (confidence := parts.confidence) is None:
        raise ValueError(
            "This fit has no Partition with a confidence, so nothing says which other regions are "
            'plausible. Fit with regions="auto", or pass what find_regions returns, not its labels.'
        )
    labels, observed = parts.regions, plane_of(parts.problem.layout).observed
    estimates = [parts.estimate]
    for _ in range(size):
        drawn = draw_labels(labels, confidence, observed, rng)
        same = np.array_equal(drawn, labels)
        estimates.append(parts.estimate if same else parts.refitted(drawn, parts.origin.pattern))
    if short := sum(each.shortfall is not None for each in estimates[1:]):
        message = f"{short} of the {size} refits stopped short of their maximum, and are included."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    descriptions = parts.descriptions
    return {
        name: pool(
            [each.parameters[name] for each in estimates if name in each.parameters],
            descriptions.get(name),
        )
        for name in parts.estimate.parameters
    }


def pool(found: Sequence[Parameter], description: Description | None) -> Parameter:
    """By the rules for multiple imputation of Rubin (1987), on each side of the interval.

    A coefficient of the mean has no description.
    """
    if all(each == found[0] for each in found):
        return found[0]
    table = np.array([(each.interval[0], each.value, each.interval[1]) for each in found])
    if description is not None and description.role == "angle":
        table -= math.pi * np.round((table[:, 1:2] - table[0, 1]) / math.pi)
    if unclear := [each.status for each in found if each.status != "ok"]:
        widest = float(table[:, 0].min()), float(table[:, 2].max())
        status = unclear[0] if len(unclear) == len(found) == unclear.count(unclear[0]) else None
        return Parameter(float(np.median(table[:, 1])), math.inf, widest, status or "unidentified")

    errors = np.array([each.std_error for each in found])
    if logged := description is not None and description.logged and table.min() > 0:
        errors, table = errors / table[:, 1], np.log(table)
    values, count = table[:, 1], len(found)
    between = (1 + 1 / count) * values.var(ddof=1)
    within = ((table - values[:, None]) ** 2).mean(axis=0)
    reach = np.sqrt(within + special.stdtrit(count - 1, 0.975) ** 2 * between)
    points, error = values.mean() + reach * (-1, 0, 1), math.sqrt((errors**2).mean() + between)
    if logged:
        points = np.exp(points)
        error *= points[1]
    low, value, high = (
        points if description is None else points.clip(*description.allowed)
    ).tolist()
    return Parameter(value, float(error), (low, high))
