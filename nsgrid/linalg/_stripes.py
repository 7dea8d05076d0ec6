"""The preconditioner of a covariance with `Stripes`, which a few neighbours cannot capture.

Such a covariance is K = K₀ + ZZ', where Z has a column for each scan line. The Vecchia factor U is
that of K₀ alone, and the lines are added exactly, by the identity of Woodbury: see Hager (1989),
SIAM Review 31, 221–239. With M₀ = UU' and G = Z'M₀Z, the preconditioner is

    M = M₀ − M₀Z (I + G)⁻¹ Z'M₀.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from nsgrid._util.checks import Array
from nsgrid.kernels import LINES, Kernel, add_terms, is_stripes, value_of, with_values
from nsgrid.linalg._layout import Layout

Kernels = Sequence[Kernel | None]


def has_stripes(model: Kernels) -> bool:
    return any(is_stripes(t) and value_of(t, "variance") for k in model if k for t in k.terms)


def without_stripes(model: Kernels) -> tuple[Kernel | None, ...]:
    """The same terms, with no variance in the stripes."""
    return tuple(
        k and add_terms([with_values(t, variance=0) if is_stripes(t) else t for t in k.terms])
        for k in model
    )


class StripedFactor:
    """M, from the `factor` of K₀ and its `columns`, which are blocks of the rows of U'."""

    def __init__(
        self,
        layout: Layout,
        model: Kernels,
        names: Sequence[Sequence[Sequence[str]]],
        factor: Any,
        columns: Iterator[Any],
    ) -> None:
        self._layout = layout
        self._factor = factor
        blocks: list[Any] = []
        #: For each variance to differentiate by: its place among all, its value and its lines.
        self._free: list[tuple[int, float, slice]] = []
        place = count = 0
        for process, kernel in enumerate(model):
            for i, term in enumerate(kernel.terms if kernel else ()):
                own = names[process][i] if names[process] else ()
                if is_stripes(term) and (variance := value_of(term, "variance")):
                    blocks.append(variance**0.5 * _lines(layout, process, term))
                    first, count = count, count + blocks[-1].shape[1]
                    self._free += [(place, variance, slice(first, count))] * len(own)
                place += len(own)
        self._lines = scipy.sparse.hstack(blocks, format="csr")
        gram = np.zeros((count, count))
        for rows in columns:
            whitened = rows @ self._lines
            gram += (whitened.T @ whitened).toarray()
        values, self._vectors = np.linalg.eigh(gram)
        #: The eigenvalues of I + G.
        self._values = 1 + np.maximum(values, 0)
        #: What the lines add to the log-determinant.
        self.logdet = float(np.log(self._values).sum())

    def _plain(self, fields: Array) -> Array:
        fields = np.ascontiguousarray(fields)
        return self._factor.apply(fields, self._layout.scratch, self._layout.threads)

    def _offsets(self, fields: Array, weights: Array) -> Array:
        """Z f(G) Z'M₀ times each field, where f takes the eigenvalues to `weights`."""
        sums = np.einsum("il,lk->ik", self._plain(fields) @ self._lines, self._vectors)
        return np.einsum("ik,lk->il", sums * weights, self._vectors) @ self._lines.T

    def apply(self, fields: Array) -> Array:
        return self._plain(fields - self._offsets(fields, 1 / self._values))

    def add(self, probes: Array) -> Array:
        """From probes with the covariance M₀⁻¹ to those with M⁻¹, of the same length under M."""
        return probes + self._offsets(probes, 1 / (np.sqrt(self._values) + 1))

    def remove(self, probes: Array) -> Array:
        """The inverse of `add`."""
        return probes - self._offsets(probes, 1 / (np.sqrt(self._values) + self._values))

    def surplus(self, probes: Array, multiply: Callable[[Array], Array]) -> Array:
        """z'MKMz − z₀'M₀K₀M₀z₀ for each probe. Only the second has a known mean."""
        dual, plain = self.apply(probes), self._plain(self.remove(probes))
        difference = np.einsum("in,in->i", dual - plain, multiply(dual + plain))
        return difference + ((plain @ self._lines) ** 2).sum(axis=1)

    def correct_score(self, information: Array, scores: Array, fields: Array) -> None:
        """Write the entries of the stripes' variances, under M⁻¹, into those for K₀.

        Their information in common with K₀'s parameters is taken as 0, since it lies in a few of
        the image's many frequencies.
        """
        shrunk = np.einsum("lk,mk->lm", self._vectors * (1 - 1 / self._values), self._vectors)
        sums = self.apply(fields) @ self._lines
        for place, variance, lines in self._free:
            squares = (sums[:, lines] ** 2).sum(axis=1)
            scores[:, place] = (squares - shrunk[lines, lines].trace()) / (2 * variance)
            information[place] = information[:, place] = 0
        for i, a, first in self._free:
            for j, b, second in self._free:
                information[i, j] = (shrunk[first, second] ** 2).sum() / (2 * a * b)


def _lines(layout: Layout, process: int, term: Any) -> Any:
    """[pixel, line]: the process's weights, on each line that has any."""
    weight = (layout.weight(process) * layout.observed).astype(float)
    places = np.nonzero(weight)
    used, numbers = np.unique(places[LINES.index(term.along)], return_inverse=True)
    entries = weight[places], (np.flatnonzero(weight), numbers)
    return scipy.sparse.csr_array(entries, shape=(weight.size, len(used)))
