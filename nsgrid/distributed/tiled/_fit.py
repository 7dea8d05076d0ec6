"""`fit_tiled`: check the arguments, and set up the problem that the tiles share."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from nsgrid._data.geometry import Embedding, Geometry, Spacing
from nsgrid._data.periodic import Periodic
from nsgrid._data.transforms import describe_knee, knee_of
from nsgrid._fit import warn_of_shortfall
from nsgrid._result import Fit
from nsgrid._util.checks import NO_VARIATION, Seed, as_count, as_generator, as_real, check_shape
from nsgrid._util.memory import BYTES_PER_PIXEL
from nsgrid._util.progress import Progress, part_of, reporting
from nsgrid.distributed._cluster import Client, check_workers_memory, connected, results
from nsgrid.distributed.tiled._estimate import estimate_tiled
from nsgrid.distributed.tiled._objective import Outline, Plan, problem_without_pixels
from nsgrid.distributed.tiled._result import TiledFit
from nsgrid.distributed.tiled._statistics import RasterStatistics, count_tile, sizes_in_tile
from nsgrid.distributed.tiled._tiles import SMALLEST_TILE, Tiling
from nsgrid.estimation import (
    FREE,
    Estimation,
    check_enough_pixels,
    check_has_kernel,
    check_mean,
    has_unknowns,
    local_patterns,
)
from nsgrid.io import Raster, in_memory, lazy_if_zarr, open_labels, open_raster
from nsgrid.kernels import Kernel, QuasiMatern, check_kernel
from nsgrid.prediction import count_wild

# The model of a raster that its mean explains exactly: white noise whose std is 0 in any file.
_NEXT_TO_NOTHING = QuasiMatern(0, 1, 0.5, 1e-100)


def fit_tiled(
    y: Any,
    *,
    covariates: Any = None,
    regions: Any = None,
    shared: Kernel | None = FREE,
    local: Kernel | Sequence[Kernel] = FREE,
    mean: Literal["regional", "global", "zero"] = "regional",
    tile: int = 512,
    nodata: float | None = None,
    spacing: Spacing | None = None,
    embedding: Embedding = 1.25,
    periodic: Periodic = None,
    probes: int = 4,
    start: Fit | TiledFit | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    client: Client = None,
    progress: Progress = None,
) -> TiledFit:
    """Fit one model to a raster that is too large for memory, treating its tiles as independent.

    The tiles share all parameters. Their log-likelihoods, scores and information are summed, so
    the dependence between tiles is ignored: docs/distributed.md says what that costs.

    Parameters
    ----------
    y : FILE, FILE:NAME, a DataArray, or a Dask, Zarr or NumPy array
        GeoTIFF, Zarr, NetCDF and .npy files are read a tile at a time, by the workers.
    covariates : one such raster, a list of them (named x0, x1, …) or a dict of them
        As in `nsgrid.fit`, one may be a DataArray along one of y's dimensions, such as `y.lat`.
    regions : such a raster of labels 0 … q − 1, or None
        None fits a stationary model. Regions are not searched for.
    shared, local, mean, probes, start, rng, progress
        As in `nsgrid.fit`. Each tile has probes of its own, and `start` is tried beside the
        usual starts.
    tile : int
        The side of a tile, in pixels. Keep it above 20 ranges.
    nodata : float
        A value that marks gaps, besides any that a file declares. In `regions`, 0 stays a label.
    spacing : float or (dy, dx)
        By default that of the file or of the DataArray's coordinates, else 1.
    embedding : float or (int, int)
        The torus on which a `QuasiMatern` is periodic, as a multiple of two tiles (or of the
        raster, if that is smaller) or a shape.
    periodic : "x", "y", "xy" or False
        The axes along which a halo wraps around. By default, a longitude that spans 360°.
    threads : int
        For each tile, here and in filling. By default a task's share of the cores.
    client : distributed.Client
        By default the active one, else a local cluster for this call.

    Returns
    -------
    TiledFit
        If the solver did not converge, `converged` is False and a RuntimeWarning is given.
    """
    tiling = _open_tiling(y, covariates, regions, tile, nodata, periodic)
    return fit_tiling(
        tiling,
        tiling.grid(spacing, embedding),
        shared=shared,
        local=local,
        mean=mean,
        probes=probes,
        start=start,
        rng=rng,
        threads=threads,
        client=client,
        progress=progress,
    )


def _open_tiling(
    y: Any, covariates: Any, regions: Any, side: int, nodata: float | None, periodic: Periodic
) -> Tiling:
    side = as_count(side, "tile", least=SMALLEST_TILE)
    if isinstance(regions, str) and regions == "auto":
        raise ValueError(
            'regions is "auto", but regions are not searched for in tiles. Pass labels, such as '
            "a land-cover map or those of a coarsened image, or None for a stationary model."
        )
    labels = None if regions is None else getattr(regions, "labels", regions)
    image = open_raster(y, "y", nodata)
    return Tiling.of(
        image,
        _open_covariates(covariates, image, nodata),
        None if labels is None else open_labels(labels, nodata),
        side,
        periodic=periodic,
    )


def _open_covariates(covariates: Any, image: Raster, nodata: float | None) -> dict[str, Raster]:
    if not isinstance(covariates, Mapping):
        if isinstance(covariates, list | tuple) and covariates and _is_row(covariates[0]):
            covariates = as_real(covariates, "covariates")
        several = isinstance(covariates, list | tuple) or getattr(covariates, "ndim", 2) == 3
        listed = covariates if several else [] if covariates is None else [covariates]
        covariates = {f"x{i}": each for i, each in enumerate(lazy_if_zarr(listed))}
    if "intercept" in covariates:
        raise ValueError("A covariate is named 'intercept', but that name is taken. Rename it.")
    return {
        str(name): _open_covariate(source, f"covariate {name!r}", image, nodata)
        for name, source in covariates.items()
        # A Dataset may hold its CRS as a variable without dimensions.
        if getattr(source, "dims", None) != ()
    }


def _is_row(value: Any) -> bool:
    """Whether a list that starts with `value` is one grid, and not a list of rasters."""
    plain = isinstance(value, list | tuple | np.ndarray)
    return plain and np.ndim(value) == 1


def _open_covariate(source: Any, name: str, image: Raster, nodata: float | None) -> Raster:
    """A DataArray along one of the image's dimensions is repeated along the other."""
    dims = [dim for dim in getattr(source, "dims", ()) if dim in image.frame.dims]
    if len(dims) != 1 or source.size != source.sizes[dims[0]]:
        return open_raster(source, name, nodata)
    line = as_real(image.frame.align(source, name, (1, 1)), name)
    rows, columns = image.shape
    check_shape(line, (rows, 1) if dims[0] == image.frame.dims[0] else (1, columns), name)
    raster = in_memory(np.where(line == nodata, np.nan, line), image.header)
    return dataclasses.replace(raster, frame=image.frame)


