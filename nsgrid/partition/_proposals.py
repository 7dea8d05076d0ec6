"""First guesses at how a region might divide in two: by roughness, level, relief or spectrum."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from nsgrid._util.checks import Array, Mask
from nsgrid.partition._cells import Cells, Field
from nsgrid.partition._image import Image, Textures, interiors

# In pixels: the blurs of each group of features. Relief and spectrum are noisier, and need more.
_WIDTHS = (3.0,), (3.0,), (6.0,), (4.0, 9.0)
# In a larger region they grow as this power of its size, since its parts tend to be larger too.
_USUAL_SIZE, _GROWTH = 16_000, 0.3
# The errors are nearly white, so their blurs over these widths measure bands of the spectrum.
_BANDS = 1.0, 2.5
# Relief is the difference between the image's blurs over these widths.
_RELIEF = 1.0, 3.0
# As a share of the expected: it keeps the logarithm of a flat area's energy finite.
_LEAST_ENERGY = 0.05


class Features:
    """Sums over cells of what the regions' textures leave unexplained, in groups."""

    def __init__(self, image: Image, regions: Sequence[Textures], shares: Field) -> None:
        self.image, cells = image, image.cells
        # Each feature comes with the number of pixels that it sums.
        self.groups: list[list[tuple[Field, Field]]] = [[] for _ in _WIDTHS]
        for i, layer in enumerate(image.layers):
            errors = np.zeros((len(layer.grids), 4, *cells.pixels), np.float32)
            for k, textures in enumerate(regions):
                textures[i].errors(cells, shares.argmax(axis=0) == k, errors)
            counts = cells.sums(layer.observed)
            found = _features(
                Cells(cells.pixels, 1, cells.threads), errors, layer.observed, layer.values
            )
            for group, grids in zip(self.groups, found, strict=True):
                group += [(cells.sums(grid * layer.observed), counts) for grid in grids]

    def proposals(self, inside: Mask) -> Iterator[Mask]:
        """One side of each division of a region: a threshold on a principal component."""
        cells, shares = self.image.cells, inside.astype(np.float32)
        weights, inner = shares * self.image.counts, interiors(shares)
        stretch = max(weights.sum() / _USUAL_SIZE, 1) ** _GROWTH
        for group, widths in zip(self.groups, _WIDTHS, strict=True):
            sums, counts = (np.array(part) * inner for part in zip(*group, strict=True))
            sums -= counts * (_totals(sums) / (_totals(counts) + 1e-6))
            sums /= np.sqrt(_totals(sums**2) + 1e-9)
            for width in widths:
                around = cells.blur(self.image.counts * inner, width * stretch) + 1e-6
                means = cells.blur(sums, width * stretch) / around
                products = np.einsum("irc,jrc->ij", means * (weights * around), means, dtype=float)
                principal = np.linalg.eigh(products)[1][:, -1]
                yield _above_two_means(np.einsum("i,irc->rc", principal, means), weights)


def _features(pixels: Cells, errors: Field, observed: Mask, level: Array) -> list[list[Field]]:
    def box(values: Field | Mask) -> Field:
        return ndimage.uniform_filter(values.astype(np.float32), 3, mode="constant")

    squares = (errors[0] ** 2).mean(axis=0)
    energy = box(squares).clip(0) / (box(observed) + 1e-6).clip(1e-6) + _LEAST_ENERGY
    bounded = errors[0] / np.sqrt(energy + squares / 4)
    spectrum = [np.log(energy)]
    mean = np.tanh(errors[0] / 2).mean(axis=0)
    for band in _BANDS:
        power = pixels.blur(mean, band) ** 2
        spectrum.append(np.log(power + power.mean() + 1e-9))
    # Correlation along one axis less the other, and along one diagonal less the other.
    around = np.pad(bounded, ((0, 0), (1, 1), (1, 1)))
    above, beside, below = around[:, :-2], around[:, 1:-1], around[:, 2:]
    axes = above[..., 1:-1] + below[..., 1:-1] - beside[..., :-2] - beside[..., 2:]
    rise = above - below
    spectrum += [
        (bounded * lagged).sum(axis=0) for lagged in (axes, rise[..., :-2] - rise[..., 2:])
    ]
    for covariate in errors[1:]:
        power = covariate**2
        spectrum.append((bounded * covariate / np.sqrt(power + power.mean() + 1e-12)).sum(axis=0))
    near, far = (pixels.blur(level, w) / (pixels.blur(observed, w) + 1e-6) for w in _RELIEF)
    relief = np.abs(near - far)
    relief = np.log(relief + np.median(relief[observed]) + 1e-6)
    return [spectrum[:1], [level], [relief], spectrum]


def _totals(field: Field) -> Field:
    return field.sum(axis=(-2, -1), keepdims=True)


def _above_two_means(values: Field, weights: Field) -> Mask:
    """Above the threshold midway between the means of its two sides (Ridler and Calvard 1978)."""
    used = weights > 0
    inside, weights = values[used], weights[used].astype(float)
    moments = inside * weights
    total, count = moments.sum(), weights.sum()
    threshold = total / count
    for _ in range(10):
        above = inside > threshold
        if above.all() or not above.any():
            break
        part, size = moments[above].sum(), weights[above].sum()
        threshold = (part / size + (total - part) / (count - size)) / 2
    return values > threshold
