"""What a reader is asked for, and the ways in which it can object."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from nsgrid._util.memory import BYTES_PER_PIXEL, check_memory
from nsgrid._util.text import printable

_MOST_LISTED = 24
_SHRINK = "Crop it, resample it to larger pixels, or see --tile of nsgrid fit and fill."


class FileError(ValueError):
    """A file cannot be read as it is. The message names the file and the cause."""


class SeveralImagesError(FileError):
    """A source names more than one image; ``names`` holds the NAME of each."""

    names: Sequence[str] = ()
    #: Whether each may be several again, as a variable may have layers and a page bands.
    nested = False


@dataclass(frozen=True)
class Request:
    """One image wanted from one file."""

    path: Path
    name: str | None = None
    nodata: float | None = None
    bytes_per_pixel: float = BYTES_PER_PIXEL["read"]
    #: Whether all the bands or layers are wanted, where the name does not choose one.
    stacked: bool = False
    #: The key of the one array that is needed, which spares a reader the walk through the rest.
    only: str | None = None

    def error(self, message: str) -> FileError:
        return FileError(printable(f"{self.path}: {message}"))

    def warn(self, message: str) -> None:
        warnings.warn(printable(f"{self.path}: {message}"), stacklevel=2)

    def check_size(self, rows: int, columns: int, remedy: str = _SHRINK) -> None:
        """Refuse an empty image, or one too large for the work that it is read for."""
        if rows <= 0 or columns <= 0:
            raise self.error(f"the image is empty ({rows} x {columns} pixels).")
        needed = int(rows) * int(columns) * int(self.bytes_per_pixel)
        check_memory(needed, f"{self.path}: a grid of {rows} x {columns} pixels", remedy)

    def choose(
        self, wanted: str | None, names: Sequence[str], kind: str, nested: bool = False
    ) -> int:
        """The index of ``wanted`` in ``names``; letter case counts only where it must."""
        if wanted is None:
            if len(names) == 1:
                return 0
            error = self.several(names, f"it holds {len(names)} {kind}s: {listing(names)}.")
            error.nested = nested
            raise error
        for fold in (str, lambda name: name.strip().casefold()):
            matches = [i for i, name in enumerate(names) if fold(name) == fold(wanted)]
            if len(matches) == 1:
                return matches[0]
        raise self.error(f"it has no single {kind} named {wanted!r}. Choose from {listing(names)}.")

    def several(self, names: Sequence[str], message: str) -> SeveralImagesError:
        error = SeveralImagesError(
            *self.error(f"{message} Choose one with FILE:NAME, as in {self.path}:{names[0]}").args
        )
        error.names = names
        return error

    @contextlib.contextmanager
    def reading(self, kind: str) -> Iterator[None]:
        """Turn whatever a library raises on a damaged file into one clear error."""
        try:
            yield
        except (FileError, MemoryError, ImportError, Warning):
            raise
        except Exception as error:
            cause = " ".join(str(error.__cause__ or error).split())[:200] or type(error).__name__
            raise self.error(
                f"it cannot be read as {kind} ({cause}). It may be damaged or incomplete: "
                "copy or export it again."
            ) from error


def listing(names: Sequence[str]) -> str:
    """Names for a one-line message."""
    shown = [name if name.isprintable() else repr(name) for name in names[:_MOST_LISTED]]
    more = len(names) - len(shown)
    return ", ".join(shown) + (f" and {more} more" if more else "")
