"""The free covariance parameters as one vector: its bounds, and how a step moves it."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array
from nsgrid.estimation._ridges import Ridges
from nsgrid.kernels import (
    add_terms,
    is_matern,
    parameters_of,
    unit_of,
    unknowns,
    with_values,
)
from nsgrid.linalg import Layout, Model

# For data of variance 1; ranges are in pixels, and in lengths of the grid's longer side.
_VARIANCE_BOUNDS = 1e-10, 1e6
_NUGGET_BOUNDS = 1e-9, 1e3
_SMOOTHNESS_BOUNDS = 0.01, 6.0
_ANISOTROPY_BOUNDS = 0.02, 50.0
_SHORTEST_RANGE = 0.05
_LONGEST_RANGE = 2.5
# Any other positive parameter is sought within this factor of its start: wide enough for a poor
# start, and narrow enough that a formula's powers stay finite.
_OPEN_FACTOR = 1e6

# A step of length 1 changes a logarithm by 1, but that of a variance by this much: a variance has
# to follow its range to the power of twice the smoothness.
_VARIANCE_UNIT = 3.0
_ANGLE_UNIT = 0.5
_SMOOTHNESS_UNIT = 0.6
# On a linear scale, this many steps of length 1 span a parameter's bounds.
_STEPS_ACROSS = 4

#: The logarithm is taken of the value plus this. The likelihood is regular at a smoothness of 0,
#: where a plain logarithm would flatten it: steps would stall and intervals would be endless.
OFFSETS = {"smoothness": 0.5}


class Slot(NamedTuple):
    process: int
    term: int
    name: str


def term_key(process: int, term: int = 0, n_terms: int = 1) -> str:
    """Such as "shared", "local[2]", or "shared[1]" in a sum."""
    owner = "shared" if process == 0 else f"local[{process - 1}]"
    return f"{owner}[{term}]" if n_terms > 1 else owner


def hold_confounded_nuggets(pattern: Model, layout: Layout) -> Model:
    """Hold at 0 each free nugget that other free nuggets can stand in for exactly."""
    free = [p for p, k in enumerate(pattern) if p and k is not None and "nugget" in unknowns(k)]
    covered = bool(free) and len(free) == layout.n_local
    if free and layout.weights is not None:
        squares = np.array([layout.weight(p)[layout.observed] ** 2 for p in free])
        gram = np.einsum("in,jn->ij", squares, squares)
        shares = np.linalg.lstsq(gram, squares.sum(axis=1), rcond=None)[0]
        covered = np.allclose(np.einsum("i,in->n", shares, squares), 1)

    held = list(pattern)
    for process, kernel in enumerate(pattern):
        if kernel is not None:
            terms = list(kernel.terms)
            unknown = [i for i, term in enumerate(terms) if "nugget" in unknowns(term)]
            for i in unknown[0 if process == 0 and covered else 1 :]:
                terms[i] = with_values(terms[i], nugget=0.0)
            held[process] = add_terms(terms)
    return tuple(held)


class Space:
    """Each parameter enters the vector as its kernel describes it: as a logarithm, or as it is.

    A nugget's best value is often 0, which a logarithm would never reach.
    """

    def __init__(self, pattern: Model, layout: Layout) -> None:
        self.pattern = pattern
        self.layout = layout
        self.names = [[unknowns(t) for t in k.terms] if k is not None else [] for k in pattern]
        self.slots = [
            Slot(process, term, name)
            for process, terms in enumerate(self.names)
            for term, names in enumerate(terms)
            for name in names
        ]
        self.index = {slot: i for i, slot in enumerate(self.slots)}
        terms = [k.terms if k is not None else () for k in pattern]
        owners = [(terms[process][term], name) for process, term, name in self.slots]
        self.descriptions = [parameters_of(term)[name] for term, name in owners]
        #: What takes each description's bounds and start to the units of the pattern.
        self.factors = [unit_of(term, name) for term, name in owners]
        self._in_matern = [is_matern(term) for term, _ in owners]
        self.logged = np.array([each.logged for each in self.descriptions], bool)
        self.offsets = np.array([OFFSETS.get(each.role or "", 0.0) for each in self.descriptions])
        grid = layout.grid
        steps = [abs(s) for s, n in zip(grid.spacing, grid.shape, strict=True) if n > 1]
        self.pixel = min(steps, default=abs(grid.spacing[0]))
        self.extent = max(abs(s) * n for s, n in zip(grid.spacing, grid.shape, strict=True))
        #: The mean square of each process's weights, where they are not 0.
        self.strengths = [1.0] * len(pattern)
        if layout.observed_weights is not None:
            self.strengths[1:] = [float(np.mean(w[w != 0] ** 2)) for w in layout.observed_weights]
        limits = np.array([self._bounds(i) for i in range(len(owners))]).reshape(-1, 2)
        self.lower, self.upper = self.encode(limits[:, 0]), self.encode(limits[:, 1])

    def raise_nugget_floor(self, factor: float) -> None:
        low = self.named("nugget") & (self.lower < 1 / factor)
        self.lower = np.where(low, np.minimum(factor * self.lower, self.upper), self.lower)

    def keep_noisy(self, process: int) -> bool:
        """Keep a process's nugget, or else its variance, at 1 or more. False if neither is free."""
        for name, least in (("nugget", 1.0), ("variance", 0.0)):
            for i in np.flatnonzero(self.named(name)):
                if self.slots[i].process == process:
                    self.lower[i] = min(least, self.upper[i])
                    return True
        return False

    def named(self, role: str) -> np.ndarray:
        """The entries with the role of a usual parameter: any variance has that of "variance"."""
        return np.array([each.role == role for each in self.descriptions], bool)

    def own_start(self, i: int) -> float:
        """The start that entry i's kernel gives it, or else one that its bounds suggest."""
        description = self.descriptions[i]
        if description.start is not None:
            return description.start * self.factors[i]
        (low, high), one = description.bounds, self.pixel if description.unit == "length" else 1.0
        if description.logged:
            closed = low > 0 and high < math.inf
            return math.sqrt(low * high) if closed else min(max(one, 2 * low), high / 2)
        if math.isfinite(high - low):
            return (low + high) / 2
        return min(max(one, low + one), high - one)

    def _bounds(self, i: int) -> tuple[float, float]:
        """The description's bounds, with an end that is open closed where a search should stop."""
        description, strength = self.descriptions[i], self.strengths[self.slots[i].process]
        low, high = (end * self.factors[i] for end in description.bounds)
        if not description.logged and description.role != "nugget":
            return low, high
        start = self.own_start(i)
        least, most = {
            "variance": np.divide(_VARIANCE_BOUNDS, strength),
            "nugget": np.divide(_NUGGET_BOUNDS, strength),
            "range": (_SHORTEST_RANGE * self.pixel, _LONGEST_RANGE * self.extent),
            "smoothness": _SMOOTHNESS_BOUNDS,
            "anisotropy": _ANISOTROPY_BOUNDS,
            None: (start / _OPEN_FACTOR, start * _OPEN_FACTOR),
        }[description.role]
        # A closed end may lie beyond the usual place of the other.
        return low or min(least, high / 2), high if high < math.inf else max(most, 2 * low)

    def key(self, slot: Slot) -> str:
        return f"{term_key(slot.process, slot.term, len(self.names[slot.process]))}.{slot.name}"

    def encode(self, values: Array) -> Array:
        return np.log(
            np.maximum(values + self.offsets, 1e-300), out=np.array(values), where=self.logged
        )

    def decode(self, x: Array) -> Array:
        return np.exp(x, out=np.array(x), where=self.logged) - self.offsets

    def slopes(self, x: Array) -> Array:
        """The derivative of each value by its entry in the vector."""
        return np.where(self.logged, self.decode(x) + self.offsets, 1)

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def fill(self, pattern: Model, values: Array) -> Model:
        """`pattern`, which has the same gaps as this space's, with values in them."""
        remaining = iter(values)
        return tuple(
            kernel
            and add_terms(
                [with_values(t, **{n: next(remaining) for n in unknowns(t)}) for t in kernel.terms]
            )
            for kernel in pattern
        )

    def model(self, x: Array) -> Model:
        return self.fill(self.pattern, self.decode(x))

    @cached_property
    def _polar_terms(self) -> list[tuple[int, int, int]]:
        """The indices of range, anisotropy and angle, in each Matérn where all three are free."""
        found = []
        for slot in itertools.compress(self.slots, self._in_matern):
            trio = [slot._replace(name=name) for name in ("range", "anisotropy", "angle")]
            if slot.name == "range" and all(s in self.index for s in trio):
                found.append((self.index[trio[0]], self.index[trio[1]], self.index[trio[2]]))
        return found

    def linear_unit(self, i: int, value: float) -> float:
        """A step of length 1 in a parameter of the kernel's own that has a linear scale."""
        if (width := self.upper[i] - self.lower[i]) < math.inf:
            return float(width) / _STEPS_ACROSS
        # Without bounds, steps grow with the value, so that a far maximum is soon reached.
        one = self.pixel if self.descriptions[i].unit else 1.0
        return max(abs(self.own_start(i)) or one, abs(value) / 2)

    def units(self, x: Array, information: Array) -> Array:
        """For each entry, the change that counts as a step of length 1."""
        units = np.where(self.named("variance"), _VARIANCE_UNIT, 1.0)
        units[self.named("smoothness")] = _SMOOTHNESS_UNIT
        units[self.named("angle")] = _ANGLE_UNIT
        for i, description in enumerate(self.descriptions):
            if not description.logged and description.role is None:
                units[i] = self.linear_unit(i, x[i])
        for _, ratio, angle in self._polar_terms:
            units[angle] = _ANGLE_UNIT / max(abs(x[ratio]), 1e-6)
        # A nugget matters against the variance that a pixel's neighbours leave unexplained, which
        # is about the inverse root of its information per pixel.
        nuggets = self.named("nugget")
        pixels = self.layout.n_observed / max(self.layout.n_local, 1)
        units[nuggets] = np.sqrt(pixels / np.maximum(np.diag(information)[nuggets], 1e-6) / 8)
        return units

    def turn(self, x: Array, step: Array) -> Array:
        """x + step to first order, within the bounds."""
        new = x + step
        # Anisotropy and angle are polar coordinates: go straight in the plane that they span.
        for length, ratio, angle in self._polar_terms:
            outward, sideways = -new[ratio], -2 * x[ratio] * step[angle]
            radius = math.hypot(outward, sideways)
            new[length] += (radius - outward) / 2
            new[ratio] = -radius
            new[angle] = x[angle] + math.atan2(sideways, outward) / 2
        # A step onto a bound should land on it, whatever the rounding.
        for bound in (self.lower, self.upper):
            new = np.where(np.abs(new - bound) <= 1e-12 * np.abs(step), bound, new)
        return self.clip(new)

    def move(self, x: Array, step: Array) -> Array:
        """x + step to first order, bent to follow the likelihood's ridges."""
        new = self.turn(x, step)
        inside = (new > self.lower) & (new < self.upper)
        slopes, totals = self.variance_changes(x, step)
        new = self.clip(new + totals - slopes)
        return self._ridges.bend(self, x, step, new, inside & ~self.named("anisotropy"))

    def variance_changes(self, x: Array, step: Array) -> tuple[Array, Array]:
        """What must be added to each log variance to hold its spectrum still over the step.

        The first is to first order, and the second is exact. Their difference keeps each term's
        log spectrum linear along the step.
        """
        tiny = 1e-4
        near, far = self._ridges.variance_changes(
            *(self.decode(self.clip(x + t * step)) for t in (0, tiny, 1))
        )
        return near / tiny, far

    @cached_property
    def _ridges(self) -> Ridges:
        return Ridges(self.pattern, self.layout, self.index, self.strengths)  # type: ignore[arg-type]
