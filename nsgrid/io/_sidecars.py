"""The files that go with a raster: those that reading it reads, and those that outdate with it."""

import contextlib
import os
from pathlib import Path

from nsgrid.io._request import Request
from nsgrid.io._sources import split_source
from nsgrid.io.formats.arrays.hdf5 import linked_files
from nsgrid.io.formats.detection import format_by_content
from nsgrid.io.formats.gdal.references import local_files
from nsgrid.io.formats.text.esri import projection_file

# GDAL's statistics, reference system, overviews and mask, which follow a file's whole name.
_AFTER_NAME = ".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml"
# By format, the side-cars that follow the stem, and so may belong to another file of that stem.
_AFTER_STEM = {
    "tiff": (".tfw", ".tifw", ".tiffw", ".wld", ".tab", ".aux", ".rrd", ".rpb", "_rpc.txt"),
    "esri": (".prj",),
}
# Other programs use these suffixes too, so such a file must also start as GDAL's does.
_SIGNATURES = {".tab": b"!table", ".aux": b"EHFA_HEADER"}


def source_files(source: str | os.PathLike[str]) -> list[Path]:
    """Every file on which a source's values or place depend, with its own first.

    A Zarr store is its folder. Of a damaged file, the list has only what could be found.
    """
    request = Request(split_source(source)[0])
    files = [request.path]
    with contextlib.suppress(Exception):  # Reading it will say what is wrong.
        key = format_by_content(request)
        if key in ("tiff", "png", "gdal"):
            files += local_files(request)
        elif key == "hdf5":
            for path in files:
                linked = {each.resolve() for each in linked_files(path)} - set(files)
                files += sorted(filter(Path.is_file, linked))
        elif key in ("esri", "surfer"):
            files += [projection_file(request.path), Path(f"{request.path}.aux.xml")]
    return list(dict.fromkeys(path.resolve() for path in files if path.exists()))


def stale_sidecars(path: Path, key: str) -> list[Path]:
    """The files that GDAL would take to describe a new output at `path`, though they are older."""

    def existing(start: str, ends: tuple[str, ...]) -> list[Path]:
        spellings = (path.with_name(start + each) for end in ends for each in (end, end.upper()))
        return list(filter(_is_sidecar, spellings))

    own, shared = existing(path.name, _AFTER_NAME), existing(path.stem, _AFTER_STEM.get(key, ()))
    if shared and not path.exists():
        namesakes = (each for each in path.parent.iterdir() if each.stem == path.stem)
        if set(namesakes) - set(shared):
            return own
    return own + shared


def _is_sidecar(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(16).startswith(_SIGNATURES.get(path.suffix.lower(), b""))
