"""A joint fit from start to end, and what it found, as plain data in the user's units."""

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import special

from nsgrid._util.checks import Array
from nsgrid._util.progress import Report, silent
from nsgrid.estimation._estimate import Settings, find_maximum
from nsgrid.estimation._joint_estimation import JointEstimation
from nsgrid.estimation._joint_parameters import JointSpace
from nsgrid.estimation._objectives import Evaluation
from nsgrid.estimation._problem import Problem
from nsgrid.estimation._record import Estimate, as_correlations, describe_mean, notes_on
from nsgrid.estimation._semivariances import LAGS
from nsgrid.estimation._stack_problem import regression_of
from nsgrid.estimation._uncertainty import (
    Parameter,
    describe,
    log_normal_parameter,
    normal_parameter,
    remarks,
    vector_covariance,
)
from nsgrid.linalg import JointSystem, Model

_Z = float(special.ndtri(0.975))
# The standard errors rest on the information of this many stencils over the number of layers. The
# sample then moves them by a few percent at most.
_INFORMED_STENCILS = 6_000
# With a larger standard error, a correlation's interval holds nearly every value.
_VAGUE_CORRELATION = 0.7
# A correlation this near ±1 is where the search stops a matrix that has become singular.
_PERFECT = 1e-4


@dataclass(frozen=True, eq=False)
class Quantities:
    """Functions of the covariance's parameters: correlations, and logarithms of semivariances."""

    names: tuple[str, ...]
    values: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class JointEstimate(Estimate):
    #: Of each region: its correlations, pair by pair, then its quantities at each lag.
    quantities: Quantities


