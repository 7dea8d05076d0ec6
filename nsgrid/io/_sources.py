"""Sources: ``FILE``, or ``FILE:NAME`` for one image among several."""

import os
from pathlib import Path


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The longest leading part that is a file, and the rest; either may contain colons.

    A Zarr store, which is a folder, counts as a file.
    """
    text = os.path.expanduser(os.fsdecode(source))
    ends = [len(text), *(i for i in reversed(range(len(text))) if text[i] == ":")]
    for end in ends:
        if os.path.isfile(part := text[:end]) or (part and is_zarr_store(part)):
            return Path(part), text[end + 1 :] or None
    if os.path.isfile(header := os.path.join(text, "hdr.adf")):  # an ArcInfo grid
        return Path(header), None
    if "://" in text or text.startswith("/vsi"):
        raise FileNotFoundError(f"{text}: only local files are read. Download or unpack it first.")
    if os.path.exists(text):
        raise ValueError(f"{text} is a folder or a device, not a file. Name a file.")
    raise FileNotFoundError(f"{text}: there is no such file.")


def is_zarr_store(path: str | Path) -> bool:
    marks = "zarr.json", ".zgroup", ".zarray"
    return any(os.path.isfile(os.path.join(path, mark)) for mark in marks)


def anchored(source: str | os.PathLike[str]) -> str:
    """The same source for a worker that was started in another folder."""
    return os.path.join(os.getcwd(), os.path.expanduser(os.fsdecode(source)))
