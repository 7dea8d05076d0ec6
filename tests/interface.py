"""The installed package's public names, arguments and flags, as plain data."""

import argparse
import dataclasses
import inspect

import nsgrid
from nsgrid._cli import build_parser

MODULES = (nsgrid, nsgrid.datasets, nsgrid.io, nsgrid.interop, nsgrid.distributed)
# Users get these from functions, so their constructors are not public.
RESULTS = ("Fit", "Partition", "TiledFit", "JointFit")


def spelt(default):
    return default.__name__ if inspect.isfunction(default) else repr(default)


def arguments(function):
    """Each argument's name, kind and default, the last as text."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else spelt(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """Those that the package defines. A member that cannot be called has None for arguments."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("nsgrid")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    found = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}
    return {name: arguments(each) if callable(each) else None for name, each in found.items()}


def python_names():
    names = {}
    for module in MODULES:
        for name in module.__all__:
            key, value = f"{module.__name__}.{name}", getattr(module, name)
            is_class = inspect.isclass(value)
            hidden = name in RESULTS or (is_class and issubclass(value, Exception))
            names[key] = arguments(value) if callable(value) and not hidden else None
            if is_class:
                names |= {f"{key}.{member}": each for member, each in members(value).items()}
    return names


def command_flags():
    """For each flag: how many values it takes, its default and its choices."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": [action.nargs, repr(action.default), list(action.choices or ())]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }
