"""Steps that follow the likelihood's ridges.

The data fix each region's total spectrum far better than the parameters that make it up. A straight
step in the parameters therefore leaves a narrow, curved ridge, and loses more than it gains. A step
is bent back so that the logarithm of each total spectrum changes as its first-order part said. The
spectra here are rough ones, isotropic and in a few bands, which is enough for their curvature.
This is geodesic acceleration (Transtrum and Sethna 2012, arXiv:1201.5885), in the metric of
Whittle's likelihood.
"""

import math
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from nsgrid._util.checks import Array, Mask
from nsgrid.estimation._quadratic import bounded_step
from nsgrid.kernels import is_matern, value_of
from nsgrid.linalg import Layout, Model

_NAMES = "variance", "range", "smoothness", "nugget", "anisotropy"
# The width of a band in the logarithm of the squared frequency.
_BAND = 0.35
# The log-likelihood that a bend of length 1 must win, and the rounds of Gauss–Newton that find it.
_STIFFNESS, _ROUNDS = 2.0, 3
# A bend is of second order, so one longer than this share of its step is not to be trusted.
_LONGEST_BEND = 0.7
# Of the forward differences.
_TINY = 1e-6
# Twice the log-likelihood that is not worth a bend.
_NEGLIGIBLE = 0.01


class Vector(Protocol):
    """What a bend needs of a `Space`."""

    lower: Array
    upper: Array

    def decode(self, x: Array) -> Array: ...

    def slopes(self, x: Array) -> Array: ...

    def units(self, x: Array, information: Array) -> Array: ...


def _in_bands(squares: Array, shares: Array) -> tuple[Array, Array]:
    """Squared frequencies and their shares, pooled by band. The zero frequency comes first."""
    logs = np.log(np.maximum(squares, 1e-100))
    bands = np.unique(np.floor(logs / _BAND), return_inverse=True)[1]
    totals = np.bincount(bands, shares).astype(float)
    return np.exp(np.bincount(bands, shares * logs) / totals), totals


def _frequencies(layout: Layout) -> tuple[Array, Array]:
    axes = [
        _in_bands((2 * np.sin(np.pi * np.arange(m) / m) / step) ** 2, np.full(m, 1 / m))
        for m, step in zip(layout.grid.torus, layout.grid.spacing, strict=True)
    ]
    (down, a), (across, b) = axes
    return _in_bands(np.add.outer(down, across).ravel(), np.outer(a, b).ravel())


