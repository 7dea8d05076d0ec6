"""pyFFTW, imported without Dask.

`import pyfftw` loads `dask.array` if it can, and with it pandas and more, which takes longer than a
small fit. Here it finds no Dask, a case that it allows for, and its `interfaces.dask_fft` is loaded
by whoever first uses it. Other threads import as ever.
"""

import contextlib
import importlib
import sys
import threading
from collections.abc import Iterator
from types import ModuleType


class _NoDask:
    """An import hook. Python asks it only about modules that are not loaded yet."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name in ("dask", "dask.array") and threading.get_ident() == self._thread:
            raise ModuleNotFoundError(f"{name} is left for later", name=name)


@contextlib.contextmanager
def _without_dask() -> Iterator[None]:
    # In a copy of the list, since another thread may be walking through it.
    finders, hook = sys.meta_path, _NoDask()
    sys.meta_path = [hook, *finders]
    try:
        yield
    finally:
        finders[:] = [each for each in sys.meta_path if each is not hook]
        sys.meta_path = finders


def _late_interface(name: str) -> ModuleType:
    if name == "dask_fft":
        with contextlib.suppress(ImportError):
            return importlib.import_module("pyfftw.interfaces.dask_fft")
    raise AttributeError(f"module 'pyfftw.interfaces' has no attribute {name!r}")


with _without_dask():
    import pyfftw as pyfftw

if not hasattr(pyfftw.interfaces, "dask_fft"):
    pyfftw.interfaces.__getattr__ = _late_interface
