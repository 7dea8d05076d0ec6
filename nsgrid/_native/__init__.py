"""The compiled kernels, and the cache of FFTW plans that they run."""

import importlib
import importlib.util
import os
import sys
from typing import Any

from nsgrid._native.forks import watch_forks

_EXTENSION = f"{__name__}._core"

if importlib.util.find_spec(_EXTENSION) is None:
    # In a checkout this package shadows the installed one, which alone has the extension. A pickle
    # imports it by name, so it must be findable before its first use.
    _folders = (os.path.join(entry, *__name__.split(".")) for entry in sys.path)
    __path__.extend(f for f in _folders if os.path.isdir(f) and f not in __path__)


def _load_extension() -> Any:
    if importlib.util.find_spec(_EXTENSION) is None:
        raise ImportError(
            "nsgrid's compiled extension is not built. Run `pip install .` in the checkout."
        )
    importlib.import_module(f"{__name__}.lean_pyfftw")
    return importlib.import_module(_EXTENSION)


class _Core:
    """The extension, loaded on first use, and pyFFTW with it."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name != "__file__":  # Introspection should not load it.
            raise AttributeError(name)
        value = getattr(_load_extension(), name)
        setattr(self, name, value)
        return value


core = _Core()
watch_forks()
