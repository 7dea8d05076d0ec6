"""Images from users' files, and results back in the same formats."""

from ._grid import Grid
from ._read import read
from ._write import write

__all__ = ["Grid", "read", "write"]
