"""Fill one layer of plain arrays, and describe how."""

from dataclasses import dataclass

import numpy as np

from nsgrid._data.geometry import Geometry
from nsgrid._data.periodic import Wraps, as_periodic
from nsgrid._util.checks import Array, Mask
from nsgrid._util.progress import Report
from nsgrid._util.text import printable
from nsgrid.estimation import Regression, build_problem, check_enough_pixels, has_variation
from nsgrid.kernels import Kernel, QuasiMatern, shown_values
from nsgrid.linalg import Layout
from nsgrid.prediction._bounds import Bounds, bounded
from nsgrid.prediction._cutout import Cutout
from nsgrid.prediction._ensemble import Ensemble, fill_gaps
from nsgrid.prediction._wild import wild_pixels

# With this much padding, nothing wraps round from one edge of the image to the other.
_EMBEDDING = 2
_MOST_SHOWN = 3


@dataclass(frozen=True, eq=False)
class LayerFill:
    """`mean` and `std` list the targets."""

    mean: Array
    std: Array
    description: str
    converged: bool = True


def fill_layer(
    image: Array,
    covariates: dict[str, Array],
    wanted: Mask,
    *,
    spacing: tuple[float, float],
    wraps: Wraps,
    bounds: Bounds,
    rng: np.random.Generator,
    threads: int,
    report: Report,
) -> LayerFill:
    """The targets are the gaps that are `wanted`. There is one at least.

    The covariates have values at the targets and at the observed pixels.
    """
    targets, wild = np.isnan(image) & wanted, wild_pixels(image, covariates)
    image = np.where(wild, np.nan, image)
    cutout = Cutout.around(~np.isnan(image), targets, wraps)
    y, grids = cutout.take(image), {name: cutout.take(grid) for name, grid in covariates.items()}
    layout = Layout(Geometry.of(y.shape, spacing, _EMBEDDING), ~np.isnan(y), threads=threads)
    check_enough_pixels(layout, "global", len(grids), estimated=True)

    if has_variation(y, Regression(layout, grids, "global")):
        problem = build_problem(y, grids, "global", layout, (QuasiMatern(),))
        ensemble = fill_gaps(
            problem, cutout.take(targets), rng, report, cutout.take(wanted & ~wild)
        )
        pair = np.zeros((2, *y.shape))
        pair[:, cutout.take(targets)] = ensemble.mean, ensemble.std
        mean, std = cutout.put(pair)[:, targets]
        lines, converged = _describe(ensemble, list(grids)), any(ensemble.converged)
    else:
        low, high = np.nanmin(y), np.nanmax(y)
        if low == high:
            mean, fact = np.full(np.count_nonzero(targets), low), f"are all {low:g}"
        else:
            mean, fact = _trend(image, covariates, spacing)[targets], "lie on their mean exactly"
        std, converged = np.zeros(len(mean)), True
        lines = [f"The observed pixels {fact}, so the gaps do too, with a std of 0."]
        report("Done", 1)
    if any(wraps):
        lines.append(f"The image wraps around in {' and '.join(str(as_periodic(wraps)))}.")
    if wild.any():
        lines.append(_describe_wild(wild))
    return LayerFill(*bounded(mean, std, bounds), "\n".join(lines), converged)


def _describe_wild(wild: Mask) -> str:
    places = [str(place) for place in np.argwhere(wild)[: _MOST_SHOWN + 1].tolist()]
    places[_MOST_SHOWN:] = ["..."] * (len(places) > _MOST_SHOWN)
    return f"{count_wild(int(np.count_nonzero(wild)))}: {', '.join(places)}."


def count_wild(count: int) -> str:
    return (
        f"{count:,} isolated wild pixel{'s' * (count > 1)} did not steer the fill, and "
        f"come{'s' * (count == 1)} back as measured"
    )


def _trend(image: Array, covariates: dict[str, Array], spacing: tuple[float, float]) -> Array:
    """The least-squares regression on the covariates, as a grid."""
    layout = Layout(Geometry.of(image.shape, spacing), ~np.isnan(image))
    regression = Regression(layout, covariates, "global")
    return regression.surface(regression.least_squares(image))


def _describe(ensemble: Ensemble, covariates: list[str]) -> list[str]:
    about = (
        f"a regression on {printable(', '.join(covariates))}" if covariates else "a constant mean"
    )
    lines = [f"An average of {len(ensemble.kernels)} kriging models, about {about}:"]
    for weight, kernel, converged in zip(
        ensemble.weights, ensemble.kernels, ensemble.converged, strict=True
    ):
        lines.append(f"  {weight:5.2f} × " + "\n        + ".join(map(_briefly, kernel.terms)))
        if not converged:
            lines.append("          (its fit stopped short of the maximum)")
    lines += [
        "On {:,} hidden pixels, these weights and following local edges took the RMSE from "
        "{:.4g} to {:.4g}.".format(ensemble.n_hidden, *ensemble.rmse),
        "The std follows the local roughness: mostly {:.2f} to {:.2f} times the first "
        "model's own.".format(*ensemble.std_factors),
    ]
    return lines


def _briefly(term: Kernel) -> str:
    values = shown_values(term)
    return f"{type(term).__name__}({', '.join(f'{k}={v:.3g}' for k, v in values.items())})"