def estimate_jointly(
    problem: Problem,
    pattern: Model,
    settings: Settings,
    *,
    start: Model | None = None,
    report: Report = silent,
) -> JointEstimate:
    """As `estimate`, for a stack. Each variance and nugget that is None stands for a matrix."""
    estimation = JointEstimation(problem, pattern)
    rng = np.random.default_rng(settings.seed)
    found, log_likelihoods = find_maximum(estimation, settings, start, rng, report)
    space, regression, at = estimation.space, regression_of(problem), found.best.linear  # type: ignore[attr-defined]

    # The errors come from the matrices' own entries, and so allow that a singular one is not.
    system = JointSystem(estimation.layout, space.model(at.x), space.names)
    if space.slots:
        slopes = space.slopes(at.x)
        information = system.information(_INFORMED_STENCILS // space.n_layers)
        at = dataclasses.replace(at, information=information * np.outer(slopes, slopes))
    covariance = vector_covariance(_Entries(space), at)  # type: ignore[arg-type]
    parameters, gradients, notes = _describe(estimation, at, covariance)

    units = regression.for_coefficients(estimation.scales)
    coefficients = problem.offset + units * found.best.coefficients
    information = found.best.coefficient_information + np.diag(regression.aliased)
    spread = np.linalg.inv(information).astype(float)
    spread *= np.outer(units, units)
    means, mean_covariance = describe_mean(regression, coefficients, spread)
    if regression.mean == "regional":
        notes += [
            f"Layer {name} has no pixel in region {k}, so it takes the mean of its largest region "
            "there, and the data say nothing of its own variation there."
            for k in range(problem.layout.n_local)
            for layer, name in enumerate(regression.names)
            if [k, layer] not in regression.places.tolist()
        ]
    quantities = _quantities(estimation, system, space.slopes(at.x), covariance)
    report("Done", 1)
    return JointEstimate(
        model=estimation.model(at.x),
        coefficients=coefficients,
        coefficient_covariance=spread,
        parameters=means | parameters,
        correlations=scipy.linalg.block_diag(
            as_correlations(mean_covariance), as_correlations(gradients @ covariance @ gradients.T)
        ),
        log_likelihoods=log_likelihoods,
        seed=settings.seed,
        converged=bool(found.converged),
        evaluations=found.evaluations,
        notes=notes_on(found, estimation.tiny_regions, notes),
        quantities=quantities,
    )


@dataclass(frozen=True)
class _Entries:
    """The vector with the entries of each root's square, as far as standard errors need it."""

    space: JointSpace

    def units(self, x: Array, information: Array) -> Array:
        space = self.space
        units, steps = space.units(x, information), space.steps[[s.process for s in space.slots]]
        return np.where(space.shapes, units, np.maximum(units, steps) ** 2)


def correlation_parameter(value: float, error: float) -> Parameter:
    """The interval is symmetric in the z of Fisher (1921), unless ±1 is within its reach."""
    value, error = float(np.clip(value, -1, 1)), float(error)
    if not error < _VAGUE_CORRELATION:
        return Parameter(value, math.inf, (-1.0, 1.0), "unidentified")
    low, high = max(value - _Z * error, -1.0), min(value + _Z * error, 1.0)
    if 1 - abs(value) < min(_PERFECT, error):
        return Parameter(value, math.inf, (low, high), f"{'upper' if value > 0 else 'lower'} bound")
    if low > -1 and high < 1:
        reach = _Z * error / (1 - value**2 or 1)
        low, high = (math.tanh(math.atanh(value) + sign * reach) for sign in (-1, 1))
    return Parameter(value, error, (low, high))


def _correlate(matrix: Array, changes: Array) -> tuple[Array, Array]:
    """The correlation of each pair of layers, and `[pair, i]` its derivative along `changes[i]`."""
    a, b = np.triu_indices(len(matrix), 1)
    variances = np.diag(matrix) + 1e-150
    relative = np.diagonal(changes, axis1=1, axis2=2) / variances
    roots = np.sqrt(variances[a] * variances[b])
    values = matrix[a, b] / roots
    return values, (changes[:, a, b] / roots - values * (relative[:, a] + relative[:, b]) / 2).T


def _pairs(names: tuple[str, ...]) -> list[str]:
    return [f"[{a},{b}]" for a, b in itertools.combinations(names, 2)]


def _errors(gradients: Array, covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", gradients, covariance, gradients), 0))


def _describe(
    estimation: JointEstimation, at: Evaluation, covariance: Array
) -> tuple[dict[str, Parameter], Array, list[str]]:
    """The covariance's parameters, their gradients by the entries, and remarks on them."""
    space, single = estimation.space, estimation.space.single
    names, scales = regression_of(estimation.problem).names, estimation.scales

    # A kernel's shape, and the size of its matrix, are described as those of one layer are.
    reduced = space.reduced(at.x)
    to_reduced = np.equal.outer(np.arange(len(reduced)), space.owners).astype(float)
    from_reduced = to_reduced.copy()
    for i, block in space.blocks.items():
        square = np.linalg.matrix_power(space.root(at.x, i), 2)
        from_reduced[i, block] = space.entries(square)
        to_reduced[i, block] = space.entries(np.eye(space.n_layers)) / square.trace()
    spread, values = to_reduced @ covariance @ to_reduced.T, single.decode(reduced)
    angles = single.named("angle")
    values[angles] = math.pi / 2 - (math.pi / 2 - values[angles]) % math.pi
    shapes = describe(single, reduced, values, np.sqrt(np.diag(spread)))
    within = dataclasses.replace(at, information=from_reduced @ at.information @ from_reduced.T)
    notes = remarks(single, within, spread)

    parameters, rows = {}, [np.zeros((0, len(at.x)))]
    for i, slot in enumerate(single.slots):
        key = single.key(slot)
        if i not in space.blocks:
            parameters[key] = shapes[key]
            rows.append(to_reduced[i : i + 1])
            continue
        matrix, changes = space.matrix(at.x, i), np.zeros((len(at.x), len(names), len(names)))
        changes[space.blocks[i]] = [each.matrix for each in space.names[space.blocks[i]]]
        rows.append(np.diagonal(changes, axis1=1, axis2=2).T)
        sizes = zip(names, np.diag(matrix), _errors(rows[-1], covariance), scales**2, strict=True)
        for name, value, error, unit in sizes:
            if slot.name == "variance":
                found = log_normal_parameter(math.log(value * unit), error / value)
            else:
                found = normal_parameter(value * unit, error * unit)
                found = dataclasses.replace(
                    found, interval=(max(found.interval[0], 0.0), found.interval[1])
                )
            parameters[f"{key}[{name}]"] = found
        correlations, gradients = _correlate(matrix, changes)
        rows.append(gradients)
        owner = key.removesuffix(slot.name) + "noise_" * (slot.name == "nugget")
        described = map(correlation_parameter, correlations, _errors(gradients, covariance))
        parameters |= zip([f"{owner}correlation{p}" for p in _pairs(names)], described, strict=True)
    return parameters, np.concatenate(rows), notes


def _quantities(
    estimation: JointEstimation, system: JointSystem, slopes: Array, covariance: Array
) -> Quantities:
    """By the delta method. With weights, a region is where its weight is 1 and the others' 0.

    The correlation at a lag is that of differences so far apart, without their noise. Geostatistics
    calls it the codispersion coefficient.
    """
    layout, layers = estimation.layout, regression_of(estimation.problem).names
    steps = [(0, 0)] + [(lag * dy, lag * (1 - dy)) for lag in LAGS for dy in (1, 0)]
    dy, dx = np.array(steps).T
    fits = (dy < layout.shape[1]) & (dx < layout.shape[2])
    signal, signal_changes = system.signal_at(dy * fits, dx * fits)
    noise, noise_changes = system.noise()
    owners = np.array([slot.process for slot in estimation.space.slots], int)

    names, values, rows = [], [], []
    for k in range(max(layout.n_local, 1)):
        processes = [0, 1 + k][: 1 + bool(layout.n_local)]
        own = slopes * np.isin(owners, processes)
        at, changes = signal[processes].sum(axis=0), signal_changes * own[:, None, None, None]
        correlations, gradients = _correlate(at[0], changes[:, 0])
        names += [f"region[{k}].correlation{pair}" for pair in _pairs(layers)]
        values.append(correlations)
        rows.append(gradients)
        for lag in LAGS:
            if not (chosen := fits & (dy + dx == lag)).any():
                continue
            differences = at[0] - at[chosen].mean(axis=0)
            change = changes[:, 0] - changes[:, chosen].mean(axis=1)
            correlations, gradients = _correlate(differences, change)
            names += [f"region[{k}].correlation_{lag}{pair}" for pair in _pairs(layers)]
            values.append(correlations)
            rows.append(gradients)
            sizes = np.diag(differences + noise[processes].sum(axis=0))
            change += noise_changes * own[:, None, None]
            names += [f"region[{k}].semivariance_{lag}[{layer}]" for layer in layers]
            values.append(np.log(sizes) + 2 * np.log(estimation.scales))
            rows.append((np.diagonal(change, axis1=1, axis2=2) / sizes).T)
    gradients = np.concatenate(rows)
    return Quantities(tuple(names), np.concatenate(values), gradients @ covariance @ gradients.T)
