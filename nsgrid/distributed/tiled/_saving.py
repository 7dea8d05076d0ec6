"""A tiled fit in one file. It names the rasters that are files, and holds the others' values.

docs/files.md describes the format.
"""

import dataclasses
import functools
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from nsgrid._data.geometry import Geometry
from nsgrid._data.periodic import as_periodic, as_wraps
from nsgrid._parts import Parts
from nsgrid._saving import read_array, restore_estimate, restore_frame, write_fit
from nsgrid._util.atomic import check_writable
from nsgrid._util.checks import Array, as_count, as_number, check_choice
from nsgrid._util.memory import check_memory
from nsgrid.distributed.tiled._objective import Outline, Plan, problem_without_pixels
from nsgrid.distributed.tiled._tiles import Tiling
from nsgrid.estimation import MEANS, Estimate, Problem
from nsgrid.io import FileError, Grid, Raster, View, Window, in_memory, open_raster, with_frame

_PLACE = "spacing", "origin", "name", "units", "axis_names", "axis_units", "crs"
# A file is recognised by the values in a square of this side at its centre, which is quick to read
# however large the file is.
_CHECKED_SIDE = 512
# The values as floats, and a copy that is made while they are read.
_BYTES_PER_STORED_PIXEL = 16


def write_tiled(tiling: Tiling, plan: Plan, parts: Parts, path: str | os.PathLike[str]) -> None:
    check_writable(Path(path), tiling.paths)
    names = _member_names(len(tiling.covariates), tiling.regions is not None)
    rasters = dict(zip(names, tiling.rasters, strict=True))
    (rows, columns), held = tiling.y.shape, [name for name in names if not rasters[name].source]
    check_memory(
        _BYTES_PER_STORED_PIXEL * rows * columns * len(held),
        f"Saving the values of {', '.join(held)}",
        "Pass large rasters to fit_tiled as files, which a saved fit only names.",
    )
    arrays = {
        **{name: _read(rasters[name], np.s_[0:rows, 0:columns]) for name in held},
        "region_sizes": parts.problem.layout.region_sizes(),
        "scaling": np.array(plan.scaling),
    }
    tiles = {
        "shape": (rows, columns),
        "side": tiling.side,
        "log": tiling.log,
        "periodic": as_periodic(tiling.wraps),
        "labels": plan.labels,
        "probes": plan.probes,
        "place": {key: getattr(tiling.y.header, key) for key in _PLACE},
        "transposed": tiling.y.frame.transposed,
        "files": {name: _describe(each, path) for name, each in rasters.items() if each.source},
    }
    write_fit(dataclasses.replace(parts, frame=tiling.y.frame), path, {"tiles": tiles}, arrays)


def restore_tiled(
    archive: zipfile.ZipFile, header: dict[str, Any]
) -> tuple[Tiling, Plan, Problem, Estimate]:
    tiles, mean, names = header["tiles"], header["mean"], list(map(str, header["covariates"]))
    labels = [as_count(label, "label", least=0) for label in tiles["labels"]]
    if len(header["kernels"]) != 1 + len(labels):
        raise ValueError("the regions do not match the kernels")
    check_choice(mean, "mean", MEANS)
    grid = Geometry.of(header["shape"], header["spacing"], header["embedding"])
    sizes = read_array(archive, "region_sizes", (max(len(labels), 1),)).astype(np.intp)
    table = {"regional": len(labels), "global": 1, "zero": 0}[mean], 1 + len(names)
    centres, scales = read_array(archive, "scaling", (2, *table), finite=False)
    offset = read_array(archive, "least_squares", (centres.size,))
    scale = as_number(header["scale"], "scale", above=0)
    layout, scaling = Outline(grid, sizes, len(labels)), (centres, scales)
    problem = problem_without_pixels(layout, names, mean, scaling, offset, scale)
    estimate = restore_estimate(archive, header, problem)
    plan = Plan(
        grid=grid,
        labels=labels,
        mean=mean,
        scaling=scaling,
        offset=offset,
        scale=scale,
        pattern=problem.standardise(estimate.model),
        probes=as_count(tiles["probes"], "probes"),
        seed=estimate.seed,
        threads=1,
    )
    return _restore_tiling(archive, header, names, bool(labels)), plan, problem, estimate


