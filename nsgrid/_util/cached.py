"""`functools.cached_property`, as Python 3.12 and later have it.

In 3.11 it holds one lock for all instances of a class. Threads then queue to set up unrelated
operators, and a child that is forked meanwhile waits for ever.
"""

import functools
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            value = self.func(instance)
            return vars(instance).setdefault(self.attrname, value)
