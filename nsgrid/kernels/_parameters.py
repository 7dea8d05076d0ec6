"""How a kernel's fields describe its parameters."""

import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from nsgrid._data.geometry import as_length
from nsgrid._util.checks import as_number, check_choice

_KEY = "nsgrid"
# The spellings of `float` and `float | None`, as objects or as postponed annotations.
_FLOAT = re.compile(r"float|<class 'float'>|float ?\| ?None|None ?\| ?float|.*Optional\[float\]")
# Within these limits, the fourth power of the range across the angle is a finite double.
_LARGEST = {"range": 1e40, "anisotropy": 1e6}


@dataclass(frozen=True)
class Description:
    """One parameter, in the user's units."""

    #: The values that it may take. A fit narrows an end that is open.
    bounds: tuple[float, float] = (0.0, math.inf)
    start: float | None = None
    unit: str | None = None
    #: Whether a fit searches over its logarithm.
    logged: bool = True
    #: The usual parameter whose starts, steps and limits a fit gives it, if any.
    role: str | None = None

    @property
    def allowed(self) -> tuple[float, float]:
        """The bounds, but that any nugget may be 0, as predictions without noise need."""
        return (0.0, self.bounds[1]) if self.role == "nugget" else self.bounds

    def checked(self, value: Any, name: str) -> float:
        low, high = self.allowed
        closed = low > 0 or not self.logged or self.unit == "variance"
        number = as_number(value, name, above=low, or_equal=closed)
        if number > high:
            raise ValueError(f"{name} is {value}, but must be at most {high:g}.")
        if self.role in _LARGEST:
            as_length(number, name, _LARGEST[self.role])
        return number


#: What a field of one of these names is, unless it is declared with `parameter`.
USUAL = {
    "variance": Description(unit="variance", role="variance"),
    "range": Description(unit="length", role="range"),
    "smoothness": Description(role="smoothness"),
    "nugget": Description(unit="variance", logged=False, role="nugget"),
    "anisotropy": Description(role="anisotropy"),
    "angle": Description((-math.inf, math.inf), logged=False, role="angle"),
}


def parameter(
    default: float | None = None,
    *,
    bounds: tuple[float | None, float | None] = (0, None),
    start: float | None = None,
    unit: Literal["length", "variance"] | None = None,
    scale: Literal["log", "linear"] | None = None,
) -> Any:
    """Declare a field of a `Kernel` as a parameter.

    Parameters
    ----------
    default : float or None
        The field's default. In a fit, a number is held and None is estimated.
    bounds : (low, high)
        The least and the greatest value. None leaves an end open.
    start : float
        Where a fit begins. By default a length or a variance starts from the data, and anything
        else in the middle of its bounds, or near 1.
    unit : "length", "variance" or None
        A length is in the units of the grid's spacing, and a variance in squared data units.
    scale : "log" or "linear"
        The scale on which a fit searches and intervals are symmetric. By default it is linear if
        the bounds allow negative values, or if a plain number is bounded by 0 and a finite end.
    """
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds is {bounds!r}, but must be a pair (low, high).")
    low, high = (
        open_end if end is None or end == open_end else as_number(end, "each of bounds")
        for end, open_end in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if not low < high:
        raise ValueError(f"bounds is {bounds!r}, but low must be less than high.")
    if unit is not None:
        check_choice(unit, "unit", ("length", "variance"))
    if scale is None:
        scale = "linear" if low < 0 or (low == 0 and high < math.inf and not unit) else "log"
    check_choice(scale, "scale", ("log", "linear"))
    if (scale == "log" and low < 0) or (scale == "linear" and unit == "variance"):
        raise ValueError(
            f"bounds is {bounds!r} and scale is {scale!r}, but a variance needs the log scale, and "
            "the log scale needs a lower bound of 0 or more. Change the bounds or the scale."
        )
    role = {"length": "range", "variance": "variance"}.get(unit or "") if scale == "log" else None
    description = Description((low, high), None, unit, scale == "log", role)
    if start is not None:
        description = dataclasses.replace(description, start=description.checked(start, "start"))
    return dataclasses.field(default=default, metadata={_KEY: description})


def fields_of(kind: type) -> list[dataclasses.Field[Any]]:
    """The constructor's arguments: the parameters and the settings."""
    return [f for f in dataclasses.fields(kind) if f.init] if dataclasses.is_dataclass(kind) else []


def parameters_of(term: object) -> Mapping[str, Description]:
    """The parameters of a kernel that is not a sum, in the order of its fields."""
    return _described(type(term))  # type: ignore[arg-type]


@functools.cache
def _described(kind: type) -> Mapping[str, Description]:
    _check_decorated(kind)
    found = {}
    for field in fields_of(kind):
        name = field.name
        # A subclass that only changes a default keeps its parent's declaration.
        versions = (f for base in kind.__mro__ for f in fields_of(base) if f.name == name)
        if declared := next((f.metadata[_KEY] for f in versions if _KEY in f.metadata), None):
            if name in ("variance", "range", "nugget"):
                bounds = max(declared.bounds[0], 0), declared.bounds[1]
                declared = dataclasses.replace(USUAL[name], bounds=bounds, start=declared.start)
            found[name] = declared
        elif name in USUAL or _FLOAT.fullmatch(str(field.type)):
            found[name] = USUAL.get(name, UNDECLARED)
    return found


#: Any other float. It is estimated as a positive number, but may be held at any.
UNDECLARED = Description()


def _check_decorated(kind: type) -> None:
    for base in kind.__mro__:
        if "__dataclass_fields__" not in vars(base):
            for name in inspect.get_annotations(base):
                value = vars(base).get(name, 0)
                if name[0] != "_" and (value is None or isinstance(value, dataclasses.Field)):
                    raise TypeError(
                        f"{base.__name__} is not a dataclass, so {name} is not one of its "
                        "parameters. Put @dataclasses.dataclass(frozen=True) above the class."
                    )
