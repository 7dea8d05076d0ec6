"""A stack of layers on one grid, from one source or several, that is read a block at a time."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nsgrid._data.dataarrays import is_labelled
from nsgrid._data.stacks import StackFrame, is_stack, unlabel_stack
from nsgrid._data.times import as_times
from nsgrid._util.checks import Array
from nsgrid.io._alignment import View, check_same_place
from nsgrid.io._grid import Grid, Window, blank, layers_of, whole, with_layers
from nsgrid.io._layers import LayerAxis, as_layers, stacked
from nsgrid.io._request import Request, SeveralImagesError, listing
from nsgrid.io._sources import split_source
from nsgrid.io.formats.arrays.layers import along, as_one_layer
from nsgrid.io.formats.values import undeclared_nodata
from nsgrid.io.windowed.opening import open_file, open_raster
from nsgrid.io.windowed.raster import Raster, chunked, open_array


@dataclass(frozen=True, eq=False)
class Part:
    """The layers of one source. `raster` has that source's own header, and the cube's view."""

    raster: Raster
    layers: range

    def pieces(self, layers: Sequence[int], window: Window) -> Iterator[Any]:
        """For each run of the cube's `layers`, which rise, that lies in this part."""
        shape = self.raster.shape[:: -1 if self.raster.view.transposed else 1]
        seen = replace(self.raster, header=Grid(blank(shape)))
        for run in runs([i - self.layers.start for i in layers if i in self.layers]):
            yield seen.piece((run, *window) if layers_of(self.raster.header) else window)


@dataclass(frozen=True, eq=False)
class Cube:
    #: The grid of all layers, and the header of the whole stack.
    plane: Raster
    parts: tuple[Part, ...]
    #: The labels of a stack that was given as an array.
    frame: StackFrame | None = None

    @property
    def layers(self) -> LayerAxis:
        return as_layers(self.plane.header)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.layers), *self.plane.shape

    @property
    def names(self) -> list[str]:
        """All different: the layers' own names or times, or else their numbers from 1."""
        titles = self.layers.titles
        distinct = all(titles) and len(set(titles)) == len(titles)
        return titles if distinct else [str(i + 1) for i in range(len(titles))]

    @property
    def times(self) -> Array | None:
        times = self.layers.times
        return None if times is None else as_times(times, len(times))

    @property
    def paths(self) -> list[Path]:
        found = (part.raster.header.path for part in self.parts)
        return list(dict.fromkeys(path for path in found if path))

    def with_times(self, times: Any) -> "Cube":
        """The user's times, which the output then holds unless it has a file's own."""
        if times is not None:
            numbers, times = as_times(times, len(self.layers)), np.asarray(times)
            text = times.dtype.kind in "US" or isinstance(times[0], str)
            times = times.astype("M8[us]") if text else times
            times = numbers if times.dtype == object and not hasattr(times[0], "year") else times
        header = with_layers(self.plane.header, replace(self.layers, times=times))
        return replace(self, plane=replace(self.plane, header=header))

    def pieces(self, layers: Sequence[int], window: Window) -> list[tuple[View, Any]]:
        """What to send to a worker, for `assembled`. The layers must rise."""
        return [
            (part.raster.view, piece)
            for part in self.parts
            if part.layers.start <= layers[-1] and layers[0] < part.layers.stop
            for piece in part.pieces(layers, window)
        ]

    def load(self, name: str) -> Array:
        """All of it, as [layer, row, column]."""
        values = assembled(self.pieces(range(len(self.layers)), whole(self.plane.header)), name)
        for suspicion in undeclared_nodata(values.reshape(-1, values.shape[-1])):
            warnings.warn(f"{name}: {suspicion}", stacklevel=2)
        return values

    def aligned(self, stack: "Cube", name: str) -> "Cube":
        """As a covariate or a mask: one layer for all of the stack's, or one for each."""
        count = len(stack.layers)
        if len(self.layers) not in (1, count):
            raise ValueError(
                f"{name} has {len(self.layers)} layers, but must have one, or one for each of the "
                f"stack's {count}."
            )
        own, wanted = self.layers.times, stack.layers.times
        if len(self.layers) > 1 and own is not None and wanted is not None:
            comparable = own.dtype.kind == wanted.dtype.kind
            if comparable and not np.array_equal(own, wanted):
                raise ValueError(f"{name} has other times than the stack. Resample it to those.")
        parts = (replace(p, raster=_turned(p.raster, stack.plane, name)) for p in self.parts)
        return replace(self, parts=tuple(parts))


