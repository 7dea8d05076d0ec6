"""The free parameters of a joint model as one vector: the kernels' shapes, and the matrices.

The best matrix between layers is often singular, and a search over its entries would have to keep
to the curved edge of the positive semi-definite ones. So the vector holds a symmetric square root
instead, which has no edge: Burer and Monteiro (2003), Math. Program. 95, 329–357.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from nsgrid._util.checks import Array, Mask
from nsgrid.estimation._objectives import Evaluation
from nsgrid.estimation._parameters import Space, hold_confounded_nuggets, term_key
from nsgrid.kernels import (
    Coregional,
    Kernel,
    QuasiMatern,
    add_terms,
    is_stripes,
    parameters_of,
    value_of,
    with_values,
)
from nsgrid.linalg import NOISE, Direction, Model, StackLayout, Table

_ABSENT = QuasiMatern(0, 1, 0.5, 0)
# At a root with an eigenvalue of 0 the likelihood has no slope to come back by. So an eigenvalue
# keeps this share of itself in each step, and stays above this many steps of length 1.
_KEPT_SHARE, _LEAST_ROOT = 0.15, 1e-4
# The least step of length 1 in the root of a noise, against the differences of adjacent pixels.
_NOISE_UNIT = 0.03


@dataclass(frozen=True, eq=False)
class RootEvaluation(Evaluation):
    #: The same evaluation, with derivatives by the entries of the matrices instead of their roots.
    linear: Any = None


def single_layer_pattern(pattern: Model, layout: StackLayout) -> Model:
    """The pattern with nothing in place of each `Coregional`, which is held whole."""
    model = []
    for process, kernel in enumerate(pattern):
        terms = [_ABSENT if isinstance(t, Coregional) else t for t in getattr(kernel, "terms", ())]
        for i, term in enumerate(terms):
            _check_term(term, term_key(process, i, len(terms)))
        model.append(add_terms(terms) if terms else None)
    return hold_confounded_nuggets(tuple(model), layout.plane)


def _check_term(term: Kernel, key: str) -> None:
    if is_stripes(term):
        raise ValueError(
            f"{key} is {term}, but stripes cannot be estimated on a stack. Subtract each line's "
            "offset from its layer first, or fit the layers one by one."
        )
    sizes = [name for name, each in parameters_of(term).items() if each.unit == "variance"]
    remedy = "To hold it, pass Coregional(kernel, matrix, noise), with numbers."
    if "variance" not in sizes or set(sizes) - {"variance", "nugget"}:
        raise ValueError(
            f"{key} is a {type(term).__name__}, but a kernel to estimate on a stack needs just one "
            f"variance, named variance, which becomes the matrix between layers. {remedy}"
        )
    for name in sizes:
        if value_of(term, name):
            raise ValueError(
                f"{key}.{name} is {value_of(term, name):g}, but on a stack it is a matrix between "
                f"the layers, so it must be None, to be estimated, or 0. {remedy}"
            )


class JointSpace:
    """The vector of a `Space` for one layer, with a root in place of each variance and nugget.

    A process's matrices are T S² T, for the root S and the process's fixed entry T of `bases`,
    which should make all its layers about alike and uncorrelated. `steps` has the size that
    adjacent pixels differ by in that basis. The `pattern` is for layers of variance 1.
    """

    def __init__(self, pattern: Model, single: Space, bases: Array, steps: Array) -> None:
        self.pattern = pattern
        self.single = single
        self.bases = bases
        self.steps = steps
        self.n_layers = count = bases.shape[1]
        self._rows, self._columns = np.triu_indices(count)
        #: For each entry of a matrix, the symmetric matrix that has a 1 there.
        self._elements = np.zeros((len(self._rows), count, count))
        for element, k, other in zip(self._elements, self._rows, self._columns, strict=True):
            element[k, other] = element[other, k] = 1

        self._noises = single.named("nugget")
        matrices = single.named("variance") | self._noises
        sizes = np.where(matrices, len(self._elements), 1)
        ends = np.cumsum(sizes)
        #: For each entry, its index in `single`. For each matrix, that index and its entries.
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        self.blocks = {int(i): slice(ends[i] - sizes[i], ends[i]) for i in np.flatnonzero(matrices)}
        #: The entries that are not of a matrix.
        self.shapes = ~matrices[self.owners]
        self.slots = [single.slots[i] for i in self.owners]
        self.lower = np.where(self.shapes, single.lower[self.owners], -np.inf)
        self.upper = np.where(self.shapes, single.upper[self.owners], np.inf)

        self.names = []
        for i, (process, term, name) in enumerate(single.slots):
            if not matrices[i]:
                self.names.append(Direction(Table(process, term, name)))
                continue
            table = Table(process, NOISE if self._noises[i] else term)
            self.names += [
                Direction(table, m) for m in bases[process] @ self._elements @ bases[process]
            ]

    def named(self, role: str) -> Mask:
        return self.single.named(role)[self.owners]

    def raise_nugget_floor(self, factor: float) -> None:
        self.single.raise_nugget_floor(factor)

    def root(self, x: Array, i: int) -> Array:
        return np.einsum("e,ekl->kl", x[self.blocks[i]], self._elements)

    def entries(self, matrix: Array) -> Array:
        return matrix[..., self._rows, self._columns]

    def matrix(self, x: Array, i: int) -> Array:
        """The matrix in place of entry i of `single`. A noise has the least nugget added."""
        half = self.bases[self.single.slots[i].process] @ self.root(x, i)
        floor = self.single.lower[i] if self._noises[i] else 0
        return half @ half.T + floor * np.eye(self.n_layers)

    def _size(self, x: Array, i: int) -> float:
        return float((self.root(x, i) ** 2).sum()) / self.n_layers

    def reduced(self, x: Array) -> Array:
        """The vector of `single` that has each root's mean square for its variance or nugget."""
        out = np.zeros(len(self.single.slots))
        out[self.owners[self.shapes]] = x[self.shapes]
        for i in self.blocks:
            out[i] = self._size(x, i) if self._noises[i] else np.log(self._size(x, i) + 1e-300)
        return out

    def expanded(self, reduced: Array) -> Array:
        """The inverse of `reduced`, with multiples of the identity for roots."""
        x, values = reduced[self.owners], self.single.decode(reduced)
        for i, block in self.blocks.items():
            x[block] = self.entries(np.sqrt(values[i]) * np.eye(self.n_layers))
        return x

    def model(self, x: Array) -> Model:
        values = self.single.decode(self.reduced(x))
        shapes = self.single.fill(self.single.pattern, values)
        found = {self.single.slots[i]: self.matrix(x, i) for i in self.blocks}
        zero, model = np.zeros((self.n_layers,) * 2), []
        for process, (given, kernel) in enumerate(zip(self.pattern, shapes, strict=True)):
            terms: list[Any] = list(given.terms if given else ())
            for t, term in enumerate(kernel.terms if kernel else ()):
                if not isinstance(terms[t], Coregional):
                    terms[t] = Coregional(
                        _with_variance_1(term),
                        *(found.get((process, t, name), zero) for name in ("variance", "nugget")),  # type: ignore[call-overload]
                    )
            model.append(add_terms(terms) if terms else None)
        return tuple(model)

    def slopes(self, x: Array) -> Array:
        return np.where(self.shapes, self.single.slopes(self.reduced(x))[self.owners], 1)

    def _unit(self, x: Array, i: int) -> float:
        least = _NOISE_UNIT * self.steps[self.single.slots[i].process] * self._noises[i]
        return max(float(np.sqrt(self._size(x, i))), float(least))

    def units(self, x: Array, information: Array) -> Array:
        count = len(self.single.slots)
        units = self.single.units(self.reduced(x), np.ones((count, count)))
        units[list(self.blocks)] = [self._unit(x, i) for i in self.blocks]
        return units[self.owners]

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def move(self, x: Array, step: Array) -> Array:
        """As `Space.move`, where a root's size follows its kernel's shape as a variance would."""
        single, here = self.single, self.reduced(x)
        change = np.zeros(len(here))
        change[self.owners[self.shapes]] = step[self.shapes]
        new = single.turn(here, change)[self.owners]
        slopes, totals = single.variance_changes(here, change)
        for i, block in self.blocks.items():
            before = self.root(x, i)
            moved = (before * (1 - slopes[i] / 2) + self.root(step, i)) * np.exp(totals[i] / 2)
            # The signs of a root's eigenvalues do not change its square.
            values, vectors = np.linalg.eigh(moved)
            kept = _KEPT_SHARE * np.linalg.eigvalsh(before)[0] * np.exp(totals[i] / 2)
            values = np.maximum(np.abs(values), max(kept, _LEAST_ROOT * self._unit(x, i)))
            if not self._noises[i]:
                size = np.log(np.mean(values**2))
                values *= np.exp((np.clip(size, single.lower[i], single.upper[i]) - size) / 2)
            new[block] = self.entries((vectors * values) @ vectors.T)
        return new

    def by_roots(self, at: Evaluation) -> RootEvaluation:
        """From derivatives by the entries of each S² to those by the entries of S.

        As an eigenvalue of S nears 0, so does its information, and the likelihood's curvature comes
        from that of the square instead. That is added where it bends the likelihood down.
        """
        jacobian, curvature = np.eye(len(at.x)), np.zeros_like(at.information)
        halves = self._elements / self._elements.sum(axis=(1, 2))[:, None, None]
        for i, block in self.blocks.items():
            products = self._elements @ self.root(at.x, i)
            jacobian[block, block] = self.entries(products + products.swapaxes(1, 2)).T
            gradient = np.einsum("e,ekl->kl", np.nan_to_num(at.score[block]), halves)
            values, vectors = scipy.linalg.eigh(gradient)
            falling = self._elements @ (vectors * np.sqrt(np.maximum(-values, 0)))
            curvature[block, block] = 2 * np.einsum("ekl,fkl->ef", falling, falling)
        moved = replace(
            at,
            score=at.score @ jacobian,
            information=jacobian.T @ at.information @ jacobian + curvature,
            probe_scores=at.probe_scores @ jacobian,
        )
        return RootEvaluation(**vars(moved), linear=at)


def _with_variance_1(term: Kernel) -> Kernel:
    nugget = {"nugget": 0.0} if "nugget" in parameters_of(term) else {}
    return with_values(term, variance=1.0, **nugget)
