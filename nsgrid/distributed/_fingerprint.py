"""The key of resumed work: a hash of all that its result depends on.

A value is taken apart as `pickle` would take it, so no option or class needs to be known here.
"""

import contextlib
import copyreg
import dis
import hashlib
import importlib
import secrets
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from nsgrid._result import Fit, parts_of
from nsgrid._util.version import version

_PLAIN = type(None), bool, int, float, complex, str, bytes, range, slice, PurePath, np.dtype
_DEFINITIONS = type, types.FunctionType, types.ModuleType
# The code of these is known by its name: it changes no result, or comes with nsgrid's version.
_TRUSTED = {"nsgrid", "numpy", "scipy", "pandas", "xarray", *sys.stdlib_module_names}


def fingerprint(work: str, y: Any, options: Mapping[str, Any]) -> str:
    """The number of threads changes no result, so it is left out."""
    settings = {name: options[name] for name in sorted(options) if name != "threads"}
    digest = hashlib.sha256()
    try:
        for part in _parts([version(), work, y, settings], (), {}):
            digest.update(hashlib.sha256(part).digest())
    except (TypeError, ValueError, OSError, RecursionError):
        # What cannot be compared is never resumed.
        digest.update(secrets.token_bytes())
    return f"{work}-{digest.hexdigest()[:32]}"


def _parts(value: Any, outer: tuple[int, ...], code: dict[Any, int]) -> Iterator[bytes]:
    """`outer` has the identities of the values that hold this one, which may hold them in turn.

    `code` numbers the definitions met so far. Each is taken apart once, however many others use it.
    """
    if isinstance(value, _PLAIN):
        yield repr(value).encode()
    elif isinstance(value, _DEFINITIONS) and value in code:
        yield f"definition {code[value]}".encode()
    elif id(value) in outer:
        yield f"outer value {outer.index(id(value))}".encode()
    elif isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        yield f"{array.dtype} {array.shape}".encode()
        boxed = array.dtype.hasobject
        yield from _parts(array.tolist(), outer, code) if boxed else [array.tobytes()]
        yield np.ma.getmaskarray(value).tobytes()
    else:
        if isinstance(value, _DEFINITIONS):
            code[value] = len(code)
        members = _members(value)
        yield f"{len(members)} members".encode()
        for each in members:
            yield from _parts(each, (*outer, id(value)), code)


def _members(value: Any) -> list[Any]:
    if isinstance(value, (*_DEFINITIONS, types.CodeType)):
        return _definition(value)
    if isinstance(value, Mapping):
        return ["mapping", *value.items()]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, Fit):  # As an option, it gives only its kernels.
        return [parts_of(value).estimate.model]
    if isinstance(value, np.random.Generator):  # NumPy 1 pickles it without what `spawn` uses.
        return [value.bit_generator]
    if isinstance(value, np.random.BitGenerator):
        return [value.state, getattr(value, "seed_seq", None)]
    if hasattr(value, "coords") and hasattr(value, "encoding"):
        return [value.name, _variable(value), {k: _variable(c) for k, c in value.coords.items()}]
    if hasattr(value, "__array__"):
        labels = getattr(value, "attrs", None), getattr(value, "fill_value", None)
        return [np.asanyarray(value), *labels]
    reduce = copyreg.dispatch_table.get(type(value))
    reduced = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(reduced, str):  # Such as a function that `functools.cache` has wrapped.
        return [reduced, getattr(value, "__wrapped__", None)]
    return [list(each) if isinstance(each, Iterator) else each for each in reduced]


def _variable(array: Any) -> list[Any]:
    encoding = {key: each for key, each in array.encoding.items() if key != "source"}
    return [array.values, array.dims, array.attrs, encoding]


def _definition(value: Any) -> list[Any]:
    """A user's kernel, or function of the lags, may be edited between runs and keep its name."""
    if isinstance(value, types.ModuleType):
        return [value.__name__, *_contents(value)]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    name = [value.__module__, value.__qualname__]
    home, cells = value.__module__, []
    if isinstance(value, types.FunctionType):  # A wrapper takes the name of what it wraps.
        home = value.__globals__.get("__name__")
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
    if release := _release(str(home)):
        return [*name, release, cells]
    if isinstance(value, type):
        own = {
            key: getattr(each, "fget", getattr(each, "func", getattr(each, "__func__", each)))
            for key, each in sorted(vars(value).items())
            if not key.startswith(("__", "_abc_")) or key in ("__call__", "__post_init__")
            if not isinstance(each, types.MemberDescriptorType | types.GetSetDescriptorType)
        }
        fields = getattr(value, "__dataclass_fields__", {}).values()
        return [*name, value.__bases__, own, [each.metadata for each in fields]]
    used = {key: value.__globals__.get(key) for key in _names_in(value.__code__)}
    defaults = value.__defaults__, value.__kwdefaults__
    imported = list(_imported_in(value.__code__, value.__globals__.get("__package__")))
    return [*name, value.__code__, *defaults, cells, used, imported]


def _release(module: str) -> str:
    """What stands for the code of an installed library. Other code has none, and must be read."""
    if (name := module.partition(".")[0]) in _TRUSTED:
        return name
    package = sys.modules.get(name)
    installed = "-packages" in str(getattr(package, "__file__", ""))
    return str(getattr(package, "__version__", "")) if installed else ""


def _contents(module: types.ModuleType) -> list[Any]:
    if release := _release(module.__name__):
        return [release]
    known = vars(module)
    files = [each for folder in known.get("__path__", ()) for each in Path(folder).rglob("*.py")]
    if not files and known.get("__file__"):
        files = [Path(known["__file__"])]
    return [each.read_bytes() for each in sorted(files)]


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _names_in(each)


def _imported_in(code: types.CodeType, package: str | None) -> Iterator[types.ModuleType]:
    """The packages that a function imports as it runs, which are not among its globals."""
    names = {each.argval for each in dis.get_instructions(code) if each.opname == "IMPORT_NAME"}
    # The import may be relative to the function's own package.
    roots = {name.partition(".")[0] for name in [*names, package or ""]} if names else set()
    for root in sorted(roots - _TRUSTED - {""}):
        with contextlib.suppress(ImportError):
            yield importlib.import_module(root)
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _imported_in(each, package)