def runs(numbers: Sequence[int]) -> list[slice]:
    """Rising numbers, as few slices."""
    found: list[slice] = []
    for number in numbers:
        start = found.pop().start if found and found[-1].stop == number else number
        found.append(slice(start, number + 1))
    return found


def assembled(pieces: Sequence[tuple[View, Any]], name: str) -> Array:
    blocks = [view.load(piece, name) for view, piece in pieces]
    return np.concatenate([block.reshape(-1, *block.shape[-2:]) for block in blocks])


def open_cube(
    stack: Any,
    name: str,
    nodata: float | None = None,
    skip: Callable[[str], bool] | None = None,
) -> Cube:
    """From a source, a list of sources, or what `fill` takes as an image or a stack.

    A file of several images stands for them all, less those sources that `skip` is true of.
    """
    listed = stack if isinstance(stack, list | tuple) and stack else [stack]
    if not all(isinstance(each, str | os.PathLike) for each in listed):
        return _from_array(stack, name, nodata)
    opened = {
        source: raster
        for each in map(os.fsdecode, listed)
        for source, raster in _open_source(each, nodata, skip)
    }
    (first_source, first), *_ = opened.items()
    parts: list[Part] = []
    for source, raster in opened.items():
        check_same_place(raster.header, first.header, source, first_source)
        start = parts[-1].layers.stop if parts else 0
        layers = range(start, start + len(as_layers(raster.header)))
        parts.append(Part(_turned(raster, first, source), layers))
    if len(parts) == 1:
        return Cube(first, tuple(parts))
    headers = [r.header if layers_of(r.header) else as_one_layer(r.header) for r in opened.values()]
    header = stacked(headers, list(map(_short_name, opened)))
    return Cube(replace(first, header=header), tuple(parts))


def _open_source(
    source: str, nodata: float | None, skip: Callable[[str], bool] | None
) -> list[tuple[str, Raster]]:
    try:
        return [(source, open_file(source, nodata, stacked=True))]
    except SeveralImagesError as error:
        path = split_source(source)[0]
        sources = [f"{path}:{name}" for name in error.names]
        sources = [each for each in sources if not (skip and skip(each))] or sources
        found = [(each, open_file(each, nodata, stacked=True)) for each in sources]
        if len(found) > 1 and any(layers_of(raster.header) for _, raster in found):
            stacks = [each for each, raster in found if layers_of(raster.header)]
            raise ValueError(
                f"{path} holds several arrays, with layers in {listing(stacks)}. Name one."
            ) from None
        return found


def _short_name(source: str) -> str:
    path, name = split_source(source)
    return f"{path.stem}:{name}" if name else path.stem


def _turned(raster: Raster, image: Raster, name: str) -> Raster:
    return replace(raster, view=raster.aligned(image, name).view)


def _from_array(stack: Any, name: str, nodata: float | None) -> Cube:
    if not is_stack(stack):
        raster = open_raster(stack, name, nodata)
        return Cube(raster, (Part(raster, range(1)),))
    source = stack.encoding.get("source") if is_labelled(stack) else None
    attributes = getattr(stack, "attrs", {})
    stack, _, frame = unlabel_stack(chunked(stack) if source else stack, 1)
    request = Request(Path(name), nodata=nodata, stacked=True)
    if is_labelled(stack):
        layer = stack.drop_vars(list(frame.coords)).isel({frame.dim: 0}).assign_attrs(attributes)
        raster = replace(open_raster(layer, name), cut=open_array(request, stack.data).cut)
    else:
        raster = open_array(request, stack)
    coords = {str(key): each for key, each in frame.coords.items()}
    layers = along(str(frame.dim or ""), coords, frame.shape[0], raster.header.units)
    header = with_layers(replace(raster.header, path=source and Path(source)), layers)
    raster = replace(raster, header=header, frame=frame.frame)
    return Cube(raster, (Part(raster, range(frame.shape[0])),), frame)
