"""Importing one module as soon as another has been, without importing that other.

wrapt has such a hook, but importing it would cost each worker process more than the whole package.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def import_after(first: str, second: str) -> None:
    """Import ``second`` now if ``first`` has been imported, and otherwise when it is."""
    if first in sys.modules:
        import_module(second)
    else:
        sys.meta_path.insert(0, _Finder(first, second))


class _Finder:
    """Leaves every import to the other finders, but puts a `_Loader` round that of ``first``."""

    def __init__(self, first: str, second: str) -> None:
        self.first, self.second = first, second

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != self.first:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec: Any = next(filter(None, (x.find_spec(name, path, target) for x in later)), None)
        if spec is not None:
            spec.loader = _Loader(spec.loader, self.second)
        return spec


class _Loader:
    def __init__(self, loader: Any, second: str) -> None:
        self.loader, self.second = loader, second

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self.loader.exec_module(module)
        import_module(self.second)