def _member_names(n_covariates: int, has_regions: bool) -> list[str]:
    """In the order of `Tiling.rasters`."""
    return ["y", *(f"covariate{i}" for i in range(n_covariates)), *["regions"] * has_regions]


def _restore_tiling(
    archive: zipfile.ZipFile, header: dict[str, Any], names: list[str], has_regions: bool
) -> Tiling:
    tiles = header["tiles"]
    shape = tuple(as_count(n, "shape") for n in tiles["shape"])
    place: dict[str, Any] = {key: tiles["place"][key] for key in _PLACE}
    place |= {key: tuple(each) for key, each in place.items() if isinstance(each, list)}
    like = Grid(np.broadcast_to(np.nan, shape), **place)
    y, *others = (
        _reopen(tiles["files"][name], like, str(archive.filename))
        if name in tiles["files"]
        else in_memory(read_array(archive, name, shape, finite=False), like)
        for name in _member_names(len(names), has_regions)
    )
    frame = restore_frame(archive, header, shape)
    frame = dataclasses.replace(frame, transposed=tiles["transposed"] is True)
    return Tiling(
        with_frame(y, frame),
        dict(zip(names, others, strict=False)),
        others[-1] if has_regions else None,
        as_count(tiles["side"], "side"),
        tiles["log"] is True,
        as_wraps(tiles.get("periodic")),
    )


def _read(raster: Raster, window: Window) -> Array:
    return raster.view.load(raster.piece(window), "a raster")


def _checksum(raster: Raster) -> int:
    rows, columns = (
        slice(max(n - _CHECKED_SIDE, 0) // 2, min((n + _CHECKED_SIDE) // 2, n))
        for n in raster.shape
    )
    values = _read(raster, (rows, columns))
    return zlib.crc32(np.where(np.isnan(values), np.inf, values).astype("<f8").tobytes())


def _describe(raster: Raster, saved: str | os.PathLike[str]) -> dict[str, Any]:
    assert raster.source is not None
    source, nodata = raster.source
    return {
        "source": source,
        "relative": os.path.relpath(source, Path(saved).absolute().parent),
        "nodata": None if nodata is None else float(nodata),
        "transposed": bool(raster.view.transposed),
        "flips": [bool(flip) for flip in raster.view.flips],
        "checksum": _checksum(raster),
    }


def _reopen(entry: dict[str, Any], like: Grid, saved: str) -> Raster:
    """The file where it was, or else where it was relative to the saved fit.

    The estimates are of use without it, so its loss is an error only when pixels are needed.
    """
    view = View(entry["transposed"], (entry["flips"][0], entry["flips"][1]))
    causes = []
    for source in (entry["source"], Path(saved).parent / entry["relative"]):
        try:
            stored = open_raster(source, "a raster", entry["nodata"])
            header = stored.header if view == View() else like
            header = dataclasses.replace(header, path=stored.header.path)
            raster = dataclasses.replace(stored, header=header, view=view)
            shape = stored.shape[::-1] if view.transposed else stored.shape
            if shape == like.values.shape and _checksum(raster) == entry["checksum"]:
                return raster
            causes.append(f"{source} has changed since the fit was saved.")
        except (OSError, ValueError, ImportError) as error:
            causes.append(str(error))
    message = (
        f"{saved}: this fit reads its pixels from {entry['source']}, but cannot. {causes[0]} Put "
        "the original back and load the fit again, or pass its kernels to fit_tiled."
    )
    return Raster(like, functools.partial(_refuse, message), source=(entry["source"], None))


def _refuse(message: str, window: Window) -> NoReturn:
    raise FileError(message)
