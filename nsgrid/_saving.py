"""A fit in one file: a zip archive of `header.json` and `.npy` arrays, without pickle.

docs/files.md describes the format. A change to it raises `VERSION`, and older files stay readable.
"""

import json
import math
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from nsgrid._data.dataarray_storage import pack, unpack
from nsgrid._data.dataarrays import Frame
from nsgrid._data.geometry import Geometry
from nsgrid._data.images import as_image
from nsgrid._data.periodic import as_periodic, as_wraps
from nsgrid._parts import Origin, Parts
from nsgrid._util.atomic import replacing
from nsgrid._util.checks import Array, Mask, as_count, as_number, check_choice
from nsgrid._util.memory import BYTES_PER_EMBEDDED_PIXEL, check_memory
from nsgrid.estimation import (
    MEANS,
    Estimate,
    NoisyCovariates,
    Parameter,
    Problem,
    Regression,
    as_noise,
)
from nsgrid.io import FileError, load_member, write_archive
from nsgrid.kernels import (
    UnknownKernelError,
    from_record,
    to_record,
)
from nsgrid.linalg import Layout, as_observed, as_regions
from nsgrid.partition import pack_partition, unpack_partition

FORMAT = "nsgrid fit"
VERSION = 2
_HEADER = "header.json"
_LARGEST_HEADER = 2**26
_Restored = TypeVar("_Restored")


def write_parts(parts: Parts, path: str | os.PathLike[str]) -> None:
    layout, covariates = parts.problem.layout, parts.problem.regression.covariates
    grids = {
        "y": parts.problem.y,
        "regions": layout.regions,
        "weights": layout.weights,
        **{f"covariate{i}": grid for i, grid in enumerate(covariates.values())},
    }
    entries: dict[str, Any] = {}
    if (calibration := parts.estimate.calibration) is not None:
        entries["covariate_noise"] = calibration.option
        grids |= {f"measured{i}": grid for i, grid in enumerate(calibration.measured.values())}
    write_fit(parts, path, entries, grids)


def write_fit(
    parts: Parts, path: str | os.PathLike[str], entries: dict[str, Any], data: dict[str, Any]
) -> None:
    """All of `parts` but its pixels, with more `entries` for the header and the arrays `data`."""
    problem, estimate = parts.problem, parts.estimate
    layout, regression = problem.layout, problem.regression
    kernels = [kernel and to_record(kernel) for kernel in estimate.model]
    if any(layout.grid.wraps):
        entries = entries | {"periodic": as_periodic(layout.grid.wraps)}
    header = {
        "format": FORMAT,
        "version": _version_for(kernels, entries),
        "shape": layout.grid.shape,
        "spacing": layout.grid.spacing,
        "embedding": layout.grid.torus,
        "placement": (
            "weights" if layout.weights is not None else "regions" if layout.n_local else "none"
        ),
        "kernels": kernels,
        "mean": regression.mean,
        "covariates": list(regression.covariates),
        "scale": problem.scale,
        "parameters": {name: each.status for name, each in estimate.parameters.items()},
        "seed": int(estimate.seed),
        "converged": bool(estimate.converged),
        "evaluations": int(estimate.evaluations),
        "notes": estimate.notes,
        **entries,
    }
    table = [(each.value, each.std_error, *each.interval) for each in estimate.parameters.values()]
    arrays = {
        **data,
        "least_squares": problem.offset,
        "coefficients": estimate.coefficients,
        "coefficient_covariance": estimate.coefficient_covariance,
        "parameters": np.array(table, float).reshape(-1, 4),
        "correlations": estimate.correlations,
        "log_likelihoods": estimate.log_likelihoods,
    }
    if parts.origin is not None:  # A reader that does not know these loses nothing else.
        header["partition"], grids = pack_partition(parts.origin.partition)
        header["pattern"] = [kernel and to_record(kernel) for kernel in parts.origin.pattern]
        arrays |= grids
    if parts.frame.dims:
        header["labels"], coordinates = pack(parts.frame)
        arrays |= coordinates
    with replacing(Path(path)) as scratch:
        write_archive(scratch, {name: each for name, each in arrays.items() if each is not None})
        with zipfile.ZipFile(scratch, "a") as archive:
            archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))


