"""Sources: ``FILE``, or ``FILE:NAME`` for one image among several."""

import contextlib
import os
import re
from collections import Counter
from pathlib import Path

_DATA_SUFFIXES = "", ".img", ".dat", ".bil", ".bip", ".bsq", ".raw", ".bin", ".flt"


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The longest leading part that is a file, and the rest; either may contain colons.

    A Zarr store, which is a folder, counts as a file.
    """
    text = os.path.expanduser(os.fsdecode(source))
    ends = [len(text), *(i for i in reversed(range(len(text))) if text[i] == ":")]
    for end in ends:
        if os.path.isfile(part := text[:end]) or (part and is_zarr_store(part)):
            path, name = _data_file(Path(part)), text[end + 1 :]
            if _is_zarr_member(path):  # Its coordinates lie beside it.
                path, name = path.parent, f"{path.name}:{name}".rstrip(":")
            return path, name or None
    if os.path.isfile(header := os.path.join(text, "hdr.adf")):  # an ArcInfo grid
        return Path(header), None
    if "://" in text or text.startswith("/vsi"):
        raise FileNotFoundError(f"{text}: only local files are read. Download or unpack it first.")
    if os.path.exists(text):
        raise ValueError(f"{text} is a folder or a device, not a file. Name a file.")
    raise FileNotFoundError(f"{text}: there is no such file.")


def _data_file(path: Path) -> Path:
    """An ENVI or ESRI header stands for the one data file beside it."""
    if path.suffix.lower() != ".hdr":
        return path
    beside = [path.with_name(path.stem + end) for end in _DATA_SUFFIXES]
    found = list(filter(Path.is_file, beside))
    return found[0] if len(found) == 1 else path


def is_zarr_store(path: str | Path) -> bool:
    marks = "zarr.json", ".zgroup", ".zarray"
    return any(os.path.isfile(os.path.join(path, mark)) for mark in marks)


def _is_zarr_member(path: Path) -> bool:
    """Whether it is an array that names its dimensions, in a group."""
    for file, key in ((".zattrs", b'"_ARRAY_DIMENSIONS"'), ("zarr.json", b'"dimension_names"')):
        with contextlib.suppress(OSError):
            own = (path / file).read_bytes()
            if key in own and b'"consolidated_metadata"' not in own:
                return bool(path.name) and is_zarr_store(path.parent)
    return False


def anchored(source: str | os.PathLike[str]) -> str:
    """The same source for a worker that was started in another folder."""
    return os.path.join(os.getcwd(), os.path.expanduser(os.fsdecode(source)))


def output_names(sources: list[str]) -> list[str]:
    """For the outputs: the file's stem and the layer, with as much more as tells them apart."""
    parts = [split_leniently(source) for source in sources]
    spellings = (
        lambda i, path: path.stem,
        lambda i, path: f"{path.resolve().parent.name}_{path.stem}",
        lambda i, path: f"{i + 1}_{path.stem}",
    )
    for spell in spellings:
        names = [
            re.sub(r"[^\w+-]+", "_", spell(i, path) + (f"_{layer}" if layer else ""))
            for i, (path, layer) in enumerate(parts)
        ]
        taken = Counter(name.casefold() + end for name in names for end in ("", "_std"))
        if max(taken.values()) == 1:
            break
    return names


def split_leniently(source: str) -> tuple[Path, str | None]:
    """The file and the name. What is wrong with a source is said when it is read."""
    try:
        return split_source(source)
    except (ValueError, OSError):
        return Path(source), None
