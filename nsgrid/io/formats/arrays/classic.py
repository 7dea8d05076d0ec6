"""The length that a classic NetCDF file must have.

The NetCDF library reads the lost end of such a file as zeros, and does not say where the data lie.
The header's grammar is in the NetCDF Users Guide, under "File Format Specifications".
"""

import math
from pathlib import Path
from typing import BinaryIO

SIGNATURES = b"CDF\x01", b"CDF\x02", b"CDF\x05"
# Bytes an item, for the types numbered from 1.
_ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def check_complete(path: Path) -> None:
    """Raise a ValueError if the file is a classic one that has lost its end."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        if (signature := stream.read(4)) not in SIGNATURES:
            return
        try:
            needed = _Header(stream, signature[3], size).end_of_data()
        except LookupError:
            raise ValueError("its header is not valid") from None
    if size < needed:
        raise ValueError(f"it has {size} bytes, but its header describes {needed}")


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    def __init__(self, stream: BinaryIO, version: int, size: int) -> None:
        self._stream, self._size = stream, size
        self._count_width = 8 if version == 5 else 4
        self._offset_width = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        n_records = self._number()
        lengths = []
        for _ in self._list():
            self._skip(self._number())
            lengths.append(self._number())
        self._skip_attributes()
        ends, records = [0], []
        for _ in self._list():
            self._skip(self._number())
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            size = _ITEM_SIZES[self._number(4)] * math.prod(filter(None, shape))
            self._number()  # The size again, but capped at 4 GB.
            start = self._number(self._offset_width)
            if shape[:1] == [0]:
                records.append((start, size))
            else:
                ends.append(start + size)
        # A count of all ones means that the file was streamed, and that its length decides.
        if 0 < n_records < 256**self._count_width - 1:
            stride = sum(_padded(size) if len(records) > 1 else size for _, size in records)
            ends += [start + (n_records - 1) * stride + size for start, size in records]
        return max(ends)

    def _number(self, width: int | None = None) -> int:
        width = width or self._count_width
        if len(data := self._stream.read(width)) < width:
            raise ValueError("it ends within its header")
        return int.from_bytes(data, "big")

    def _list(self) -> range:
        self._number(4)  # The tag that says what it is a list of.
        return range(self._number())

    def _skip(self, size: int) -> None:
        self._stream.seek(min(_padded(size), self._size), 1)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._number())
            self._skip(_ITEM_SIZES[self._number(4)] * self._number())