def _version_for(kernels: list[Any], entries: dict[str, Any]) -> int:
    """The oldest that holds them, so that earlier releases read what they can."""
    new_kernel = any("fields" in term for terms in kernels for term in terms or ())
    return 2 if entries or new_kernel else 1


def read_parts(path: str | os.PathLike[str], threads: int) -> Parts:
    return read_fit(path, lambda archive, header: restore_parts(archive, header, threads))


def read_fit(
    path: str | os.PathLike[str], restore: Callable[[zipfile.ZipFile, dict[str, Any]], _Restored]
) -> _Restored:
    """`restore(archive, header)`, with any sign of damage turned into one kind of error."""
    with open(path, "rb") as stream:
        if stream.read(2) != b"PK":
            raise _foreign(path)
        try:
            with zipfile.ZipFile(stream) as archive, np.errstate(all="ignore"):
                return restore(archive, _read_header(path, archive))
        except (FileError, MemoryError):
            raise
        except UnknownKernelError as error:
            raise FileError(f"{path}: {error}") from None
        except Exception as error:  # zipfile, zlib, json and NumPy each have errors of their own
            cause = f"{error} is missing" if type(error) is KeyError else str(error)
            raise FileError(
                f"{path}: it is truncated or damaged ({' '.join(cause.split())[:160]}). "
                "Copy it again, or save the fit again."
            ) from error


def _foreign(path: str | os.PathLike[str]) -> FileError:
    return FileError(f"{path}: it is not a fit saved by nsgrid. Images are read by nsgrid.io.read.")


def _read_header(path: str | os.PathLike[str], archive: zipfile.ZipFile) -> dict[str, Any]:
    if _HEADER not in archive.namelist() or archive.getinfo(_HEADER).file_size > _LARGEST_HEADER:
        raise _foreign(path)
    header = json.loads(archive.read(_HEADER))
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _foreign(path)
    if as_count(header["version"], "version") > VERSION:
        raise FileError(
            f"{path}: it has format version {header['version']}, which is newer than the "
            f"{VERSION} that this nsgrid reads. Upgrade nsgrid."
        )
    return header


def read_array(
    archive: zipfile.ZipFile, name: str, shape: tuple[int, ...] | None, *, finite: bool = True
) -> Array:
    """A member of the given shape, or a vector of any length."""
    array = load_member(archive, f"{name}.npy")
    if array.dtype.kind not in "if" or array.shape != (shape or (max(array.size, 1),)):
        raise ValueError(f"{name} has type {array.dtype} and shape {array.shape}")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")
    return np.ascontiguousarray(array, float)


def restore_grid(archive: zipfile.ZipFile, header: dict[str, Any]) -> Geometry:
    grid = Geometry.of(
        header["shape"], header["spacing"], header["embedding"], as_wraps(header.get("periodic"))
    )
    check_memory(
        BYTES_PER_EMBEDDED_PIXEL * math.prod(grid.torus),
        f"{archive.filename}: a fit with an embedding of {grid.torus}",
        "Load it on a larger machine.",
    )
    return grid


def restore_placement(
    archive: zipfile.ZipFile, header: dict[str, Any], observed: Mask
) -> dict[str, Any]:
    count, placement = len(header["kernels"]) - 1, header["placement"]
    check_choice(placement, "placement", ("regions", "weights") if count else ("none",))
    check_choice(header["mean"], "mean", MEANS if placement == "regions" else MEANS[1:])
    regions = weights = None
    shape = observed.shape[0], observed.shape[1]
    if placement == "weights":
        weights = read_array(archive, "weights", (count, *shape))
    elif placement == "regions":
        regions = as_regions(read_array(archive, "regions", shape), shape)
        if not len(np.unique(regions[observed])) == regions.max() + 1 == count:
            raise ValueError("the regions do not match the kernels")
    return {"regions": regions, "weights": weights, "n_local": count}


