"""What a file says of the layers of a stack: their names, units, tags and times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.dataarrays import Coordinate
from nsgrid.io._dates import dates_in, decoded, spelt
from nsgrid.io._grid import Grid, layers_of, metadata_of, with_layers, with_metadata
from nsgrid.io._metadata import Metadata

#: The tag of a band that holds its time, as a date or as a number with CF's units.
TIME_TAG = "time"


@dataclass(frozen=True, eq=False)
class LayerAxis:
    """A header that has these stands for a stack, whose windows are (layers, rows, columns)."""

    #: One of each for every layer. Any may be empty.
    names: tuple[str, ...]
    units: tuple[str, ...]
    tags: tuple[dict[str, Any], ...]
    #: Numbers or dates, in the layers' order.
    times: NDArray[Any] | None = None
    #: The file's own dimension of layers, and the arrays along it as they are stored.
    dim: str = ""
    coords: dict[str, Coordinate] = field(default_factory=dict)
    #: Whether the file stores it as (rows, columns, layers).
    last: bool = False

    def __len__(self) -> int:
        return len(self.names)

    @property
    def titles(self) -> list[str]:
        """Each one's name, or else its time; empty if it has neither."""
        times = [""] * len(self) if self.times is None else spelt(self.times)
        return [name or time for name, time in zip(self.names, times, strict=True)]


def as_layers(header: Grid) -> LayerAxis:
    """Those of a stack, or an image as a single layer."""
    if layers := layers_of(header):
        return layers
    tags = metadata_of(header).image
    return LayerAxis((header.name,), (header.units,), (tags,), _time_in(tags))


def _time_in(tags: Mapping[str, Any]) -> NDArray[Any] | None:
    text = str(tags.get(TIME_TAG, ""))
    number, _, units = text.partition(" ")
    try:
        return decoded(np.array([float(number)]), {"units": units})
    except ValueError:
        return dates_in([text])


def stacked(headers: Sequence[Grid], sources: Sequence[str] = ()) -> Grid:
    """The first header, with the layers of all, and only the name, units and tags that they share.

    The names of the `sources` stand in for names that do not tell images apart, and may hold dates.
    """
    parts = list(map(as_layers, headers))
    names, units, tags = (
        tuple(each for part in parts for each in getattr(part, key))
        for key in ("names", "units", "tags")
    )
    single = len(names) == len(sources)
    known = [part.times for part in parts if part.times is not None]
    times: NDArray[Any] | None
    if len(known) == len(parts) and len({_kind(each) for each in known}) == 1:
        times = np.concatenate(known)
    elif (times := dates_in(names)) is None and single:
        times = dates_in(sources)
    if len(set(names) - {""}) <= 1 < len(names):
        names = tuple(sources) if single and times is None else ("",) * len(names)
    first, described = parts[0], list(map(metadata_of, headers))
    layers = LayerAxis(names, units, tags, times, first.dim, _joined_coords(parts), first.last)
    header = replace(
        headers[0],
        name=_shared([each.name for each in headers], ""),
        units=_shared(list(units), ""),
    )
    metadata = Metadata(
        "",
        _shared_tags([each.file for each in described]),
        _shared_tags([each.image for each in described]),
        _shared([each.encoding for each in described], None),
    )
    return with_layers(with_metadata(header, metadata), layers)


def _kind(times: NDArray[Any]) -> Any:
    return type(times[0]) if times.dtype.kind in "OMm" else float


def _shared(values: list[Any], otherwise: Any) -> Any:
    return values[0] if len(set(map(repr, values))) == 1 else otherwise


def _shared_tags(tags: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        key: value
        for key, value in tags[0].items()
        if all(key in each and repr(each[key]) == repr(value) for each in tags)
    }


def _joined_coords(parts: list[LayerAxis]) -> dict[str, Coordinate]:
    """The files' own arrays end to end, if they mean the same in all."""
    forms = [
        {
            key: (c.dims, c.values.shape[1:], c.values.dtype.kind, c.attrs, c.dims[0] == part.dim)
            for key, c in part.coords.items()
        }
        for part in parts
    ]
    if not _shared(forms, None) or not all(form[-1] for form in forms[0].values()):
        return {}
    return {
        key: each._replace(values=np.concatenate([part.coords[key].values for part in parts]))
        for key, each in parts[0].coords.items()
    }


def in_stored_order(grid: Grid) -> NDArray[Any]:
    layers = layers_of(grid)
    return np.moveaxis(grid.values, 0, -1) if layers and layers.last else grid.values
