"""A joint fit in the file of any fit. docs/files.md describes what it adds."""

import dataclasses
import os
import zipfile
from typing import Any

import numpy as np

from nsgrid._data.dataarray_storage import pack
from nsgrid._data.dataarrays import Frame
from nsgrid._data.stacks import StackFrame, as_stack
from nsgrid._joint._inputs import TallFrame, stack_regression
from nsgrid._joint._parts import JointParts
from nsgrid._parts import Origin
from nsgrid._saving import (
    read_array,
    restore_estimate,
    restore_frame,
    restore_grid,
    restore_origin,
    restore_placement,
    write_fit,
)
from nsgrid._util.checks import as_count
from nsgrid.estimation import JointEstimate, Problem, Quantities
from nsgrid.kernels import check_coregional
from nsgrid.linalg import StackLayout, check_layer_count


def write_joint(parts: JointParts, path: str | os.PathLike[str]) -> None:
    layout, stack, quantities = parts.layout, parts.frame.stack, parts.estimate.quantities
    covariates = parts.problem.regression.covariates.values()
    entries = {"shape": layout.shape[1:], "layers": parts.names, "quantities": quantities.names}
    data = {
        "y": parts.problem.y.reshape(layout.shape),
        "regions": layout.plane.regions,
        "weights": layout.plane.weights,
        **{f"covariate{i}": grid.reshape(layout.shape) for i, grid in enumerate(covariates)},
        "quantities": quantities.values,
        "quantity_covariance": quantities.covariance,
    }
    if (frame := stack.frame).dims:
        whole = dataclasses.replace(
            frame, dims=(stack.dim, *frame.dims), coords=frame.coords | stack.coords
        )
        entries["labels"], coordinates = pack(whole)  # type: ignore[assignment]
        entries["layer_axis"] = stack.axis  # type: ignore[assignment]
        data |= coordinates
    write_fit(parts, path, entries, data)


def restore_joint(
    archive: zipfile.ZipFile, header: dict[str, Any], threads: int
) -> tuple[Problem, JointEstimate, TallFrame, Origin | None]:
    grid, names = restore_grid(archive, header), tuple(map(str, header["layers"]))
    check_layer_count(len(names), "")
    shape = (len(names), *grid.shape)
    y, *stacks = (
        as_stack(read_array(archive, name, shape, finite=False), name)
        for name in ("y", *(f"covariate{i}" for i in range(len(header["covariates"]))))
    )
    observed = ~np.logical_or.reduce(np.isnan([y, *stacks]))
    placement = restore_placement(archive, header, observed.any(axis=0))
    layout = StackLayout(grid, observed, **placement, threads=threads)
    covariates = dict(zip(map(str, header["covariates"]), stacks, strict=True))
    regression = stack_regression(layout, covariates, header["mean"], names)
    offset = read_array(archive, "least_squares", (regression.size,))
    problem = Problem(y.reshape(layout.grid.shape), regression, offset, 1.0)

    estimate = restore_estimate(archive, header, problem)
    for kernel in filter(None, estimate.model):
        check_coregional(kernel, "a kernel", len(names))
    count = len(header["quantities"])
    quantities = Quantities(
        tuple(map(str, header["quantities"])),
        read_array(archive, "quantities", (count,), finite=False),
        read_array(archive, "quantity_covariance", (count, count), finite=False),
    )
    frame = TallFrame(
        stack=_stack_frame(restore_frame(archive, header, shape), header, shape, names)
    )
    origin = restore_origin(archive, header, layout.plane)
    return problem, JointEstimate(**vars(estimate), quantities=quantities), frame, origin


def _stack_frame(
    whole: Frame, header: dict[str, Any], shape: tuple[int, int, int], names: tuple[str, ...]
) -> StackFrame:
    if not whole.dims:
        return StackFrame(shape, whole, names)
    dim = whole.dims[0]
    along = {key: each for key, each in whole.coords.items() if dim in each.dims}
    others = {key: each for key, each in whole.coords.items() if key not in along}
    frame = dataclasses.replace(whole, dims=whole.dims[1:], coords=others)
    axis = as_count(header["layer_axis"], "layer_axis", least=0)
    return StackFrame(shape, frame, names, None, dim, axis, along)