def _restore_problem(archive: zipfile.ZipFile, header: dict[str, Any], threads: int) -> Problem:
    grid = restore_grid(archive, header)
    y = as_image(read_array(archive, "y", grid.shape, finite=False))
    covariates = {
        str(name): as_image(
            read_array(archive, f"covariate{i}", grid.shape, finite=False), "covariate"
        )
        for i, name in enumerate(header["covariates"])
    }
    observed = ~np.logical_or.reduce(np.isnan([y, *covariates.values()]))
    placement = restore_placement(archive, header, observed)
    layout = Layout(grid, as_observed(observed, grid.shape), **placement, threads=threads)
    regression = Regression(layout, covariates, header["mean"])
    offset = read_array(archive, "least_squares", (regression.size,))
    return Problem(y, regression, offset, as_number(header["scale"], "scale", above=0))


def restore_parts(archive: zipfile.ZipFile, header: dict[str, Any], threads: int) -> Parts:
    problem = _restore_problem(archive, header, threads)
    frame = restore_frame(archive, header, problem.y.shape)
    origin = restore_origin(archive, header, problem.layout)
    return Parts(problem, restore_estimate(archive, header, problem), frame, origin=origin)


def restore_origin(
    archive: zipfile.ZipFile, header: dict[str, Any], layout: Layout
) -> Origin | None:
    if "partition" not in header:
        return None
    if layout.regions is None or len(header["pattern"]) != len(header["kernels"]):
        raise ValueError("the partition does not match the kernels")
    partition = unpack_partition(
        header["partition"],
        lambda name: read_array(archive, name, layout.grid.shape),
        layout.regions.copy(),
    )
    pattern = (None if k is None else from_record(k, pattern=True) for k in header["pattern"])
    return Origin(partition, tuple(pattern))


def restore_estimate(
    archive: zipfile.ZipFile, header: dict[str, Any], problem: Problem
) -> Estimate:
    shared, *local = header["kernels"]
    statuses, size = header["parameters"], problem.regression.size
    if list(statuses)[:size] != problem.regression.keys:
        raise ValueError("the parameters do not match the mean")
    table = read_array(archive, "parameters", (len(statuses), 4), finite=False).tolist()
    return Estimate(
        model=(None if shared is None and local else from_record(shared), *map(from_record, local)),
        coefficients=read_array(archive, "coefficients", (size,)),
        coefficient_covariance=read_array(archive, "coefficient_covariance", (size, size)),
        parameters={
            name: Parameter(value, error, (low, high), str(status))
            for (name, status), (value, error, low, high) in zip(
                statuses.items(), table, strict=True
            )
        },
        correlations=read_array(archive, "correlations", (len(table), len(table)), finite=False),
        log_likelihoods=read_array(archive, "log_likelihoods", None),
        seed=as_count(header["seed"], "seed", least=0),
        converged=header["converged"] is True,
        evaluations=as_count(header["evaluations"], "evaluations", least=0),
        notes=tuple(map(str, header["notes"])),
        calibration=_restore_calibration(archive, header, problem),
    )


def _restore_calibration(
    archive: zipfile.ZipFile, header: dict[str, Any], problem: Problem
) -> NoisyCovariates | None:
    if "covariate_noise" not in header:
        return None
    measured = {
        name: read_array(archive, f"measured{i}", problem.y.shape, finite=False)
        for i, name in enumerate(header["covariate_noise"])
    }
    covariates = {n: measured.get(n, grid) for n, grid in problem.regression.covariates.items()}
    return NoisyCovariates(as_noise(header["covariate_noise"], covariates), measured)


def restore_frame(
    archive: zipfile.ZipFile, header: dict[str, Any], shape: tuple[int, ...]
) -> Frame:
    if "labels" not in header:
        return Frame()
    return unpack(header["labels"], lambda name: load_member(archive, f"{name}.npy"), shape)
