"""What a file says of an image besides its values and place: tags, licence, long names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nsgrid._data import packing
from nsgrid._data.attributes import text_of
from nsgrid.io._encoding import Encoding

# Attributes that a format keeps for itself.
_INTERNAL = re.compile(
    r"_(?!FillValue|Unsigned|Encoding).*|CLASS|NAME|(DIMENSION|REFERENCE)_L[A-Z]+"
)
# Attributes that would be false of a result: they give its extremes, say how it is stored, or name
# other arrays.
_STALE = re.compile(
    r"actual_(range|min|max)|(data_)?(min|max)(imum)?|unpacked_valid_range|STATISTICS_.*"
    r"|TIFFTAG_([XY]RESOLUTION|RESOLUTIONUNIT|M..SAMPLEVALUE|SOFTWARE)|AREA_OR_POINT|Band_\d+"
    r"|units|coordinates|grid_mapping|ancillary_variables|cell_measures|flag_\w+|NETCDF_.*"
    r"|least_significant_digit|scales|offsets|signal|axes|default|NX_class"
)
# Attributes that are true only while the image lies where it did.
_OF_PLACE = re.compile(r"crs|transform|res|proj4\w*|esri_pe_string|geospatial_.*|GDAL.*")


@dataclass(frozen=True, eq=False)
class Metadata:
    #: Of the image that `image` and `encoding` describe.
    name: str = ""
    file: dict[str, Any] = field(default_factory=dict)
    image: dict[str, Any] = field(default_factory=dict)
    #: How the file stored the values.
    encoding: Encoding | None = None

    @classmethod
    def of(
        cls, file: Mapping[Any, Any], image: Mapping[Any, Any], encoding: Encoding | None = None
    ) -> "Metadata":
        """From all of a file's and an image's attributes, those that stay true of a result."""
        lasting = (
            {
                key: value
                for key, value in plain(attributes).items()
                if key not in packing.ATTRIBUTES and not _STALE.fullmatch(key)
            }
            for attributes in (file, image)
        )
        return cls("", next(lasting), next(lasting), encoding)

    def moved(self) -> "Metadata":
        """Without what tells of the image's former place."""
        file, image = (
            {key: value for key, value in each.items() if not _OF_PLACE.fullmatch(key)}
            for each in (self.file, self.image)
        )
        return Metadata(self.name, file, image, self.encoding)

    def of_std(self) -> "Metadata":
        """For the standard deviation of the image, in CF's words (appendix C)."""
        image = {}
        if long_name := self.image.get("long_name"):
            image["long_name"] = f"Standard deviation of {long_name}"
        if len(words := str(self.image.get("standard_name", "")).split()) == 1:
            image["standard_name"] = f"{words[0]} standard_error"
        return Metadata(self.name, self.file, image)


def plain(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """As text, numbers and vectors of numbers, under names that every format allows."""
    found = {}
    for key, value in attributes.items():
        name = re.sub(r"^\W+|[/=\x00-\x1f\x7f]", "", text_of(key))[:200].strip()
        if name and name != packing.DEFAULT_FILL and not _INTERNAL.fullmatch(name):
            found[name] = _plain_value(value)
    return found


def _plain_value(value: Any) -> Any:
    numbers = np.ravel(value) if isinstance(value, np.ndarray | np.number) else None
    items = value if isinstance(value, list | tuple) else [value]
    if items and all(type(each) in (int, float) for each in items):
        numbers = np.ravel(items)
    # HDF5 allows an attribute 64 kB.
    if numbers is None or numbers.dtype.kind not in "iuf" or not 0 < numbers.nbytes < 60_000:
        return text_of(value).replace("\0", "").encode(errors="replace").decode()
    numbers = numbers.astype("f4" if numbers.dtype == "f2" else numbers.dtype.newbyteorder("="))
    return numbers[0] if numbers.size == 1 else numbers
