"""A covariance on a layout, as the compiled objects that multiply and solve with it.

Everything here takes and gives fields (see `Layout`), one to a row, and leaves the checks
of users' input to its callers.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array
from nsgrid.kernels import Kernel, lags_on
from nsgrid.linalg._circulant import circulant_preconditioner
from nsgrid.linalg._convolution import convolution, folded_torus, torus_for
from nsgrid.linalg._layout import Layout
from nsgrid.linalg._stencils import Stencils
from nsgrid.linalg._stripes import StripedFactor, has_stripes, without_stripes

PRECONDITIONERS = ("vecchia", "g1", "g2", "g3", "g4")
# The default limit. It is generous, so that plain conjugate gradients can finish too.
MOST_SOLVE_ITERATIONS = 10_000
# As a sparse matrix, this many columns of the factor take about 25 MB.
_COLUMNS_AT_ONCE = 2**16

#: A kernel for each process: the shared one, which may be None, then the local ones.
Model: TypeAlias = tuple[Kernel | None, ...]
#: For each process and each of its terms, the parameters to differentiate by.
Names: TypeAlias = Sequence[Sequence[Sequence[str]]]

# By the values of nsg_outcome in csrc/operator/cg.h.
_FAILURES = {
    1: "it ran out of iterations. Allow more, use the preconditioner 'vecchia', or add a nugget",
    2: "rounding errors limit it. Loosen rtol, or add a nugget to a nearly singular covariance",
    3: "the covariance is not positive definite to working precision. Add a nugget, and check "
    "that any covariance function of your own is valid, and any preconditioner of your own "
    "symmetric and positive definite",
}


class ConvergenceError(RuntimeError):
    """A solve missed its tolerance. The message gives the residual reached and the cause."""


@dataclass(frozen=True)
class Solved:
    x: Array
    iterations: NDArray[np.int_]
    residuals: Array
    outcomes: NDArray[np.int_]
    tolerance: float
    #: Each iteration's (alpha, beta), if they were asked for.
    steps: Array | None
    #: For probes, what `trace_terms` must add to each so that its control has mean zero.
    surplus: Array | float = 0.0

    @property
    def converged(self) -> bool:
        return not self.outcomes.any()

    def checked(self) -> "Solved":
        if self.converged:
            return self
        worst = int(np.where(self.outcomes > 0, np.nan_to_num(self.residuals, nan=1), -1).argmax())
        raise ConvergenceError(
            f"The solve reached a relative residual of {self.residuals[worst]:.2g}, not "
            f"{self.tolerance:.2g}, in {self.iterations[worst]} iterations: "
            f"{_FAILURES[int(self.outcomes[worst])]}."
        )


class System:
    """K for a model of numbers and, by the parameters in `names`, its derivatives.

    `stencils` replaces the layout's own, for a likelihood on a sample of them.
    """

    def __init__(
        self, layout: Layout, model: Model, names: Names = (), stencils: Stencils | None = None
    ) -> None:
        self.layout = layout
        self.model = model
        self._names = names or [()] * len(model)
        self._stencils = stencils
        self._circulants: dict[str, Any] = {}
        self._at_stencil_lags: dict[int, Array] = {}
        #: With stripes, the system without them, whose factor this one builds on.
        self._plain: System | None = None
        if stencils is None and has_stripes(model):
            self._plain = System(layout, without_stripes(model), names)
        #: For each process, the number of derivatives.
        self.counts = [sum(map(len, terms)) for terms in self._names]

    def __reduce__(self) -> tuple[Any, ...]:
        return System, (self.layout, self.model, self._names, self._stencils)

    @property
    def stencils(self) -> Stencils:
        return self._stencils or self.layout.stencils

    def _lags(self, process: int) -> Any:
        kernel, box, layout = self.model[process], self.layout.boxes[process], self.layout
        if kernel is None or box is None:
            return None
        return lags_on(kernel, layout.grid, box.shape, self._names[process], layout.threads)

    @cached_property
    def _convolutions(self) -> tuple[Any, dict[int, Any]]:
        terms, derivatives, layout = [], {}, self.layout
        boxes = {process: box for process, box in enumerate(layout.boxes) if box is not None}
        tables, common = {}, None
        whole = layout.weights is None and all(kernel is not None for kernel in self.model)
        if whole and 1 <= len(boxes) - 1 <= core.MOST_FOLDED:
            tables = {process: self._lags(process) for process in boxes}
            common = folded_torus(*zip(tables.values(), boxes.values(), strict=True))
        for process, box in boxes.items():
            if (lags := tables.pop(process, None) or self._lags(process)) is None:
                continue
            torus = common or torus_for((lags, box))
            spectra = lags.spectra(torus, layout.threads)
            terms.append(convolution(layout, process, torus, spectra[:1]))
            if self.counts[process]:
                derivatives[process] = convolution(layout, process, torus, spectra[1:])
                # Whoever wants derivatives wants the factor too, and the lags are dear.
                self._at_stencil_lags[process] = lags.at(*self.stencils.lags)
        return core.Product(terms, layout.grid.size, common is not None), derivatives

    @property
    def product(self) -> Any:
        return self._convolutions[0]

    def _stencil_values(self, process: int) -> Array:
        if process not in self._at_stencil_lags:
            lags, (dy, dx) = self._lags(process), self.stencils.lags
            self._at_stencil_lags[process] = (
                np.zeros((1 + self.counts[process], len(dy))) if lags is None else lags.at(dy, dx)
            )
        return self._at_stencil_lags[process]

    @cached_property
    def factor(self) -> Any:
        """The sparse factor U, with U U' close to K⁻¹.

        Each column regresses a pixel on its nearest earlier ones: Vecchia (1988),
        J. R. Stat. Soc. B 50, 297–312.
        """
        if self._plain is not None:
            return self._plain.factor
        layout = self.layout
        values = np.array([self._stencil_values(p)[0] for p in range(len(self.model))])
        return core.Factor(
            self.stencils, values, layout.labels, layout.observed_weights, layout.threads
        )

    def factor_columns(self) -> Iterator[Any]:
        """U' as sparse matrices [pixel, cell], for a block of the pixels at a time."""
        # The diagonal is a view of all the coefficients, which are laid out as the offsets are.
        stencils, coefficients = self.stencils, self.factor.diagonal.base
        used = slice(coefficients.shape[1] - 1)  # The last entry only pads.
        for first in range(0, len(stencils.pixels), _COLUMNS_AT_ONCE):
            part = slice(first, first + _COLUMNS_AT_ONCE)
            kinds = stencils.stencil_of[part]
            cells = stencils.pixels[part, None] + stencils.offsets[kinds, used]
            starts = np.arange(0, cells.size + 1, cells.shape[1])
            entries = coefficients[kinds, used].ravel(), cells.ravel(), starts
            yield scipy.sparse.csr_array(entries, shape=(len(kinds), self.layout.grid.size))

    def inverse_diagonal(self) -> Array:
        """The diagonal of U U' as a field. Its root is within about 1% of that of K⁻¹.

        Stripes are left out, since they change it by about one part in a line's length.
        """
        size = self.layout.grid.size
        total = np.zeros(size)
        for block in self.factor_columns():
            total += np.bincount(block.indices, block.data**2, size)
        return total

    @cached_property
    def stripes(self) -> StripedFactor | None:
        """What takes the place of U U' in a model with `Stripes`."""
        if self._plain is None:
            return None
        columns = self.factor_columns()
        return StripedFactor(self.layout, self.model, self._names, self.factor, columns)

    @cached_property
    def factor_logdet(self) -> float:
        """The log-determinant of (U U')⁻¹, with any stripes."""
        stencils = self.stencils
        plain = -2 * float(
            (stencils.weights * stencils.counts * np.log(self.factor.diagonal)).sum()
        )
        return plain + self.stripes.logdet if self.stripes else plain

    def preconditioner(self, name: str) -> Any:
        if name == "vecchia":
            stripes = self.stripes
            return (lambda field: stripes.apply(field[None])[0]) if stripes else self.factor
        if name not in self._circulants:
            self._circulants[name] = circulant_preconditioner(name, self.layout, self.model)
        return self._circulants[name]

    def multiply(self, fields: Array) -> Array:
        return self.product.apply(fields, self.layout.scratch, self.layout.threads)

    def precondition(self, fields: Array, name: str = "vecchia") -> Array:
        if name == "vecchia" and self.stripes:
            return self.stripes.apply(fields)
        return self.preconditioner(name).apply(fields, self.layout.scratch, self.layout.threads)

    def solve(
        self,
        fields: Array,
        tolerance: float,
        *,
        preconditioner: str | Callable[[Array], Array] | None = "vecchia",
        max_iterations: int = MOST_SOLVE_ITERATIONS,
        start: Array | None = None,
        in_energy: bool = False,
        keep_steps: bool = False,
    ) -> Solved:
        """See csrc/operator/cg.h. A `start` is overwritten. A function preconditions one field."""
        x = np.empty_like(fields) if start is None else start
        steps = np.zeros((len(fields), max_iterations, 2)) if keep_steps else None
        iterations, residuals, outcomes = core.conjugate_gradients(
            self.product,
            self.preconditioner(preconditioner)
            if isinstance(preconditioner, str)
            else preconditioner,
            fields,
            x,
            tolerance,
            max_iterations,
            in_energy,
            start is not None,
            steps,
            self.layout.scratch,
            self.layout.threads,
        )
        return Solved(x, iterations, residuals, outcomes, tolerance, steps)

    def bilinear(self, a: Array, b: Array) -> Array:
        """`out[j, i]` = a[j]' Kᵢ b[j], for each derivative Kᵢ."""
        derivatives, layout = self._convolutions[1], self.layout
        parts = [
            derivatives[process].bilinear(a, b, layout.scratch, layout.threads)
            if process in derivatives
            else np.zeros((len(a), count))
            for process, count in enumerate(self.counts)
        ]
        return np.concatenate(parts, axis=1)

    def factor_score(self, panels: Array) -> tuple[Array, Array]:
        """The Fisher information of the factor's likelihood, and its score for each field."""
        if not any(self.counts):
            return np.zeros((0, 0)), np.zeros((len(panels) * panels.shape[2], 0))
        if self._plain is not None and self.stripes:
            fields = np.concatenate(panels.transpose(0, 2, 1))
            information, scores = self._plain.factor_score(to_panels(self.stripes.remove(fields)))
            self.stripes.correct_score(information, scores[: len(fields)], fields)
            return information, scores[: len(fields)]
        blocks, owners, real = [], [], []
        for process, count in enumerate(self.counts):
            padding = -count % core.LANES
            blocks.append(to_panels(self._stencil_values(process)[1:]))
            owners += [process] * len(blocks[-1])
            real += [True] * count + [False] * padding
        information, scores = self.factor.score(
            np.concatenate(blocks), np.array(owners, np.int32), panels, self.layout.threads
        )
        return information[np.ix_(real, real)], scores[:, real]


def to_panels(rows: NDArray[Any]) -> Array:
    """Rows, interleaved as [panel, entry, lane] and padded with zeros to whole panels."""
    panels = np.zeros((-(-len(rows) // core.LANES), rows.shape[1], core.LANES))
    for i, panel in enumerate(panels):
        part = rows[i * core.LANES : (i + 1) * core.LANES]
        panel[:, : len(part)] = part.T
    return panels
