"""The files that a raster leads GDAL to, each checked to be local before GDAL follows it."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from nsgrid.io._request import Request
from nsgrid.io.formats.gdal.datasets import opened

# A URL, a driver's connection string, a network share, or one of GDAL's virtual file systems.
_NOT_A_PATH = re.compile(
    r"\s*(\w[\w+.-]+:|[/\\]{2}|[/\\]vsi|[<{])|.*://", re.IGNORECASE | re.DOTALL
)
_NETWORK = re.compile(r"/vsi(curl|s3|gs|az|adls|oss|swift|hdfs|webhdfs)(_streaming)?[/?][^\s\"<]*")
_SUBDATASET = re.compile(
    r'(?:NETCDF|HDF5|ZARR|GPKG|HDF4_\w+:\w+):(?:"([^"]+)"|([^":]+)):(?!//.*:)[^"]*|GTIFF_DIR:\d+:(.+)',
    re.IGNORECASE,
)
# The XML elements and attributes that name files, and the items of metadata that do.
_NAMING = re.compile(r".*(source|file_?name|file|path|href|dataset|grids)", re.IGNORECASE)
_NAMING_ITEMS = "OVERVIEW_FILE", "X_DATASET", "Y_DATASET"
# GDAL opens these beside any raster, whatever their format.
_OPENED_BESIDE = ".ovr", ".OVR", ".msk", ".MSK"
_HEAD = 2**20


def local_files(request: Request, driver: str | None = None) -> list[Path]:
    """The request's file and all that it leads to. One that is not local is an error."""
    found: dict[Path, None] = {}
    _visit(request, request.path.absolute(), driver, found)
    return list(found)


def check_local(request: Request) -> None:
    """The part of `local_files` that needs no GDAL, for the file alone."""
    list(_named_in(request, request.path.absolute()))


def _visit(request: Request, path: Path, driver: str | None, found: dict[Path, None]) -> None:
    if path.resolve() in found:
        return
    found[path.resolve()] = None
    named = list(_named_in(request, path))
    if (auxiliary := Path(f"{path}.aux.xml")).is_file():
        named += _named_in(request, auxiliary)
    named += [(each, True) for end in _OPENED_BESIDE if (each := Path(f"{path}{end}")).is_file()]
    for other, is_raster in named:
        if is_raster and other.is_file():
            _visit(request, other, None, found)
        else:
            found[other.resolve()] = None
    with opened(path, driver) as dataset:
        overviews = dataset.tags(ns="OVERVIEWS").get("OVERVIEW_FILE", "")
        if overviews and (other := _local(request, overviews, path.parent)).is_file():
            _visit(request, other, None, found)
        found |= {Path(name).resolve(): None for name in dataset.files if Path(name).is_file()}


def _named_in(request: Request, path: Path) -> Iterator[tuple[Path, bool]]:
    """The files that a header of text names, and whether GDAL opens each as a raster."""
    with path.open("rb") as stream:
        head = stream.read(_HEAD).partition(b"\0")[0].decode("latin-1")
    is_vrt, is_auxiliary = "<VRTDataset" in head[:4096], path.name.endswith(".aux.xml")
    if not is_vrt and not head.lstrip("\xef\xbb\xbf \t\r\n").startswith("<"):
        if remote := _NETWORK.search(head):
            _local(request, remote[0], None)
        return
    try:
        text = path.read_bytes().decode("utf-8-sig", errors="replace")
        root = ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text, count=1).strip())
    except ElementTree.ParseError as error:
        if is_vrt or re.search("://|/vsi|OVERVIEW_FILE", text, re.IGNORECASE):
            raise request.error(
                f"{path.name} is not valid XML ({error}). Export it again."
            ) from None
        return
    for tag, name, relative, is_raster in _references(root, is_auxiliary):
        other = _local(request, name, path.parent if relative else None)
        if other.exists():
            yield other, is_raster and (is_vrt or tag in ("source", "mdi"))
        elif tag in ("sourcefilename", "sourcedataset"):
            raise request.error(f"it needs {str(other)!r}, which is missing. Put that file back.")


def _references(
    root: ElementTree.Element, is_auxiliary: bool
) -> Iterator[tuple[str, str, bool, bool]]:
    """Each one's tag and text, whether it is relative to the file, and whether it is a raster."""
    waiting = [(root, False, is_auxiliary)]
    for element, raw, in_metadata in waiting:
        tag, text = element.tag.rpartition("}")[2].lower(), (element.text or "").strip()
        own = {key.lower(): value.strip() for key, value in element.attrib.items()}
        if in_metadata:
            keys = _NAMING_ITEMS[:1] if is_auxiliary else _NAMING_ITEMS
            if text and own.get("key", "").upper() in keys:
                yield tag, text, True, True
        else:
            if text and _NAMING.fullmatch(own.get("name", tag) if tag == "argument" else tag):
                always = raw or not tag.startswith("source") or tag == "source"
                yield tag, text, own.get("relativetovrt", str(int(always))) != "0", not raw
            yield from (
                (key, each, False, True)
                for key, each in own.items()
                if each and _NAMING.fullmatch(key)
            )
        raw = own.get("subclass") == "VRTRawRasterBand"
        waiting += [(child, raw, in_metadata or tag == "metadata") for child in element]


def _local(request: Request, name: str, folder: Path | None) -> Path:
    match = _SUBDATASET.fullmatch(name)
    file = next(filter(None, match.groups())) if match else name.removeprefix(":::BASE:::")
    if _NOT_A_PATH.match(file):
        raise request.error(
            f"it points at {name[:200]!r}, but only plain local files are read. Download or unpack "
            "that, and point at the copy."
        )
    return (folder or Path.cwd()) / file