class Ridges:
    """Of the Matérn terms in a `pattern`. `index` has the place in the vector of each free slot."""

    def __init__(
        self,
        pattern: Model,
        layout: Layout,
        index: Mapping[tuple[int, int, str], int],
        strengths: list[float],
    ) -> None:
        terms = [
            (process, i, term)
            for process, kernel in enumerate(pattern)
            for i, term in enumerate(kernel.terms if kernel else ())
            if is_matern(term)
        ]
        owners = np.array([process for process, _, _ in terms], int)
        #: `[term, name]`: the place in the vector, or -1; and the value where it is held.
        self._places = np.array(
            [[index.get((p, i, name), -1) for name in _NAMES] for p, i, _ in terms], int
        ).reshape(-1, len(_NAMES))
        self._held = np.array([[value_of(t, name) for name in _NAMES] for *_, t in terms])
        self._squares, self._shares = _frequencies(layout)

        count = max(layout.n_local, 1)
        by_region = layout.weights is None and layout.n_local
        sizes = layout.region_sizes() if by_region else np.full(count, layout.n_observed / count)
        #: `[region, term]`: how much of each term a region has.
        self._mix = np.take(strengths, owners) * (
            (owners == 0) | (owners == 1 + np.arange(len(sizes))[:, None])
        )
        #: `[region, band]`: the information on a log spectrum. The mean takes the zero frequency.
        self._information = np.outer(sizes, self._shares * (np.arange(len(self._shares)) > 0)) / 2

    def __bool__(self) -> bool:
        return bool(len(self._places))

    def _values(self, values: Array) -> Array:
        """From `[..., entry]` to `[..., term, name]`."""
        return np.where(self._places < 0, self._held, values[..., self._places])

    def _parts(self, values: Array) -> tuple[Array, Array]:
        """Each term's spectrum `[..., term, band]` without its nugget, and the nugget."""
        variance, length, nu, nugget, ratio = np.moveaxis(values, -1, 0)[..., None]
        shape = np.exp(-(1 + nu) * np.log1p(length**2 * ratio * self._squares))
        return variance * shape / (shape * self._shares).sum(axis=-1, keepdims=True), nugget

    def _totals(self, spectra: Array) -> Array:
        return np.einsum("rt,tb->rb", self._mix, spectra) + 1e-100

    def variance_changes(self, here: Array, near: Array, far: Array) -> Array:
        """`[2, entry]`: what each log variance must gain at `near` and `far` to hold its spectrum.

        All three are vectors of values. It goes by the frequencies at which the data see the term.
        """
        changes = np.zeros((2, len(here) + 1))
        if self:
            spectra, nuggets = self._parts(self._values(np.array([here, near, far])))
            precisions = self._information / self._totals(spectra[0] + nuggets[0]) ** 2
            weights = spectra[0] ** 2 * np.einsum("rt,rb->tb", self._mix**2, precisions) + 1e-300
            logs = np.log(spectra + 1e-300)
            falls = ((logs[0] - logs[1:]) * weights).sum(axis=-1) / weights.sum(axis=-1)
            changes[:, self._places[:, 0]] = falls
        return changes[:, :-1]

    def linearise(self, values: Array, slopes: Array) -> tuple[Array, Array]:
        """The log total spectra, and their derivatives `[entry, spectrum]` by the vector.

        `slopes` are the values' own derivatives by the entries.
        """
        count = len(_NAMES)
        moved = np.repeat(self._values(values)[None], 1 + count, axis=0)
        steps = _TINY * np.append(slopes, 0)[self._places]
        moved[1 + np.arange(count), :, np.arange(count)] += steps.T
        spectra = np.add(*self._parts(moved))
        totals = self._totals(spectra[0])
        changes = np.einsum("rt,ntb->tnrb", self._mix, spectra[1:] - spectra[0]) / (_TINY * totals)
        jacobian = np.zeros((len(values) + 1, totals.size))
        jacobian[self._places] = changes.reshape(*self._places.shape, -1)
        return np.log(totals).ravel(), jacobian[:-1]

    def bend(self, space: "Vector", x: Array, step: Array, new: Array, free: Mask) -> Array:
        """`new`, which is x + step to first order, with its `free` entries moved onto the ridge."""
        if not self:
            return new
        weights = self._information.ravel()
        logs, jacobian = self.linearise(space.decode(x), space.slopes(x))
        target = logs + np.einsum("e,es->s", step, jacobian)
        units = space.units(x, np.diag(np.einsum("es,es,s->e", jacobian, jacobian, weights)))
        stiffness = _STIFFNESS / units**2
        reach = _LONGEST_BEND * float(np.abs(step / units).max()) * units
        lower, upper = np.maximum(space.lower, new - reach), np.minimum(space.upper, new + reach)

        best, least, at = new, math.inf, new
        for last in range(_ROUNDS, -1, -1):
            logs, jacobian = self.linearise(space.decode(at), space.slopes(at))
            misses, bent = target - logs, at - new
            if not (loss := (weights * misses**2).sum() + (stiffness * bent**2).sum()) < least:
                break
            best, least = at, loss
            if not last or loss < _NEGLIGIBLE:
                break
            weighted = jacobian * weights
            curvature = np.einsum("es,fs->ef", weighted, jacobian) + np.diag(stiffness)
            slope = np.einsum("es,s->e", weighted, misses) - stiffness * bent
            at = at + bounded_step(curvature, slope, free * (lower - at), free * (upper - at))
            at = np.clip(at, lower, upper)
        return best
