"""The disk cache of compiled kernels.

numba's own judges freshness by a kernel's file alone, and so misses a change to a constant or a
function in another. It also numbers its files by an index, in which two processes can take the same
number. Here a file is named for all that its code depends on, so it can be neither stale nor mixed.
"""

import logging
import os
import pickle
import re
import stat
import sys
import tempfile
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.misc.appdirs import user_cache_dir

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^ *from pymc_is\b([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
# The code of other sources may still serve another branch or environment for this many seconds.
_KEPT = 7 * 24 * 3600
# A child of PyMC's logger, so that it is shown and silenced with PyMC's own messages.
_log = logging.getLogger("pymc.is")


class KernelCache(caching.NullCache):
    """One kernel's cache. Whatever cannot be read or written is compiled instead."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        # Now, since the files may have changed by the time that the kernel is compiled.
        self._sources = sources_of(Path(function.__code__.co_filename))
        self._line = function.__code__.co_firstlineno

    def path(self, arguments: Any, codegen: Any) -> Path | None:
        """Return the file for some argument types, or None if there can be none."""
        if self._sources is None or (folder := _folder(numba.config.CACHE_DIR)) is None:
            return None
        settings = numba.config.BOUNDSCHECK, numba.config.OPT, codegen.magic_tuple()
        versions = numba.__version__, sys.implementation.cache_tag
        types = tuple(getattr(arguments, "args", arguments))
        key = repr((self._sources, self._line, types, settings, versions))
        return folder / f"{self._name}-{sha256(key.encode()).hexdigest()[:20]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        if path := self.path(signature, context.codegen()):
            with suppress(OSError):
                stored = path.read_bytes()
                checksum, code = stored[:32], stored[32:]
                if sha256(code).digest() == checksum:
                    # numba would first import all that it needs to compile. Running needs this.
                    rtsys.initialize(context)
                    return CompileResult._rebuild(context, *pickle.loads(code))
        _announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        path = self.path(signature, compiled.codegen)
        if path is None or compiled.library.has_dynamic_globals:
            return
        code = serialize.dumps(compiled._reduce())
        with suppress(OSError):
            (draft := path.with_suffix(f".{uuid.uuid4().hex[:8]}")).write_bytes(
                sha256(code).digest() + code
            )
            draft.replace(path)
            for other in path.parent.glob(f"{self._name}-*"):
                if max((status := other.stat()).st_atime, status.st_mtime) < time.time() - _KEPT:
                    other.unlink()


@cache
def sources_of(path: Path) -> str | None:
    """Return a hash of a file and of all in the package that it imports, directly or not."""
    if not path.is_file():
        return None
    found, waiting = {path}, [path]
    while waiting:
        imported = _read(waiting.pop())[1] - found
        found |= imported
        waiting += imported
    return sha256(b"".join(sorted(_read(each)[0] for each in found))).hexdigest()


@cache
def _read(path: Path) -> tuple[bytes, set[Path]]:
    """Return a file's hash, and the package's files that it imports from."""
    text, files = path.read_bytes(), set()
    for module, names in _IMPORT.findall(text):
        place = _PACKAGE.joinpath(*module.decode().split("."))
        if place.is_dir():
            files |= {place / f"{name}.py" for name in re.findall(r"\w+", names.decode())}
        files.add(place / "__init__.py" if place.is_dir() else place.with_suffix(".py"))
    return sha256(text).digest(), set(filter(Path.is_file, files))


@cache
def _folder(chosen: str) -> Path | None:
    """Return the first folder that can be written, in numba's own order of preference."""
    user = os.getuid() if hasattr(os, "getuid") else None
    homes = [Path(chosen, "pymc_is")] if chosen else []
    homes += [_PACKAGE / "__pycache__", Path(user_cache_dir("numba", False), "pymc_is")]
    for folder in homes:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    # The last resort, for a read-only install with no home folder, as in many containers.
    with suppress(OSError):
        (folder := Path(tempfile.gettempdir(), f"pymc-is-{user}")).mkdir(0o700, exist_ok=True)
        status = folder.lstat()
        # The cache holds code to run, so no other user may be able to write it.
        is_shared = status.st_uid != user or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if user is None or not is_shared:
            return folder
    return None


@cache
def _announce() -> None:
    _log.info("Compiling the kernels that this model needs. They are kept for later runs.")
