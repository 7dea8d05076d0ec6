"""Wald tests of equality: of two parameters, two derived quantities, or two regions' textures.

Each gives (statistic, degrees of freedom), after Wald (1943), Trans. Amer. Math. Soc. 54, 426–482.
"""

import math
import re
import warnings

import numpy as np

from nsgrid._parts import Parts
from nsgrid._util.checks import Array
from nsgrid.estimation import LAGS, JointEstimate, Quantities, on_normal_scale
from nsgrid.kernels import is_matern

_REGION = re.compile(r"region\[(\d+)\]")
# Contrasts that the others fix to within this share of their variance add no degree of freedom:
# what is left of them is the curvature that the delta method ignores.
_REDUNDANT = 1e-3
# A standard error of a logarithm that is below this is rounding.
_NO_ERROR = 1e-9


def wald_test(parts: Parts, name_a: str, name_b: str) -> tuple[float, int]:
    names = name_a, name_b
    if not any(isinstance(name, str) and name.startswith("region[") for name in names):
        _check_names(names, list(parts.estimate.parameters), "estimated parameters")
        return _compare_parameters(parts, name_a, name_b), 1
    derived = parts.derived
    regions = list(dict.fromkeys(name.partition(".")[0] for name in derived.parameters))
    known = [*regions, *derived.parameters, *parts.estimate.parameters]
    _check_names(names, known, "regions, derived quantities and estimated parameters")
    if _REGION.fullmatch(name_a):
        first, second = map(regions.index, names)
        if isinstance(parts.estimate, JointEstimate):
            return _compare_stacked(parts.estimate.quantities, len(regions), first, second)
        return _compare_textures(parts, first, second)
    pair = [derived.index[name] for name in names]
    (a, b), ((aa, ab), (_, bb)) = derived.values[pair], derived.covariance[np.ix_(pair, pair)]
    if not (variance := aa + bb - 2 * ab) > _NO_ERROR * (aa + bb):
        raise _nothing_estimated(name_a, name_b)
    return float((a - b) ** 2 / variance), 1


def _check_names(names: tuple[str, str], known: list[str], what: str) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{name!r} is not among the {what}: {', '.join(known)}.")
    if names[0] == names[1]:
        raise ValueError(f"Both names are {names[0]!r}, but a comparison needs two parameters.")
    if _kind(names[0]) != _kind(names[1]):
        raise ValueError(
            f"{names[0]} and {names[1]} are different kinds of parameter, but a comparison needs "
            "two of one kind, such as two ranges or two slopes."
        )


def _kind(name: str) -> tuple[str, str]:
    own = name.partition(".")[2].partition("[")[0]  # In a stack, the layers' names follow.
    if name.startswith("region["):
        return "region", own.partition("_")[0]
    return ("mean", "") if name.startswith("mean") else ("kernel", own)


def _nothing_estimated(name_a: str, name_b: str) -> ValueError:
    return ValueError(
        f"The model fixes the difference between {name_a} and {name_b}, so there is nothing to "
        "test. Leave some of the kernels' parameters None, to be estimated."
    )


def _compare_parameters(parts: Parts, name_a: str, name_b: str) -> float:
    parameters, described = parts.estimate.parameters, parts.descriptions
    is_angle = name_a in described and described[name_a].role == "angle"
    (a, error_a), (b, error_b) = (
        (parameters[n].value, parameters[n].std_error)
        if _kind(n)[1].endswith("correlation") and n not in described
        else on_normal_scale(parameters[n], described.get(n))
        for n in (name_a, name_b)
    )
    if math.isinf(error_a + error_b):
        warnings.warn(
            f"The data do not identify {name_a if math.isinf(error_a) else name_b}, so the "
            "Wald test cannot reject. Hold some other parameters, or pass shared=None.",
            stacklevel=4,
        )
        return 0.0
    difference = math.remainder(a - b, math.pi) if is_angle else a - b
    order = list(parameters)
    correlation = parts.estimate.correlations[order.index(name_a), order.index(name_b)]
    ratio = error_b / error_a
    return float((difference / error_a) ** 2 / (1 + ratio**2 - 2 * correlation * ratio))


def _compare_textures(parts: Parts, a: int, b: int) -> tuple[float, int]:
    """By the logarithms of the semivariances at `LAGS`, and of their ratios between directions."""
    semivariances, (rows, columns) = parts.semivariances, parts.problem.layout.grid.shape
    lags = [directions for lag in LAGS if (directions := semivariances.along(lag))]
    contrasts = np.eye(len(lags))
    terms = [t for k in (a, b) for t in getattr(semivariances.space.pattern[1 + k], "terms", ())]
    if min(rows, columns) > 1 and not all(is_matern(t) and t.anisotropy == 1 for t in terms):
        lags += [[(1, 0)], [(0, 1)], [(1, 1)], [(1, -1)]]
        contrasts = np.eye(len(lags))
        contrasts = np.vstack([contrasts[:-4], contrasts[-4::2] - contrasts[-3::2]])
    logs, gradients = semivariances.logarithms(lags)
    differences, slopes = contrasts @ (logs[a] - logs[b]), contrasts @ (gradients[a] - gradients[b])
    return _test_contrasts(differences, slopes @ semivariances.covariance @ slopes.T, a, b)


def _compare_stacked(quantities: Quantities, n_regions: int, a: int, b: int) -> tuple[float, int]:
    """By every layer's semivariances, and the correlations between the layers."""
    rows = np.eye(len(quantities.values)).reshape(n_regions, -1, len(quantities.values))
    # Those at the lags add many degrees of freedom, and little that the others do not tell.
    lagged = np.array([".correlation_" in name for name in quantities.names[: rows.shape[1]]])
    contrasts = (rows[a] - rows[b])[~lagged]
    covariance = contrasts @ quantities.covariance @ contrasts.T
    return _test_contrasts(contrasts @ quantities.values, covariance, a, b)


def _test_contrasts(differences: Array, covariance: Array, a: int, b: int) -> tuple[float, int]:
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    if not (free := errors > _NO_ERROR).any():
        raise _nothing_estimated(f"region[{a}]", f"region[{b}]")
    errors, covariance = errors[free], covariance[np.ix_(free, free)]
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    kept = values > _REDUNDANT
    scores = (differences[free] / errors) @ vectors[:, kept]
    return float((scores**2 / values[kept]).sum()), int(kept.sum())
