"""The second step: in a layer's gaps, borrow the detail of whichever layers see each pixel.

Kriging from this layer's observed pixels misses something of every layer. Those misses are
correlated, so the known ones predict the layer's own. This is collocated cokriging under an
intrinsic correlation: Wackernagel (2003), Multivariate Geostatistics. The correlations come from
the EM algorithm of Dempster, Laird and Rubin (1977), J. R. Stat. Soc. B 39, 1–38.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Array, Mask
from nsgrid.prediction.stacks._plain import Plain
from nsgrid.prediction.stacks._ridge import products
from nsgrid.prediction.stacks._view import View

# Each gap pixel inverts a matrix of this size. More lenders add next to nothing.
_MOST_LENDERS = 10
# From a diagonal start, the correlations settle within this many steps of EM.
_EM_STEPS = 6
# The correlations are shrunk as if this many more pixels had shown none.
_PRIOR_PIXELS = 10
# Noise that is added to each lender's variance of 1: always, and where the lender has a gap too.
_NOISE, _GAP_NOISE = 1e-3, 0.02
# Pixels whose matrices are held at once.
_BATCH = 4096


@dataclass(frozen=True, eq=False)
class Loan:
    """The arrays list the layer's `gaps`."""

    gaps: Mask
    #: What to add to the plain kriging.
    detail: Array
    #: For each lender, how much of the detail goes if that layer is left out.
    owed: dict[int, np.ndarray]
    #: Of the plain kriging.
    variances: Array
    #: From 0 where all lenders see the pixel, to 1 where none sees more than this layer does.
    lack: Array

    def completed(self, plain: Plain, without: int) -> Array:
        """The residuals as a grid that owes nothing to the layer `without`, and may predict it."""
        values = plain.residuals.copy()
        values[self.gaps] += self.detail - self.owed.get(without, 0)
        return values


def borrow(view: View, plain: Plain, partners: Mapping[int, Plain]) -> Loan:
    """There is at least one gap, and one partner."""
    assert plain.kernel is not None
    gaps, layers = view.gaps, [plain, *partners.values()]
    white = view.whiten(plain.kernel, [each.residuals for each in layers])
    seen = np.array([each.observed.ravel()[view.sample.pixels] for each in layers])
    white *= seen
    shared = products(white[1:], white[:1])[:, 0] ** 2 / (
        (white[1:] ** 2).sum(axis=1) * (seen[1:] * white[0] ** 2).sum(axis=1) + 1e-100
    )
    useful = shared * np.sqrt([each.observed[gaps].mean() for each in layers[1:]])
    best = np.argsort(-useful, kind="stable")[:_MOST_LENDERS]
    lenders, rows = [layers[1 + i] for i in best], np.r_[0, 1 + best]
    covariance = covariance_of(white[rows], seen[rows])
    scales = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scales, scales)

    variances, misses = view.surprises(plain.kernel, np.array([e.residuals for e in lenders]))
    misses *= scales[0] / scales[1:, None]
    # A lender that has a gap too knows the share of its miss that its own kriging recovers.
    curve = np.r_[0, np.sort(plain.depths[gaps])], np.r_[0, np.sort(variances)]
    own = np.interp(plain.depths[gaps], *curve)
    known = np.clip([1 - np.interp(each.depths[gaps], *curve) / own for each in lenders], 0, 1)
    parts = [
        cokrige(correlation, known[:, i : i + _BATCH].T, misses[:, i : i + _BATCH].T)
        for i in range(0, len(own), _BATCH)
    ]
    detail, explained, owed = (np.concatenate(part) for part in zip(*parts, strict=True))
    ones = np.ones((1, len(best)))
    most = cokrige(correlation, ones, ones)[1][0]
    keys = np.array(list(partners))[best].tolist()
    lack = np.clip(1 - explained / max(most, 1e-100), 0, 1)
    return Loan(
        gaps, detail, dict(zip(keys, owed.T.astype(np.float32), strict=True)), variances, lack
    )


def cokrige(correlation: Array, known: Array, misses: Array) -> tuple[Array, Array, Array]:
    """For each pixel: the first layer's miss, its share explained, and each lender's part."""
    diagonal = np.arange(known.shape[1])
    matrices = known[:, :, None] * correlation[1:, 1:] * known[:, None, :]
    matrices[:, diagonal, diagonal] = known + _GAP_NOISE * (1 - known) + _NOISE
    inverses, cross = np.linalg.inv(matrices), known * correlation[0, 1:]
    weights, solved = (np.einsum("nij,nj->ni", inverses, each) for each in (cross, misses))
    owed = weights * solved / inverses[:, diagonal, diagonal]
    return (weights * misses).sum(axis=1), (weights * cross).sum(axis=1), owed


def covariance_of(rows: Array, seen: Mask) -> Array:
    """Of rows with mean 0, which are 0 where they are not `seen`."""
    size, count = rows.shape
    bits = 1 << np.arange(size)
    codes, pattern, counts = np.unique(
        np.einsum("i,in->n", bits, seen), return_inverse=True, return_counts=True
    )
    missing = codes[:, None] & bits == 0
    pairs = missing[:, :, None] & missing[:, None, :]
    scales = np.sqrt((rows**2).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)) + 1e-50
    rows, covariance = rows / scales[:, None], np.eye(size)
    for _ in range(_EM_STEPS):
        precision = np.linalg.inv(covariance)
        unsure = np.linalg.inv(np.where(pairs, precision, np.eye(size))) * pairs
        pulls = np.einsum("ij,jn->ni", precision, rows)
        guessed = rows - np.einsum("nij,nj->in", unsure[pattern], pulls)
        sums = products(guessed, guessed) + np.einsum("p,pij->ij", counts, unsure)
        covariance = (sums + _PRIOR_PIXELS * np.eye(size)) / (count + _PRIOR_PIXELS)
    return np.asarray(covariance * np.outer(scales, scales))