def fit_tiling(
    tiling: Tiling,
    grid: Geometry,
    *,
    shared: Kernel | None,
    local: Kernel | Sequence[Kernel],
    mean: str,
    rng: Seed,
    threads: int | None,
    client: Client,
    progress: Progress,
    probes: int = 4,
    start: Fit | TiledFit | None = None,
    renumber: bool = False,
) -> TiledFit:
    """With `renumber`, labels that skip numbers get a warning and not an error."""
    probes, seed = as_count(probes, "probes"), int(as_generator(rng).integers(2**53))
    threads = None if threads is None else as_count(threads, "threads")
    check_mean(mean, len(tiling.covariates))
    if start is not None and not isinstance(start, Fit | TiledFit):
        raise TypeError(f"start is a {type(start).__name__}, but must be an earlier fit.")
    if shared is not None:
        check_kernel(shared, "shared")
    check_has_kernel(shared, tiling.regions is not None)
    if tiling.regions is None and mean == "regional":
        mean = "global"

    windows = tiling.windows
    with connected(client, len(windows)) as (client, share), reporting(progress) as report:
        check_workers_memory(client, BYTES_PER_PIXEL["tile"] * grid.size, "Use smaller tiles.")
        if tiling.log and tiling.to_fill:
            tiling = _with_knees(client, tiling)
        name, counts = str(tiling.y.header.path or "y"), []
        for count in results(client, (tiling.task(count_tile, [each], name) for each in windows)):
            counts.append(count)
            report("Reading the tiles", 0.05 * len(counts) / len(windows))
        statistics = RasterStatistics(counts, renumber)
        labels = [] if tiling.regions is None else statistics.labels

        layout = Outline(grid, statistics.sizes.sum(axis=0), len(labels))
        pattern = (shared, *local_patterns(local, layout))
        estimated = has_unknowns(pattern)
        names = list(tiling.covariates)
        check_enough_pixels(layout, mean, len(names), estimated)
        scaling, offset, scale = statistics.least_squares(names, mean)
        if estimated and not scale:
            if not tiling.to_fill:
                raise ValueError(NO_VARIATION)
            pattern, estimated = (_NEXT_TO_NOTHING,) * len(pattern), False
        scale = scale if estimated else 1.0
        problem = problem_without_pixels(layout, names, mean, scaling, offset, scale)
        estimation = Estimation(problem, pattern)
        plan = Plan(
            grid=grid,
            labels=labels,
            mean=mean,
            scaling=scaling,
            offset=offset,
            scale=problem.scale,
            pattern=estimation.space.pattern,
            probes=probes,
            seed=seed,
            threads=threads or share,
        )
        earlier = None if start is None else problem.standardise((start.shared, *start.local))
        estimate = estimate_tiled(
            client, tiling, statistics.sizes, plan, estimation, earlier, part_of(report, 0.05, 1)
        )

    notes = [f"{count_wild(statistics.n_wild)}."] if statistics.n_wild else []
    notes += [describe_knee(knee) for knee in tiling.knees[:1] if knee]
    estimate = dataclasses.replace(estimate, notes=(*estimate.notes, *notes))
    warn_of_shortfall(estimate, stacklevel=3)
    return TiledFit(tiling, plan, problem, estimate, threads)


def _with_knees(client: Client, tiling: Tiling) -> Tiling:
    plain = dataclasses.replace(tiling, log=False, to_fill=False)
    totals: list[Counter[float]] = [Counter() for _ in range(1 + len(tiling.covariates))]
    for sizes in results(client, (plain.task(sizes_in_tile, [each]) for each in plain.windows)):
        for total, own in zip(totals, sizes, strict=True):
            total.update(own)
    return dataclasses.replace(tiling, knees=tuple(map(knee_of, totals)))
