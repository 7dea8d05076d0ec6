"""A region's texture: a free-form, heavy-tailed model of its patches (see csrc/regions/patch.h)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from nsgrid._util.checks import Array
from nsgrid.partition._canvas import OWN_BIT, Canvas, Map, Pixels

_SIZE = OWN_BIT + 1
# A texture is fitted to a sample of about this many pixels at most.
_SAMPLE = 50_000
# The weight of the previous scatter in a step, in pixels: it keeps small regions definite.
_INERTIA = 5
_LEAST_PATCH_DOF = 2.0

_ENTRIES = np.array([pattern.bit_count() + 1 for pattern in range(1 << OWN_BIT)])
# The mean and the variance of log χ², by degrees of freedom.
_HALVES = np.arange(_SIZE + 1).clip(1) / 2
_LOG_MEAN, _LOG_VARIANCE = special.digamma(_HALVES), special.polygamma(1, _HALVES)

_DOFS = np.array([2.5, 3.5, 5, 7, 10, 15, 25, 50, 200])
_LOG_NORMALISERS = special.betaln(_DOFS / 2, 0.5) + np.log(_DOFS) / 2
# Where sorted errors are cut into groups, ever more finely towards the tail.
_CUTS = 1 - np.linspace(1, 0, 50)[:-1] ** 2


@dataclass(frozen=True, eq=False)
class Texture:
    mean: Array
    scatter: Array
    slopes: Array
    patch_dof: float = 50.0
    spread: float = 1.0
    dof: float = 200.0

    @property
    def variance(self) -> float:
        """Of a pixel about its prediction from a whole, typical patch."""
        return self.spread * self.dof / (self.dof - 2) / np.linalg.inv(self.scatter)[-1, -1]


def first_guess(canvas: Canvas) -> Texture:
    """Half white noise and half a constant, at the scale of the whole image."""
    level = np.median(canvas.values[canvas.observed, 0] ** 2) + 1
    return Texture(np.zeros(_SIZE), level * (np.eye(_SIZE) + 1) / 2, np.zeros(canvas.n_covariates))


def fit_texture(canvas: Canvas, labels: Map, label: int, start: Texture, steps: int) -> Texture:
    """Take EM steps on one region's patches, in which other regions' pixels count as gaps."""
    pixels = _sample(canvas.pixels(labels == label))
    patterns = canvas.patches.own_patterns(labels, pixels)
    order = np.argsort(patterns, kind="stable")
    pixels, patterns = pixels[order], patterns[order]
    entries = _ENTRIES[patterns]
    texture = start
    for _ in range(steps):
        if canvas.n_covariates:
            errors = canvas.patches.innovations(texture, pixels, patterns)
            levels = canvas.values.reshape(-1, len(errors))[pixels, 1:].mean(axis=0)
            texture = _update_slopes(texture, errors, levels)
        sums, distances = canvas.patches.moments(texture, pixels, patterns)
        texture = _update_patches(texture, sums, distances, entries)
    return _update_tails(texture, canvas.patches.innovations(texture, pixels, patterns)[0])


def _sample(pixels: Pixels) -> Pixels:
    """Runs of 8 pixels, which are quicker to read than lone ones, chosen by a hash of their place.

    Similar regions thus get similar samples, and the sampling error cancels when they are compared.
    """
    if len(pixels) <= _SAMPLE:
        return pixels
    hashes = (pixels >> 3).astype(np.uint32) * np.uint32(0x9E3779B9)
    return pixels[hashes < (_SAMPLE << 32) // len(pixels)]


def _update_slopes(texture: Texture, errors: Array, levels: Array) -> Texture:
    """A step of robust generalised least squares. The mean at the covariates' `levels` stays."""
    weights = 1 / (texture.dof + errors[0] ** 2)
    centred = errors - (errors * weights).sum(axis=1, keepdims=True) / weights.sum()
    gram = np.einsum("in,jn->ij", centred * weights, centred)
    # The ridge holds the slope of a covariate that is constant here.
    ridge = 1e-9 * np.einsum("in,in,n->i", errors[1:], errors[1:], weights) + 1e-12
    step = np.linalg.solve(gram[1:, 1:] + np.diag(ridge), gram[1:, 0])
    return replace(texture, slopes=texture.slopes + step, mean=texture.mean - step @ levels)


def _update_patches(texture: Texture, sums: Array, distances: Array, entries: Pixels) -> Texture:
    count = len(distances)
    shift = sums[-1, :-1] / sums[-1, -1]
    scatter = sums[:-1, :-1] / sums[-1, -1] - np.outer(shift, shift)
    scatter = (count * scatter + _INERTIA * texture.scatter) / (count + _INERTIA)
    scatter += np.eye(_SIZE) * (1e-11 * scatter.trace() + 1e-8)

    # The log of a t patch's squared distance varies by about 2 / (dof - 1) more than a Gaussian's.
    full = entries >= min(6, entries.max())
    logs = np.log(distances[full] + 1e-9) - _LOG_MEAN[entries[full]]
    excess = max(logs.var() - _LOG_VARIANCE[entries[full]].mean(), 0.004)
    patch_dof = max(1 + 2 / excess, _LEAST_PATCH_DOF)
    return replace(texture, mean=texture.mean + shift, scatter=scatter, patch_dof=patch_dof)


def _update_tails(texture: Texture, errors: Array) -> Texture:
    """The spread and the degrees of freedom of the most likely t distribution of the errors."""
    starts = np.unique((len(errors) * _CUTS).astype(int))
    counts = np.diff(starts, append=len(errors))
    squares = np.add.reduceat(np.sort(errors**2), starts) / counts * texture.spread
    shares = counts / len(errors)
    least = 0.01
    spreads = np.full((len(_DOFS), 1), squares[len(squares) // 2] + least)
    for _ in range(12):
        weights = shares / (_DOFS[:, None] + squares / spreads)
        spreads = ((weights * squares).sum(axis=1) / weights.sum(axis=1)).clip(least)[:, None]
    tails = (np.log1p(squares / (spreads * _DOFS[:, None])) * shares).sum(axis=1)
    best = np.argmin(_LOG_NORMALISERS + (np.log(spreads[:, 0]) + (_DOFS + 1) * tails) / 2)
    return replace(texture, spread=float(spreads[best, 0]), dof=float(_DOFS[best]))
