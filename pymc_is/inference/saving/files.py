"""A fit's fields as one ``.npz`` file."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.inference.saving import version_1
from pymc_is.inference.saving.values import decode, encode
from pymc_is.running.files import write_whole

FORMAT, VERSION = "pymc-is fit", 2
MANIFEST = "manifest"
# zipfile raises RuntimeError for a member whose damaged flags ask for a password or a feature.
_BROKEN_ARCHIVE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)
_WRONG_CONTENT = (KeyError, TypeError, ValueError)


def write_fit(kind: str, fields: Mapping[str, Any], path: str | os.PathLike) -> None:
    """Write the fields of one kind of fit, in the present version of the format."""
    path, arrays = as_path(path), dict[str, NDArray]()
    fit = {"kind": kind, "fields": {key: encode(x, arrays, key) for key, x in fields.items()}}
    manifest = {"format": FORMAT, "version": VERSION, "fit": fit}
    arrays[MANIFEST] = np.array(json.dumps(manifest).encode())
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)  # type: ignore[arg-type]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, [content.getvalue()])


def read_fit(path: Path) -> tuple[str, dict[str, Any]]:
    """Return a fit's kind and its fields, as the present version of the format has them."""
    content = path.read_bytes()
    with reporting_damage(path, _BROKEN_ARCHIVE):
        arrays = _unzipped(content)
        manifest = json.loads(arrays[MANIFEST].item())
        if manifest["format"] != FORMAT:
            raise ValueError(f"its format is {manifest['format']!r}")
        version, fit = manifest["version"], manifest.get("fit")
        if version == 1:
            return version_1.KINDS[fit["record"]], version_1.migrated(decode(fit, arrays))
        if version <= VERSION:
            return fit["kind"], decode(fit, arrays)
    raise ValueError(
        f"{path} is in version {version} of the format, and this release reads up to "
        f"version {VERSION}: upgrade pymc-is"
    )


@contextmanager
def reporting_damage(path: Path, others: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Name the file if a block finds a part of it absent, or not of the right type."""
    try:
        yield
    except _WRONG_CONTENT + others as error:
        cause = f"{error} is absent or unknown" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is damaged, or is not a file that fit.save wrote ({cause}): restore it from "
            "a copy, or name another file"
        ) from error


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}")
    if (path := Path(path).expanduser()).is_dir():
        raise ValueError(f"{path} is a folder: name a file, such as fit.npz")
    return path


def _unzipped(content: bytes) -> dict[str, NDArray]:
    """Return an archive's arrays. Each is read whole, which tests its checksum, and then parsed."""
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{member.filename} has an unknown compression")
            file = io.BytesIO(archive.read(member))
            name = member.filename.removesuffix(".npy")
            arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays
