"""The disk cache of compiled kernels: numba's own, made safe to share and to upgrade.

numba numbers a kernel's files by an index that it reads and then rewrites. Two processes that
compile two signatures at once can take the same number, and one then runs the other's code. It also
judges freshness by the kernel's own source file, and misses a change to a function inlined from
another.
"""

import hashlib
import logging
import os
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[2]
# A child of PyMC's logger, so that it is shown and silenced with PyMC's own messages.
_log = logging.getLogger("pymc.is")
# numba 0.61 has it under a private name.
_UserWide: Any = getattr(caching, "UserWideCacheLocator", None) or caching._UserWideCacheLocator


class _TemporaryLocator(_UserWide):
    """The last resort, for a read-only install with no home folder, as in many containers."""

    def get_cache_path(self) -> str:
        user = os.getuid() if hasattr(os, "getuid") else ""
        return os.path.join(tempfile.gettempdir(), f"pymc-is-{user}", Path(self._cache_path).name)

    def ensure_cache_path(self) -> None:
        (root := Path(self.get_cache_path()).parent).mkdir(mode=0o700, exist_ok=True)
        status = root.lstat()
        is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        # The cache holds code to run, so no other user may be able to write it.
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or is_shared):
            raise PermissionError(f"{root} is not private")
        super().ensure_cache_path()


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = (*caching.CacheImpl._locator_classes, _TemporaryLocator)


class _Files(caching.IndexDataCacheFile):
    def save(self, key: Any, data: Any) -> None:
        """Name the file for its signature, and list it only once it is whole."""
        name = self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:12], 16))
        self._save_data(name, data)
        # If another process rewrites the index now, the worst result is a second compilation.
        self._save_index(self._load_index() | {key: name})

    def _load_index(self) -> dict[Any, str]:
        # It may be cut short, or may name a class that an earlier release had.
        with suppress(Exception):
            return super()._load_index()
        return {}


class KernelCache(caching.FunctionCache):
    """One kernel's cache. Whatever cannot be read or written is compiled instead."""

    _impl_class = _Storage

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        stamp = (stamp, _release()) if _release() else stamp
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            # numba would first import all that it needs to compile. Running needs only this.
            rtsys.initialize(context)
            if (compiled := self._load_overload(signature, context)) is not None:
                return compiled
        _announce()
        return None

    def holds(self, signature: Any, context: Any) -> bool:
        """Tell whether the disk has the kernel."""
        return self._index_key(signature, context.codegen()) in self._cache_file._load_index()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


@cache
def _release() -> str:
    """Return a hash of all the installed source. A checkout has none, so that edits stay cheap."""
    if (_PACKAGE.parent / "pyproject.toml").exists():
        return ""
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()


@cache
def _announce() -> None:
    _log.info("Compiling the kernels that this model needs. They are kept for later runs.")
