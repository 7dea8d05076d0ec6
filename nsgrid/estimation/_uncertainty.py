"""Standard errors, intervals, and remarks on what the data leave undecided."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from nsgrid._util.checks import Array
from nsgrid.estimation._objectives import Evaluation
from nsgrid.estimation._parameters import OFFSETS, Space, term_key
from nsgrid.estimation._scoring import Domain
from nsgrid.kernels import Description

_Z = float(special.ndtri(0.975))
# Past these standard errors, an interval spans a factor of 350, every smoothness or every angle.
_VAGUE_LOGARITHM = 1.5
_VAGUE_SMOOTHNESS = 0.9
_VAGUE_ANGLE = math.pi / 2 / _Z
# Keeps the information invertible, as if each parameter were known to within this many steps.
_PRIOR_WIDTH = 30.0
# An error of this many steps owes more than a tenth of its precision to that.
_VAGUE_STEPS = 10.0


@dataclass(frozen=True)
class Parameter:
    """An estimate. Unless `status` is "ok", `std_error` is infinite and `interval` is open."""

    value: float
    std_error: float
    #: With 95% confidence, given the regions.
    interval: tuple[float, float]
    #: "ok", "lower bound", "upper bound" or "unidentified".
    status: str = "ok"


def normal_parameter(value: float, std_error: float) -> Parameter:
    value, std_error = float(value), float(std_error)
    return Parameter(value, std_error, (value - _Z * std_error, value + _Z * std_error))


def log_normal_parameter(logarithm: float, error: float) -> Parameter:
    """A positive quantity, from its logarithm and that one's standard error."""
    value = math.exp(logarithm)
    if error > _VAGUE_LOGARITHM:
        return Parameter(value, math.inf, (0.0, math.inf), "unidentified")
    spread = math.exp(_Z * error)
    return Parameter(value, value * float(error), (value / spread, value * spread))


def variance_parameter(value: float, error: float, bias: float) -> Parameter:
    """A variance, from the standard error and the bias of its logarithm.

    The interval is that of a χ² with the same spread: Satterthwaite (1946), Biometrics Bulletin 2,
    110–114.
    """
    value, error = float(value), float(error)
    if error > _VAGUE_LOGARITHM:
        return Parameter(value, math.inf, (0.0, math.inf), "unidentified")
    if error**2 < np.finfo(float).eps:
        return Parameter(value, 0.0, (value, value))
    df = 2 / error**2
    low, high = (value * math.exp(-bias) * (df / special.chdtri(df, [0.025, 0.975]))).tolist()
    return Parameter(value, value * error, (low, high))


def on_normal_scale(parameter: Parameter, description: Description | None) -> tuple[float, float]:
    """(value, standard error) on the scale where a parameter is nearest to normal.

    A coefficient of the mean has no description.
    At a bound, the error is read from the interval's closed end. It is infinite if there is none.
    """
    if description is None:
        return parameter.value, parameter.std_error
    low, high = parameter.interval
    points = np.array([low, parameter.value, high])
    if description.logged:
        with np.errstate(divide="ignore"):
            points = np.log(points + OFFSETS.get(description.role or "", 0))
    least = description.bounds[0]
    end = points[0] if parameter.status == "upper bound" and low > least else points[2]
    return float(points[1]), float(abs(end - points[1])) / _Z


def vector_covariance(space: Domain, at: Evaluation) -> Array:
    """I⁻¹(I + S/N)I⁻¹, with S the covariance of the N probes' scores.

    This is the inverse Godambe information of Stein, Chen and Anitescu (2013).
    """
    units = space.units(at.x, at.information)
    values, vectors = np.linalg.eigh(at.information * np.outer(units, units))
    inverse = (vectors / (np.maximum(values, 0) + _PRIOR_WIDTH**-2)) @ vectors.T
    inverse *= np.outer(units, units)
    count = len(at.probe_scores)
    if count == 1:
        # One probe shows no spread. Allow as much noise as a probe drawn from the model has.
        return 2 * inverse
    errors = (at.probe_scores - at.score) @ inverse
    return inverse + errors.T @ errors / max(count * (count - 1), 1)


def describe(space: Space, x: Array, values: Array, errors: Array) -> dict[str, Parameter]:
    """`errors` are of the logarithm where the space takes one, else in the values' own units."""
    parameters, owners = {}, [slot.process for slot in space.slots]
    scaled = space.named("variance") | space.named("nugget")
    for i, slot in enumerate(space.slots):
        value, error, status = float(values[i]), float(errors[i]), "ok"
        low, high = value - _Z * error, value + _Z * error
        role, (least, most) = space.descriptions[i].role, space.descriptions[i].bounds
        if space.logged[i]:
            offset = float(space.offsets[i])
            vague = error > (_VAGUE_SMOOTHNESS if role == "smoothness" else _VAGUE_LOGARITHM)
            spread = math.inf if vague else math.exp(_Z * error)
            low, high = (
                max((value + offset) / spread - offset, 0),
                (value + offset) * spread - offset,
            )
            error *= value + offset
        elif role == "angle":
            vague = error > _VAGUE_ANGLE
            low, high = (-math.inf, math.inf) if vague else (low, high)
        elif role is None:
            vague = error > min((most - least) / 2, _VAGUE_STEPS * space.linear_unit(i, value))
            low, high = (least, most) if vague else (low, high)
        else:
            vague = error > values[scaled & np.isin(owners, (0, slot.process))].sum() > value
            low, high = (0, math.inf) if vague else (max(low, 0), high)
        low, high = max(low, least), min(high, most)
        if math.isclose(x[i], space.lower[i]):
            status, low = "lower bound", least
        elif math.isclose(x[i], space.upper[i]):
            status, high = "upper bound", most
        elif vague:
            status = "unidentified"
        error = error if status == "ok" else math.inf
        parameters[space.key(slot)] = Parameter(value, error, (float(low), float(high)), status)
    return parameters


def remarks(space: Space, at: Evaluation, covariance: Array) -> list[str]:
    """Sentences on vanishing variances and on ridges."""
    notes = []
    variances = np.flatnonzero(space.named("variance"))
    keys = [space.key(slot) for slot in space.slots]
    vanishing = [i for i in variances if at.information[i, i] < 0.05]
    if vanishing:
        notes.append(
            f"Next to nothing, so that the rest of the same kernel means little: "
            f"{', '.join(keys[i] for i in vanishing)}."
        )

    spread = np.sqrt(np.diag(covariance))
    owners = np.array([slot.process for slot in space.slots])
    ridges = np.abs(covariance / np.outer(spread, spread))[owners == 0].max(axis=0, initial=0) > 0.9
    if traded := sorted(set(owners[ridges]) - {0}):
        notes.append(
            f"The shared process trades off against {', '.join(map(term_key, traded))}: "
            "their sum is better known than either part."
        )
    return notes
