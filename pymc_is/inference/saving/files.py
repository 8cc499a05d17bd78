"""Writing a fit as one ``.npz`` file."""

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.inference.saving.origin import detached
from pymc_is.inference.saving.records import encode
from pymc_is.running.files import write_whole

FORMAT, VERSION = "pymc-is fit", 1
MANIFEST = "manifest"


def save_fit(fit: Any, path: str | os.PathLike) -> None:
    """Do the work of `Fit.save`."""
    path, arrays = as_path(path), dict[str, NDArray]()
    manifest = {"format": FORMAT, "version": VERSION, "fit": encode(detached(fit), arrays, "")}
    arrays[MANIFEST] = np.array(json.dumps(manifest).encode())
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)  # type: ignore[arg-type]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, [content.getbuffer()])


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}")
    if (path := Path(path).expanduser()).is_dir():
        raise ValueError(f"{path} is a folder: name a file, such as fit.npz")
    return path
