"""Lazy imports of the packages that only an extra installs."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, or raise an ImportError that says how to install ``extra``."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        missing = isinstance(error, ModuleNotFoundError) and error.name in (package, module)
        state = "is not installed" if missing else f"cannot be imported ({error})"
        raise ImportError(
            f"This needs {package}, which {state}. Install the '{extra}' extra: "
            f'run pip install ".[{extra}]" in a clone of nsgrid.',
            name=package,
        ) from error
