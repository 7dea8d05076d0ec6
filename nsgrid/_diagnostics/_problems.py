"""What is wrong with a fit. Each message says what that does to the results, and what to do."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from nsgrid._data.geometry import Pair
from nsgrid._diagnostics._lines import offset_variance
from nsgrid._diagnostics._residuals import FALSE_ALARMS, obvious_outliers
from nsgrid._diagnostics._variograms import DIRECTIONS, Variograms, paired
from nsgrid._parts import Parts
from nsgrid._util.checks import Array, Mask
from nsgrid.estimation import LAGS
from nsgrid.kernels import LINES

# A large image shows up any model. So a semivariance must also be out by this factor, at which
# a standard deviation is out by a fifth or more; and two directions by this one against each other.
_NOTABLE_MISFIT, _NOTABLE_ANISOTROPY = 1.5, 1.3
# Beyond these lags, directions differ too much by chance to show anything.
_SHORT_LAGS = 1, 2, 4
# A semivariance from fewer pairs is too far from log-normal to be tested.
_LEAST_PAIRS = 100
# Of the semivariance between neighbours. The summary passes over outliers that make up less.
_NOTABLE_SHARE = 0.05
# Less than this is under the standard error of a semivariance in most images.
_HARMLESS_SHARE = 0.01
# Of the pixels. More outliers than this are the data's nature, and fewer ties move no estimate.
_MANY_OUTLIERS, _LEAST_CLIPPED = 0.002, 0.001
_NAMED_PIXELS = 5


def find_problems(parts: Parts, outliers: Mask, least_share: float = 0) -> dict[str, str]:
    """Messages by name. The other checks leave the `outliers` out."""
    variograms = Variograms(parts, outliers)
    offsets = [offset_variance(variograms, axis) for axis in (0, 1)]
    share = _share(parts, outliers) if outliers.any() else 0.0
    messages = {
        "outliers": _outliers(parts, outliers, share) if share >= least_share else None,
        "stripes": _stripes(parts, offsets),
        "clipping": _clipping(parts.problem.y[parts.problem.layout.observed]),
        # Stripes make the two axes differ, and have a remedy of their own.
        "anisotropy": _anisotropy(variograms, diagonals_only=any(offsets)),
        "variogram": _misfit(variograms, share >= _NOTABLE_SHARE or any(offsets)),
        "covariate_noise": parts.noise_warning,
    }
    return {name: message for name, message in messages.items() if message}


def quick_problems(parts: Parts, outliers: Mask | None = None) -> dict[str, str]:
    """For a summary. It makes no solve, so it has only the obvious outliers unless given more."""
    marked = obvious_outliers(parts) if outliers is None else outliers
    return find_problems(parts, marked, _NOTABLE_SHARE)


def _share(parts: Parts, outliers: Mask) -> float:
    """Of the semivariance between neighbours: the part that the outliers add."""
    field = parts.residuals / parts.problem.scale
    regions, means = parts.regions, []
    for grid in (field, np.where(outliers, np.nan, field)):
        ends = [paired(field.shape, step) for step in DIRECTIONS[:2]]
        steps = np.concatenate([(grid[a] - grid[b])[regions[a] == regions[b]] for a, b in ends])
        means.append(np.nansum(steps**2) / max(np.count_nonzero(np.isfinite(steps)), 1))
    return max(1 - means[1] / means[0], 0) if means[0] else 0.0


def _outliers(parts: Parts, outliers: Mask, share: float) -> str | None:
    if not (count := np.count_nonzero(outliers)):
        return None
    places = ""
    if count <= _NAMED_PIXELS:
        listed = ", ".join(f"({row}, {column})" for row, column in np.argwhere(outliers))
        places = f", at (row, column) {listed}"
    subject = "1 pixel is" if count == 1 else f"{count:,} pixels are"
    effect = (
        f"{share:.0%} of the semivariance between neighbours. They inflate the nugget and the "
        "errors of predictions, and distort ranges and smoothness"
    )
    if share < _HARMLESS_SHARE:
        effect = (
            f"under {_HARMLESS_SHARE:.0%} of the semivariance between neighbours, so they matter "
            "little except to predictions next to them"
        )
    remedy = (
        "If they are faults, set them to NaN and fit again; `diagnose().outliers` marks them, and "
        "the command lists them in outliers.csv."
    )
    if count > max(_MANY_OUTLIERS * parts.problem.layout.n_observed, 20):
        remedy += " So many may be real, and call for a logarithm of the data or for more regions."
    return (
        f"{subject} far from what the neighbours predict{places}. Outliers make up {effect}. "
        f"{remedy}"
    )


def _stripes(parts: Parts, variances: list[float]) -> str | None:
    found = {along: variance for along, variance in zip(LINES, variances, strict=True) if variance}
    if not found:
        return None
    sizes = " and ".join(f"{parts.problem.scale * each**0.5:.2g}" for each in found.values())
    kernels = " + ".join(f'Stripes(along="{along}")' for along in found)
    return (
        f"The {' and '.join(found)} are offset from one another, with a standard deviation of "
        f"about {sizes}. The fit takes that for texture, so ranges and smoothness can be wrong "
        f"by more than their intervals allow. Add {kernels} to the shared kernel, or pass "
        f"--stripes {'both' if len(found) > 1 else next(iter(found))}."
    )


def _clipping(values: Array) -> str | None:
    levels, counts = np.unique(values, return_counts=True)
    found = []
    for name, ordered in (("least", slice(None)), ("greatest", slice(None, None, -1))):
        count, *inner = counts[ordered][:4]
        # Rounded data have ties at every level. A pile is twice those next to it, beyond chance.
        usual = max(inner, default=math.inf)
        if count >= max(2 * usual + 4 * math.sqrt(usual), _LEAST_CLIPPED * len(values)):
            found.append(
                f"{count:,} pixels ({count / len(values):.1%}) have exactly the {name} value, "
                f"{levels[ordered][0]:.6g}"
            )
    if not found:
        return None
    return (
        f"{', and '.join(found)}, as at a detector's limit or a marker of gaps. Flat patches make "
        "variances and slopes too small, and predictions may pass the limit. Set markers to NaN. "
        "For a real limit, fit with and without those pixels, and trust what both fits agree on."
    )


def _where(variograms: Variograms, region: int, lag: int) -> str:
    place = f"In region {region}, at" if variograms.count > 1 else "At"
    return f"{place} a lag of {lag} pixel{'s' * (lag > 1)}"


def _worst(logs: Array, errors: Array, centres: Array) -> tuple[int, ...] | None:
    """The index of the largest log-ratio that is beyond chance. One without an error is not."""
    limit = -special.ndtri(FALSE_ALARMS / 2 / max(int(np.isfinite(logs).sum()), 1))
    sizes = np.where(np.abs(logs - centres) > limit * errors, np.abs(logs), 0)
    return tuple(map(int, np.unravel_index(sizes.argmax(), sizes.shape))) if sizes.any() else None


def _log_ratios(variograms: Variograms, directions: Sequence[Pair], lags: Sequence[int]) -> Array:
    """Of the empirical to the fitted semivariances `[region, lag]`; NaN if too few pairs tell."""
    found = variograms.along(directions, lags, spreads=False)
    tested = (found.pairs >= _LEAST_PAIRS) & (found.empirical > 0) & (found.fitted > 0)
    return np.log(found.empirical / np.where(tested, found.fitted, np.nan))


def _anisotropy(variograms: Variograms, diagonals_only: bool) -> str | None:
    # Down the rows against along them, and one diagonal against the other.
    directions = DIRECTIONS[2 * diagonals_only :]
    logs = np.array([_log_ratios(variograms, [step], _SHORT_LAGS) for step in directions])
    contrasts = logs[::2] - logs[1::2]
    notable = np.abs(contrasts) > math.log(_NOTABLE_ANISOTROPY)
    if not notable.any():
        return None
    each = zip(directions, notable.repeat(2, axis=0), strict=True)
    variances = np.array([variograms.along([d], _SHORT_LAGS, at).spread ** 2 for d, at in each])
    a, b = variances[::2], variances[1::2]
    if (worst := _worst(contrasts, np.sqrt(a + b), (b - a) / 2)) is None:
        return None
    (pair, region, lag), contrast = worst, contrasts[worst]
    rough, smooth = ("from row to row", "along the rows")[:: 1 if contrast > 0 else -1]
    if pair or diagonals_only:
        rough, smooth = "along one diagonal", "along the other"
    return (
        f"{_where(variograms, region, _SHORT_LAGS[lag])}, the semivariance {rough} is "
        f"{math.exp(abs(contrast)):.2g} times that {smooth}, beyond what the model allows. A range "
        "is then a compromise between directions, and predictions lose accuracy. Give the kernels "
        "anisotropy=None and angle=None, or pass --anisotropic. A trend across the image does "
        "this too, and so does a wrong shape of pixel, as when both sides are in degrees."
    )


def _misfit(variograms: Variograms, has_cause: bool) -> str | None:
    longest = max(max(variograms.labels.shape) // 3, 1)
    lags = tuple(2**power for power in range(longest.bit_length()))
    logs = _log_ratios(variograms, DIRECTIONS[:2], lags)
    if not (notable := np.abs(logs) > math.log(_NOTABLE_MISFIT)).any():
        return None
    spreads = variograms.along(DIRECTIONS[:2], lags, notable).spread
    if (worst := _worst(logs, spreads, -(spreads**2) / 2)) is None:
        return None
    (region, lag), log = worst, logs[worst]
    factor = f"{math.exp(abs(log)):,.{int(abs(log) < math.log(10))}f}"
    size, errors = (f"{factor} times", "wide") if log < 0 else (f"1/{factor} of", "narrow")
    remedy = (
        'shared="auto" or a sum of kernels, shared=None (--no-shared) if the regions have little '
        "in common, or a trend as covariates; and free any parameter that is held"
    )
    return (
        f"{_where(variograms, region, lags[lag])}, the fitted semivariance is {size} the data's. "
        "The likelihood follows the finest scales, so variances and ranges do not describe this "
        f"one, and the intervals of predictions across such a distance are too {errors}. "
        f"{_doubtful(notable, lags)}"
        f"{'Deal with the other problems first, then try' if has_cause else 'Try'} {remedy}."
    )


def _doubtful(notable: Mask, lags: Sequence[int]) -> str:
    """A sentence on the reported semivariances that are among the misfits `[region, lag]`."""
    names = []
    for lag, misfits in zip(lags, notable.T, strict=True):
        if lag in LAGS and (found := [str(k) for k in np.flatnonzero(misfits)]):
            regions = f" in region{'s' * (len(found) > 1)} {', '.join(found)}"
            names.append(f"semivariance_{lag}" + regions * (len(misfits) > 1))
    return f"Do not rely on {' or '.join(names)}. " if names else ""
