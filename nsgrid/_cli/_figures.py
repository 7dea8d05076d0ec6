"""Pictures are optional: without Matplotlib, a command does the rest and names the extra."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nsgrid._util.atomic import replacing
from nsgrid._util.optional import require

_DOTS_PER_INCH = 200


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"Cannot write {path}: end the name in .png, .pdf or .svg.")


def can_draw(kind: str) -> bool:
    if kind == "none":
        return False
    try:
        require("matplotlib", "plot")
    except ImportError as error:
        warnings.warn(f"no picture is drawn. {error}", stacklevel=2)
        return False
    return True


@contextlib.contextmanager
def drawing(path: Path) -> Iterator[Any]:
    """A figure that needs no display, and is saved when the block ends."""
    figure = require("matplotlib.figure", "plot").Figure()
    yield figure
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=_DOTS_PER_INCH)
