"""The covariance of a stack, K = Σ B ⊗ (W C W) + Σ N ⊗ W², as a `System`.

Its model has a sum of `Coregional` kernels for each process. csrc/operator/joint.h describes the
product, and csrc/operator/blocks.h the Vecchia factor.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, Labels
from nsgrid._util.memory import check_memory
from nsgrid.kernels import Lags, lags_on, matrix_root, noise_of, structures_of
from nsgrid.linalg._convolution import convolution, torus_for
from nsgrid.linalg._layout import Layout
from nsgrid.linalg._sampling import Sampler
from nsgrid.linalg._stack_layout import StackLayout, without_gaps
from nsgrid.linalg._stencils import Stencils
from nsgrid.linalg._system import Model, System, to_panels

#: In place of a term's number: a process's white noise.
NOISE = -1
# A stencil's information costs from ten to hundreds of times its score, more with more layers. It
# only steers the search, so a sample of this many over the number of layers serves.
_INFORMED_STENCILS = 480


class Table(NamedTuple):
    """A function of the lag: a term's kernel, its derivative by `name`, or white noise."""

    process: int
    term: int
    name: str | None = None


class Direction(NamedTuple):
    """The derivative `matrix` ⊗ `table` of K. Without a matrix, it has its term's own."""

    table: Table
    matrix: Array | None = None


