"""Kernels as plain data, for a saved fit. Reading them imports nothing."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nsgrid._util.checks import as_number
from nsgrid.kernels._base import Kernel, add_terms
from nsgrid.kernels._coregional import Coregional
from nsgrid.kernels._matern import Matern
from nsgrid.kernels._parameters import USUAL, fields_of, parameters_of
from nsgrid.kernels._quasi_matern import QuasiMatern

# The kernels of the format's first version, whose parameters stand beside the family's name.
_FIRST_FAMILIES = {"QuasiMatern": QuasiMatern, "Matern": Matern}


class UnknownKernelError(ValueError):
    """A record that is sound, but that no class defined here fits."""


def to_record(kernel: Kernel) -> list[dict[str, Any]]:
    records = []
    for term in kernel.terms:
        if isinstance(term, Coregional):
            matrices = {"matrix": term.matrix.tolist(), "noise": term.noise.tolist()}
            records.append({"family": "Coregional", "kernel": to_record(term.kernel), **matrices})
            continue
        kind = type(term)
        names = [field.name for field in fields_of(kind)]
        if "__dataclass_fields__" not in dir(kind) and vars(term):
            raise _unsavable(term, "it is not a dataclass")
        fields = {name: _plain(getattr(term, name), term, name) for name in names}
        if kind not in _FIRST_FAMILIES.values():
            fields = {"module": kind.__module__, "fields": fields}
        records.append({"family": kind.saved_name, **fields})
    return records


def _plain(value: Any, term: Kernel, name: str) -> Any:
    if isinstance(value, tuple):
        return [_plain(each, term, name) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value is not None and type(value) not in (bool, int, float, str):
        raise _unsavable(term, f"its {name} is not a number, a string or a tuple of them")
    return value


def _unsavable(term: Kernel, reason: str) -> ValueError:
    return ValueError(
        f"The fit has a {type(term).__name__} kernel, but a saved fit holds no code, and {reason}. "
        "Write the kernel as a dataclass under nsgrid.Kernel, with fields of those types."
    )


def from_record(records: list[dict[str, Any]], *, pattern: bool = False) -> Kernel:
    """Only a `pattern` may have parameters that are None."""
    if not records:
        raise ValueError("a kernel has no terms")
    return add_terms([_term(record, pattern) for record in records])


def _term(record: dict[str, Any], pattern: bool) -> Kernel:
    def number(value: Any, name: str) -> float | None:
        return None if pattern and value is None else as_number(value, name)

    if "matrix" in record:
        kernel = from_record(record["kernel"], pattern=pattern)
        return Coregional(kernel, record["matrix"], record["noise"])
    if "fields" not in record:
        return _FIRST_FAMILIES[record["family"]](*(number(record[n], n) for n in USUAL))
    kind, fields = _find(str(record["family"]), str(record["module"])), record["fields"]
    if set(fields) != (names := {field.name for field in fields_of(kind)}):
        raise UnknownKernelError(
            f"its {kind.saved_name} kernel has the fields {sorted(fields)}, but the class defined "
            f"here has {sorted(names)}. Define the class as it was when the fit was saved."
        )
    term = kind(**{name: _with_tuples(value) for name, value in fields.items()})
    for name in parameters_of(term):
        number(getattr(term, name), name)
    return term


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _descendants(kind: Any) -> Iterator[type[Kernel]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _find(name: str, module: str) -> type[Kernel]:
    """The class of that name, by preference in that module. A redefinition replaces the older."""
    found = {
        kind.__module__: kind
        for kind in _descendants(Kernel)
        if kind.saved_name == name and kind not in _FIRST_FAMILIES.values()
    }
    if module in found:
        return found[module]
    if len(found) == 1:
        return found.popitem()[1]
    state = f"{' and '.join(found)} each define one" if found else "no such class is defined"
    raise UnknownKernelError(
        f"it has a kernel named {name!r}, from the module {module!r}, but {state}. A saved fit "
        "holds no code: define or import that one subclass of nsgrid.Kernel, then load it again."
    )
