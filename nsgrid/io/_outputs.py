"""Outputs, whole or in tiles, that appear together with their side-cars or not at all."""

import contextlib
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.atomic import check_writable, replacing_together, writing
from nsgrid._util.optional import require
from nsgrid._util.text import printable
from nsgrid.io._conversion import convert
from nsgrid.io._encoding import Encoding, Extent, integer_encoding
from nsgrid.io._grid import (
    Block,
    Grid,
    Sink,
    format_of,
    layers_of,
    metadata_of,
    with_layers,
    with_metadata,
)
from nsgrid.io._request import Request
from nsgrid.io._sidecars import source_files, stale_sidecars
from nsgrid.io.formats import FORMATS, format_by_suffix
from nsgrid.io.formats.arrays.zarr import is_own_store
from nsgrid.io.formats.detection import format_by_content

# Values that wait for their encoding go to disk beyond this size.
_SPOOL_BYTES = 64 * 2**20


def output_suffix(like: Grid | Path) -> str:
    """For results in the format of a grid or a file. TIFF stands in for what is only read."""
    if isinstance(like, Path):
        with contextlib.suppress(ValueError, OSError, ImportError):
            return like.suffix if FORMATS[format_by_content(Request(like))].create else ".tif"
        return like.suffix
    if like.path is None:
        return ".npy"
    return like.path.suffix if FORMATS[format_of(like)].create else ".tif"


def std_path(path: Path) -> Path:
    """Where the std goes, beside the mean."""
    return path.with_stem(f"{path.stem}_std")


def std_of(header: Grid) -> Grid:
    spread = replace(header, name=f"{header.name}_std" if header.name else "std")
    if layers := layers_of(header):
        spread = with_layers(spread, replace(layers, tags=({},) * len(layers)))
    return with_metadata(spread, metadata_of(header).of_std())


def check_output(path: Path, like: Grid, inputs: Iterable[Path]) -> str:
    """Raise now what writing would raise later, and return the key of the output's format."""
    key = format_by_suffix(path)
    own = FORMATS.get(format_of(like))
    if own and own.create and like.path and like.path.suffix.lower() == path.suffix.lower():
        key = format_of(like)
    files = _read_with(inputs)
    if any(each in (path.resolve(), *path.resolve().parents) for each in files):
        raise ValueError(f"{path} is an input, and is never replaced. Choose another name.")
    if key == "zarr" and path.exists() and not is_own_store(path):
        raise ValueError(f"{path} exists, and nsgrid did not write it. Choose another name.")
    check_writable(path / "zarr.json" if key == "zarr" else path, files)
    if key is None or FORMATS[key].create is None:
        suffixes = ", ".join(each.suffixes[0] for each in FORMATS.values() if each.create)
        problem = "PNG cannot hold floats" if key else "its suffix names no format that is written"
        raise ValueError(f"Cannot write {path}: {problem}. End the name in one of {suffixes}.")
    if layers_of(like) and "layers" not in FORMATS[key].holds:
        suffixes = ", ".join(
            each.suffixes[0] for each in FORMATS.values() if "layers" in each.holds
        )
        raise ValueError(f"Cannot write {path}: it holds one layer. End the name in {suffixes}.")
    if library := FORMATS[key].library:
        require(*library)
    return key


def _read_with(inputs: Iterable[Path]) -> list[Path]:
    files = []
    for path in inputs:
        with contextlib.suppress(ValueError, OSError):  # It may be gone by now.
            files += source_files(path)
    return files


