"""A bank's folder, in the format that docs/bank-format.md describes.

The manifest is the only file that is ever rewritten with the solves at stake, and it is replaced
in one step, after the files that it names are whole. So the folder is a bank at every moment.
"""

import io
import json
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.stored_labels import decode_labels, encode_labels
from pymc_is.reweighting.bank.design import Design
from pymc_is.reweighting.bank.mixture import GaussianMixture
from pymc_is.reweighting.bank.rounds import Round
from pymc_is.reweighting.bank.worker import ResultShape
from pymc_is.running.files import PARTIAL, fingerprint, write_whole
from pymc_is.running.locks import LOCK, sole_writer

FORMAT, VERSION = "pymc-is-bank", 2
MANIFEST, NOTES = "bank.json", "notes.npz"
_OURS = re.compile(
    rf"((round|values|density|journal|common)-\d+\.(npz|npy|bin)|{MANIFEST}|{NOTES})({PARTIAL})?|{LOCK}"
)


class Folder:
    """A folder with its manifest as last read or written, which is empty for a new bank."""

    def __init__(self, path: str | os.PathLike) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be the name of a folder, not {path!r}")
        self.path = Path(path).expanduser().resolve()
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"path must be a folder, but {self.path} is a file")
        self.manifest = self._read_manifest()
        self._check: Callable[[], None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_check": None}

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Be the only writer for the length of a block. Blocks may nest."""
        if self._check is not None:
            yield
            return
        if not self.manifest:
            self._make()
        with sole_writer(self.path) as check:
            if self._read_manifest() != self.manifest:
                raise ValueError(
                    f"another writer has changed the bank in {self.path} since it was opened: "
                    "open it again with load_bank"
                )
            self._check = check
            try:
                yield
            finally:
                self._check = None

    def check_writer(self) -> None:
        """Raise if another writer has taken the folder over."""
        assert self._check is not None
        self._check()

    def journal(self, number: int) -> Path:
        """Return the place of a round's journal."""
        return self.path / f"journal-{number:04}.bin"

    def begin(
        self,
        number: int,
        drawn: Round,
        design: Design,
        layout: ResultShape | None,
        vectorized: bool,
    ) -> None:
        """Record an unfinished round, or what has been learnt about it since."""
        rounds, files = self.manifest.get("rounds", []), self.manifest.get("files", {})
        if number == len(rounds):
            known = drawn.proposal.arrays() if isinstance(drawn.proposal, GaussianMixture) else {}
            arrays = {"draws": drawn.draws, "log_density": drawn.log_density, **known}
            name = f"round-{number:04}.npz"
            files = files | {name: self._write(name, [_zipped(arrays)])}
            seed = None if drawn.seed is None else str(drawn.seed)
            rounds = [*rounds, {"seed": seed, "pooled": drawn.pooled, "finished": False}]
        self._commit(
            **asdict(design),
            vectorized=vectorized,
            shape=layout and list(layout.shape),
            labels=layout and encode_labels(layout.labels),
            rounds=rounds,
            files=files,
        )

    def finish(self, shape: tuple[int, ...], blocks: Iterable[NDArray], density: NDArray) -> None:
        """End the last round, given the rows of the values of all rounds in use, and log g."""
        *earlier, last = self.manifest["rounds"]
        number, files = len(earlier), dict(self.manifest["files"])
        for kind, size, parts in (("values", shape, blocks), ("density", density.shape, [density])):
            name = f"{kind}-{number:04}.npy"
            files[name] = self._write(name, _npy(size, parts))
            if last["pooled"]:
                files.pop(f"{kind}-{number - 1:04}.npy", None)
        self._commit(rounds=[*earlier, last | {"finished": True}], files=files)

    def tidy(self) -> None:
        """Delete the files of ours that the manifest has no use for."""
        self.check_writer()
        rounds = self.manifest["rounds"]
        kept = {MANIFEST, NOTES, LOCK, *self.manifest["files"]}
        if not rounds[-1]["finished"]:
            kept.add(self.journal(len(rounds) - 1).name)
        for path in self.path.iterdir():
            if _OURS.fullmatch(path.name) and path.name not in kept:
                # Windows refuses while the file is mapped. A later call gets it.
                with suppress(OSError):
                    path.unlink()

    def verify(self) -> None:
        """Refuse a file that is not as it was written."""
        for name, expected in self.manifest["files"].items():
            if not (self.path / name).is_file():
                raise self._damaged(name, "it is missing")
            if fingerprint(self.path / name) != expected:
                raise self._damaged(name, "its size or checksum has changed")

    def design(self) -> Design:
        """Return the bank's design."""
        return Design(*(self.manifest[key] for key in ("units", "sobol", "antithetic")))

    def layout(self) -> ResultShape | None:
        """Return the layout of a solve, once there has been one."""
        if (shape := self.manifest["shape"]) is None:
            return None
        return ResultShape(tuple(shape), decode_labels(self.manifest["labels"]))

    def rounds(self) -> Iterator[tuple[Round, bool]]:
        """Yield each round, and whether it is finished."""
        for number, entry in enumerate(self.manifest["rounds"]):
            arrays = self._unzipped(f"round-{number:04}.npz")
            draws, density = arrays.pop("draws"), arrays.pop("log_density")
            proposal = GaussianMixture(**arrays) if arrays else None
            seed = None if entry["seed"] is None else int(entry["seed"])
            yield Round(draws, density, proposal, seed, entry["pooled"]), entry["finished"]

    def table(self, kind: str, number: int) -> NDArray:
        """Map the "values" or the "density" as they stood after a round."""
        path = self.path / f"{kind}-{number:04}.npy"
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False), np.float64)

    def notes(self) -> dict[str, NDArray]:
        """Return the arrays attached to the bank."""
        return self._unzipped(NOTES) if self.manifest and (self.path / NOTES).exists() else {}

    def write_notes(self, arrays: Mapping[str, NDArray]) -> None:
        """Replace the arrays attached to the bank."""
        with self.writing():
            self._write(NOTES, [_zipped(arrays)])

    def trials(self, kind: str) -> list[Path]:
        """Return the journals of solves that belong to no round, for some kind of work."""
        return list(self.path.glob(f"{kind}-*.bin"))

    def trial(self, kind: str, key: str) -> Path:
        """Return the place of one such journal."""
        self._commit(version=2)
        return self.path / f"{kind}-{key}.bin"

    def common(self) -> dict[str, NDArray]:
        """Return the arrays of the last fit with common parameters."""
        names = [name for name in self.manifest.get("files", {}) if name.startswith("common-")]
        return self._unzipped(names[0]) if names else {}

    def write_common(self, arrays: Mapping[str, NDArray]) -> None:
        """Replace those arrays."""
        with self.writing():
            files = dict(self.manifest["files"])
            old = next((name for name in files if name.startswith("common-")), None)
            name = f"common-{0 if old is None else int(old[7:-4]) + 1:04}.npz"
            files.pop(old, None)
            files[name] = self._write(name, [_zipped(arrays)])
            self._commit(version=2, files=files)
            self.tidy()

    def _make(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        names = [path.name for path in self.path.iterdir() if not path.name.startswith(".")]
        if MANIFEST in names:
            return
        if any(
            name.startswith(("values-", "journal-", NOTES)) and _OURS.fullmatch(name)
            for name in names
        ):
            raise self._damaged(MANIFEST, "it is missing")
        if strangers := [name for name in names if not _OURS.fullmatch(name)]:
            raise ValueError(
                f"path={str(self.path)!r} holds other files, such as {strangers[0]!r}: "
                "give the bank a folder of its own"
            )

    def _write(self, name: str, pieces: Iterable[bytes | memoryview]) -> dict[str, int]:
        # Through a link, the manifest of another folder would come to name files that it lacks.
        return write_whole(self.path / name, pieces, self.check_writer, follow_link=False)

    def _commit(self, **changes: Any) -> None:
        # A bank stays at version 1 until it holds what that version cannot.
        manifest = {"format": FORMAT, "version": 1} | self.manifest | changes
        if manifest != self.manifest:
            text = json.dumps(manifest | {"checksum": _checksum(manifest)}, indent=1) + "\n"
            try:
                self._write(MANIFEST, [text.encode()])
                self.manifest = manifest
            except BaseException:
                # Ctrl-C may come after the rename, which must not look like another's writing.
                if self._read_manifest() == manifest:
                    self.manifest = manifest
                raise

    def _read_manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
        except FileNotFoundError:
            return {}
        except ValueError:
            raise self._damaged(MANIFEST, "it is not JSON") from None
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise self._damaged(MANIFEST, "it is not a bank's manifest")
        if isinstance(version := manifest.get("version"), int) and version > VERSION:
            raise ValueError(
                f"the bank in {self.path} has format version {version}, newer than the {VERSION} "
                "that this release reads: upgrade pymc-is"
            )
        if manifest.pop("checksum", None) != _checksum(manifest):
            raise self._damaged(MANIFEST, "its checksum has changed")
        return manifest

    def _unzipped(self, name: str) -> dict[str, NDArray]:
        try:
            with open(self.path / name, "rb") as file, np.load(file, allow_pickle=False) as arrays:
                return dict(arrays)
        except (zipfile.BadZipFile, ValueError, EOFError, NotImplementedError) as error:
            raise self._damaged(name, str(error)) from None

    def _damaged(self, name: str, how: str) -> ValueError:
        mend = "delete it, which loses no solve" if name == NOTES else "restore it from a copy"
        return ValueError(f"{self.path / name} is damaged ({how}): {mend}")


def _checksum(manifest: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True, separators=(",", ":")).encode())


def _npy(shape: tuple[int, ...], blocks: Iterable[NDArray]) -> Iterator[bytes | memoryview]:
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": tuple(map(int, shape))}
    np.lib.format.write_array_header_1_0(header, description)
    yield header.getvalue()
    for block in blocks:
        yield np.ascontiguousarray(block, "<f8").data.cast("B")


def _zipped(arrays: Mapping[str, NDArray]) -> bytes:
    """Return an .npz file that is the same whenever it is written, and holds no pickle."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    # Python 3.12 crashes if it collects a view from getbuffer along with a traceback.
    return buffer.getvalue()