class JointSystem(System):
    """K and its derivatives along `directions`."""

    layout: StackLayout

    def __init__(
        self,
        layout: StackLayout,
        model: Model,
        directions: Sequence[Direction] = (),
        stencils: Stencils | None = None,
    ) -> None:
        super().__init__(layout, model, (), stencils)
        self._directions = directions
        self._kernels, self._matrices = {}, {}
        for process, kernel in enumerate(model):
            self._matrices[Table(process, NOISE)] = noise_of(kernel, layout.n_layers)
            for term, (own, matrix) in enumerate(structures_of(kernel)):
                self._kernels[Table(process, term)] = own
                self._matrices[Table(process, term)] = matrix
        wanted = dict.fromkeys(each.table for each in directions)
        # One table always stays, since the compiled code needs one.
        first = Table(0, NOISE)
        used = [t for t, matrix in self._matrices.items() if matrix.any() or t in wanted] or [first]
        self._terms = list(dict.fromkeys([*used, *(t._replace(name=None) for t in wanted)]))
        self._tables = [*self._terms, *(table for table in wanted if table.name)]
        self._table_of = np.array([self._tables.index(d.table) for d in directions], np.int32)
        self._along = self._stacked(
            [self._matrices[t._replace(name=None)] if m is None else m for t, m in directions]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return JointSystem, (self.layout, self.model, self._directions, self._stencils)

    def _stacked(self, matrices: list[Array]) -> Array:
        return np.array(matrices, float).reshape(-1, *(self.layout.n_layers,) * 2)

    def _family(self, term: Table) -> list[Table]:
        """A term, then its derivatives."""
        return [table for table in self._tables if table[:2] == term[:2]]

    def _lags_in(self, layout: Layout) -> dict[Table, Lags]:
        found = {}
        for term in self._terms:
            if term.term != NOISE and (box := layout.boxes[term.process]) is not None:
                kernel, names = self._kernels[term], [t.name or "" for t in self._family(term)[1:]]
                found[term] = lags_on(
                    kernel, layout.grid, box.shape, [names] * bool(names), layout.threads
                )
        return found

    @cached_property
    def _term_lags(self) -> dict[Table, Lags]:
        return self._lags_in(self.layout.plane)

    def _values_at(self, lags: dict[Table, Lags], dy: Any, dx: Any) -> Array:
        values = np.zeros((len(self._tables), len(dy)))
        for i, term in enumerate(self._terms):
            if term.term == NOISE:
                values[i] = (dy == 0) & (dx == 0)
            elif term in lags:
                values[[self._tables.index(t) for t in self._family(term)]] = lags[term].at(dy, dx)
        return values

    def signal_at(self, dy: Any, dx: Any) -> tuple[Array, Array]:
        """`[process, lag, k, l]` without the noise, and `[direction, lag, k, l]` for its own."""
        values = self._values_at(self._lags_in(without_gaps(self.layout.plane)), dy, dx)
        values[[table.term == NOISE for table in self._tables]] = 0
        out = np.zeros((len(self.model), len(dy), *self._along.shape[1:]))
        for term, row in zip(self._terms, values, strict=False):
            out[term.process] += np.multiply.outer(row, self._matrices[term])
        return out, values[self._table_of, :, None, None] * self._along[:, None]

    def variances(self) -> Array:
        """K's diagonal as a tall grid, gaps too."""
        origin = np.zeros(1, np.intp)
        totals = self.signal_at(origin, origin)[0][:, 0] + self.noise()[0]
        variances = np.einsum("pkk,pn->kn", totals, self.layout.process_weights**2)
        return variances.reshape(self.layout.grid.shape)

    def noise(self) -> tuple[Array, Array]:
        """`[process, k, l]`, and `[direction, k, l]` for its own."""
        white = np.array([each.table.term == NOISE for each in self._directions], bool)
        matrices = [self._matrices[Table(p, NOISE)] for p in range(len(self.model))]
        return self._stacked(matrices), self._along * white[:, None, None]

    @cached_property
    def _term_convolutions(self) -> dict[Table, tuple[Any, Any]]:
        """Of each term, and of its derivatives if it has any."""
        plane, found = self.layout.plane, {}
        for term, lags in self._term_lags.items():
            torus = torus_for((lags, plane.boxes[term.process]))  # type: ignore[arg-type]
            spectra = lags.spectra(torus, plane.threads)
            found[term] = (
                convolution(plane, term.process, torus, spectra[:1]),
                convolution(plane, term.process, torus, spectra[1:]) if len(spectra) > 1 else None,
            )
        return found

    @cached_property
    def product(self) -> Any:
        layout = self.layout
        terms = {t: c for t, (c, _) in self._term_convolutions.items() if self._matrices[t].any()}
        noises = [term for term in self._terms if term.term == NOISE]
        return core.JointProduct(
            core.Product(terms.values(), layout.plane.grid.size),
            self._stacked([self._matrices[term] for term in terms]),
            self._stacked([self._matrices[term] for term in noises]),
            layout.process_weights[[term.process for term in noises]] ** 2,
            layout.layers,
        )

    @cached_property
    def factor(self) -> Any:
        """The sparse factor U, which regresses the layers of each pixel on its neighbours' own."""
        return self._regress(self.stencils, self.layout.n_neighbours, self._term_lags, False)

    def predictor(self, stencils: Stencils, neighbours: int) -> Any:
        """The factor whose columns regress every layer of each pixel, observed or not."""
        whole = without_gaps(self.layout.plane)
        return self._regress(stencils, neighbours, self._lags_in(whole), True)

    def _regress(
        self, stencils: Stencils, neighbours: int, lags: dict[Table, Lags], predicting: bool
    ) -> Any:
        count = self.layout.n_layers
        check_memory(
            8 * len(stencils.anchors) * (neighbours + 1) * count**2,
            f"Regressing {count} layers on their neighbours at {len(stencils.pixels):,} pixels",
            "Crop or coarsen the stack, or take fewer layers.",
        )
        return core.BlockFactor(
            stencils,
            neighbours,
            self._values_at(lags, *stencils.lags),
            np.array([table.process for table in self._tables], np.int32),
            self._stacked([self._matrices[term] for term in self._terms]),
            self.layout.process_weights,
            self.layout.layers,
            predicting,
            self.layout.threads,
        )

    @cached_property
    def factor_logdet(self) -> float:
        stencils, own = self.stencils, self.factor.coefficients[:, -self.layout.n_layers :]
        diagonal = np.diagonal(own, axis1=1, axis2=2)
        logs = np.log(np.where(diagonal == 0, 1, diagonal)).sum(axis=1)
        return -2 * float((stencils.weights * stencils.counts * logs).sum())

    def preconditioner(self, name: str) -> Any:
        if name != "vecchia":
            raise ValueError(
                f"preconditioner is {name!r}, but the paper's are for one layer. For a stack, pass "
                '"vecchia", or an operator of your own.'
            )
        return self.factor

    def bilinear(self, a: Array, b: Array) -> Array:
        layout, out = self.layout, np.zeros((len(a), len(self._along)))
        scratch, threads, cells = layout.scratch, layout.threads, layout.plane.grid.size
        shape = len(a), layout.n_layers, cells
        for row, left, right in zip(out, a.reshape(shape), b.reshape(shape), strict=True):
            for term in self._terms:
                own, derivatives = self._term_convolutions.get(term, (None, None))
                if (chosen := self._table_of == self._tables.index(term)).any():
                    if own is not None:
                        moved = core.Product([own], cells).apply(right, scratch, threads)
                    else:
                        moved = right * layout.process_weights[term.process] ** 2
                    between = core.gram(left, moved, threads)
                    row[chosen] = np.einsum("ikl,kl->i", self._along[chosen], between)
                if derivatives is not None:
                    mixed = np.einsum("kl,ln->kn", self._matrices[term], right)
                    sums = derivatives.bilinear(left, mixed, scratch, threads).sum(axis=0)
                    for table, value in zip(self._family(term)[1:], sums, strict=True):
                        row[self._table_of == self._tables.index(table)] = value
        return out

    def factor_score(self, panels: Array) -> tuple[Array, Array]:
        count = len(panels) * panels.shape[2]
        if not len(self._along):
            return np.zeros((0, 0)), np.zeros((count, 0))
        whole = panels if panels.shape[2] > 1 else to_panels(panels[..., 0])
        scores = self.factor.score(whole, count, self.layout.threads)
        along = np.einsum("fikl,ikl->fi", scores[:, self._table_of], self._along)
        return self.information(_INFORMED_STENCILS // self.layout.n_layers), along

    def information(self, budget: int) -> Array:
        """The Fisher information of the factor's likelihood, from about `budget` stencils."""
        stencils, layout = self.stencils, self.layout
        ones = np.ones(len(stencils.anchors))
        chances = ones if len(ones) <= budget else stencils.chances(layout.regions, ones, budget)
        chosen = np.flatnonzero(stencils.draw(chances))
        cells = stencils.anchors[chosen, None] + stencils.offsets[chosen]
        chosen = chosen[np.lexsort(layout.process_weights[:, cells].any(axis=2))]
        weights = (stencils.weights * stencils.counts / chances)[chosen]
        numbers: Labels = chosen.astype(np.int32)
        return self.factor.information(
            self._table_of, self._along, numbers, weights, layout.threads
        )


class JointSampler:
    """Draws tall grids: for each term, independent layers from its kernel, mixed by its matrix."""

    def __init__(self, layout: StackLayout, model: Model, *tolerance: float) -> None:
        self._layout = layout
        self._terms, self._noises = [], []
        for process, kernel in enumerate(model):
            for own, matrix in structures_of(kernel):
                if matrix.any():
                    sampler = Sampler(layout.plane, (*[None] * process, own), *tolerance)
                    self._terms.append((matrix_root(matrix), sampler))
            if (noise := noise_of(kernel, layout.n_layers)).any():
                self._noises.append((matrix_root(noise), layout.plane.weight(process)))

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        shape = self._layout.shape
        for _ in range(count):
            stack = np.zeros(shape)
            for root, sampler in self._terms:
                stack += np.einsum("kl,lij->kij", root, list(sampler.draw(shape[0], rng)))
            for root, weight in self._noises:
                white = rng.standard_normal((shape[0], np.count_nonzero(weight)))
                stack[:, weight != 0] += weight[weight != 0] * np.einsum("kl,ln->kn", root, white)
            yield stack.reshape(self._layout.grid.shape)


def make_system(
    layout: Layout, model: Model, names: Any = (), stencils: Stencils | None = None
) -> System:
    """For an image or a stack, whichever the layout is of."""
    if isinstance(layout, StackLayout):
        return JointSystem(layout, model, names, stencils)
    return System(layout, model, names, stencils)


def make_sampler(layout: Layout, model: Model, *tolerance: float) -> Sampler | JointSampler:
    if isinstance(layout, StackLayout):
        return JointSampler(layout, model, *tolerance)
    return Sampler(layout, model, *tolerance)