@contextlib.contextmanager
def outputs(
    headers: Mapping[Path, Grid],
    dtype: str | None,
    side: int | None = None,
    inputs: Iterable[Path] = (),
) -> Iterator[list[Sink]]:
    """A sink for each header, which takes windows in that header's order.

    `side` is that of the tiles, if the values come in tiles.
    """
    sources = list(dict.fromkeys([*inputs, *(each.path for each in headers.values() if each.path)]))
    keys = {path: check_output(path, header, sources) for path, header in headers.items()}
    stale = [each for path, key in keys.items() for each in stale_sidecars(path, key)]
    with (
        replacing_together(list(headers), stale, _read_with(sources)) as scratches,
        contextlib.ExitStack() as stack,
    ):
        sinks: list[Sink] = []
        for (path, header), scratch in zip(headers.items(), scratches, strict=True):
            header, view, lost = convert(header, keys[path], side is not None)
            if lost and not sinks:  # A std loses what its mean does.
                said = f"{path} does not keep the image's {'; '.join(lost)}."
                warnings.warn(f"{printable(said)} GeoTIFF or NetCDF holds more.", stacklevel=4)
            output = _encoded(path, scratch, keys[path], header, dtype, side)
            sinks.append(
                view.storing(stack.enter_context(_blamed(path, output)), header.values.shape)
            )
        yield sinks


@contextlib.contextmanager
def _blamed(path: Path, output: AbstractContextManager[Sink]) -> Iterator[Sink]:
    """Name `path` in the output's own errors, but not in those of the work that feeds it."""
    with writing(path):
        sink = output.__enter__()
    try:
        yield writing(path)(sink)
    except BaseException:
        with contextlib.suppress(Exception):
            output.__exit__(*sys.exc_info())
        raise
    with writing(path):
        output.__exit__(None, None, None)


@contextlib.contextmanager
def _encoded(
    path: Path, scratch: Path, key: str, header: Grid, dtype: str | None, side: int | None
) -> Iterator[Sink]:
    if dtype is None or Encoding(dtype).is_float:
        encoding = Encoding(dtype or header.values.dtype.name)
        with _stored(path, scratch, key, header, encoding, side) as sink:
            yield sink
        return

    # How integers are best packed depends on all the values, so these wait for the last.
    def keep(window: Block, values: NDArray[Any]) -> None:
        extent.add(values)
        for layer, own in enumerate(values if len(window) > 2 else (), window[0].start):
            of_layers[layer].add(own)
        windows.append(window)
        np.lib.format.write_array(spool, values)

    extent, windows = Extent(), list[Block]()
    of_layers = defaultdict[int, Extent](Extent)
    with tempfile.SpooledTemporaryFile(_SPOOL_BYTES, dir=str(scratch.parent)) as spool:
        yield keep
        spool.seek(0)
        encoding = _held(path, key, dtype, extent, metadata_of(header).encoding)
        if count := sum(encoding.is_coarse_for(each) for each in of_layers.values()):
            warnings.warn(
                f"{path}: all layers share one scale, which leaves {count} of them few levels of "
                f"{dtype}. Choose a wider type, or float32.",
                stacklevel=2,
            )
        with _stored(path, scratch, key, header, encoding, side) as sink:
            for window in windows:
                sink(window, np.lib.format.read_array(spool))


def _held(path: Path, key: str, dtype: str, extent: Extent, source: Encoding | None) -> Encoding:
    """An encoding as integers, unless the format cannot hold one that serves."""
    holds, encoding = FORMATS[key].holds, integer_encoding(dtype, extent, source)
    if encoding.is_packed and "packing" not in holds:
        need = "a scale and offset"
    elif extent.gaps and "markers" not in holds:
        need = "a marker of gaps"
    else:
        return encoding
    warnings.warn(
        f"{path} is written as float64, since {dtype} would need {need}, which its format cannot "
        "hold. Write .tif or .nc.",
        stacklevel=2,
    )
    return Encoding()


@contextlib.contextmanager
def _stored(
    path: Path, scratch: Path, key: str, header: Grid, encoding: Encoding, side: int | None
) -> Iterator[Sink]:
    def encode(window: Block, values: NDArray[Any]) -> None:
        stored, count = encoding.encode(values)
        beyond.append(count)
        sink(window, stored)

    create, beyond = FORMATS[key].create, list[int]()
    assert create is not None
    with create(scratch, header, encoding, side) as sink:
        yield encode
    if sum(beyond):
        warnings.warn(
            f"{path}: {sum(beyond)} values lie beyond what {encoding.dtype} holds, and are stored "
            "as its limit. Choose a wider type.",
            stacklevel=2,
        )
