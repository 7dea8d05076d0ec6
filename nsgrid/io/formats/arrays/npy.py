"""NumPy's ``.npy`` and ``.npz``, without pickle."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.memory import check_memory
from nsgrid.io._dates import decoded
from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import Block, Grid, Sink, coordinates, layers_of
from nsgrid.io._layers import in_stored_order
from nsgrid.io._request import Request
from nsgrid.io.formats.arrays.layers import arrays_along
from nsgrid.io.formats.arrays.layout import storable_names
from nsgrid.io.formats.arrays.variables import Contents, Index, Variable


@contextlib.contextmanager
def opened_npy(request: Request) -> Iterator[Contents]:
    def load(index: Index) -> NDArray[Any]:
        return np.load(request.path, mmap_mode="r", allow_pickle=False)[index]

    with request.reading("a NumPy array"):
        with request.path.open("rb") as stream:
            shape, dtype = _header(stream)
        yield Contents({"": Variable(shape, dtype, load)})


@contextlib.contextmanager
def opened_npz(request: Request) -> Iterator[Contents]:
    with request.reading("a NumPy archive"), zipfile.ZipFile(request.path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if "xl/workbook.xml" in archive.namelist():
            raise request.error("it is an Excel workbook. Save the sheet as CSV.")
        if archive.namelist() and not members:
            raise request.error("it is a zip archive that holds no NumPy arrays. Unpack it.")
        variables = {}
        for member in members:
            with archive.open(member) as stream:
                shape, dtype = _header(stream)
            load = functools.partial(load_member, archive, member)
            if not dtype.hasobject or len(members) == 1:  # Objects would need pickle.
                variables[member.removesuffix(".npy")] = Variable(shape, dtype, load)
        yield Contents(variables)


def load_member(archive: zipfile.ZipFile, member: str, index: Index = ()) -> NDArray[Any]:
    """One array of an archive, after checking from its header that it fits in memory."""
    with archive.open(member) as stream:
        shape, dtype = _header(stream)
        check_memory(
            math.prod(shape) * dtype.itemsize,
            f"{archive.filename}: the array {member.removesuffix('.npy')} of shape {shape}",
            "Save a smaller part of it.",
        )
        stream.seek(0)
        array = np.lib.format.read_array(stream, allow_pickle=False)
        # The archive's checksum is verified only on reaching the member's end.
        if stream.read(1):
            raise ValueError(f"{member} is longer than its header says")
    return array[index] if index else array


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    first = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


@contextlib.contextmanager
def created_npy(path: Path, grid: Grid, encoding: Encoding, side: int | None) -> Iterator[Sink]:
    # Plain writes, since a mapped file would kill the process on a full disk.
    dtype, layers, shape = np.dtype(encoding.dtype), layers_of(grid), in_stored_order(grid).shape

    def seek(index: tuple[int, ...]) -> None:
        stream.seek(start + dtype.itemsize * int(np.ravel_multi_index(index, shape)))

    def sink(window: Block, stored: NDArray[Any]) -> None:
        corner = [part.start for part in window]
        for line in np.ndindex(stored.shape[:-1]):
            seek(tuple(np.add(corner, (*line, 0))))
            stream.write(stored[line].tobytes())

    def interleave(window: Block, stored: NDArray[Any]) -> None:
        pixels = np.zeros((stored.shape[-1], shape[-1]), dtype)
        for row, lines in enumerate(stored.swapaxes(0, 1), window[1].start):
            seek((row, window[2].start, 0))
            stream.readinto(pixels.data)
            pixels[:, window[0]] = lines.T
            seek((row, window[2].start, 0))
            stream.write(pixels.tobytes())

    with path.open("wb+") as stream:
        description = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, description)
        start = stream.tell()
        yield interleave if layers and layers.last else sink


def write_npz(path: Path, grid: Grid, encoding: Encoding) -> None:
    name, y, x = storable_names(grid)
    arrays = {name: in_stored_order(grid)}
    if grid.origin is not None:
        arrays |= {y: coordinates(grid, 0), x: coordinates(grid, 1)}
    if layers := layers_of(grid):
        for key, (_, values, attributes) in arrays_along(layers, arrays)[1].items():
            values = decoded(values, attributes) if attributes else values
            arrays[key] = values.astype(str) if values.dtype.kind in "OT" else values
    write_archive(path, arrays)


def write_archive(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Like ``savez_compressed``, but any name is allowed and equal arrays give equal bytes."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)
