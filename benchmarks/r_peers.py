"""One R process that stays open, so that its peers can take turns with us."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

SOURCES = Path(__file__).with_name("r")


class R:
    """Evaluates expressions on the functions of ``r/peers.R``."""

    def __init__(self, process: subprocess.Popen | None, folder: Path) -> None:
        self._process, self._folder = process, folder

    def __call__(self, expression: str) -> tuple[float, np.ndarray]:
        """Return the seconds that an expression took in R, and its numbers."""
        print(expression, file=self._process.stdin, flush=True)
        for line in self._process.stdout:
            if line.startswith("answer"):
                seconds, *numbers = map(float, line.split()[1:])
                return seconds, np.array(numbers)
        raise RuntimeError(f"R stopped at {expression}")

    def has(self, package: str) -> bool:
        test = f'as.numeric(requireNamespace("{package}", quietly = TRUE))'
        return self._process is not None and bool(self(test)[1][0])

    def assign(self, name: str, values: np.ndarray) -> None:
        np.savetxt(path := self._folder / name, values)
        self(f'{name} <- scan("{path.as_posix()}", quiet = TRUE); 0')


@contextmanager
def r_session() -> Iterator[R]:
    """Start R. Without it, the result has no package."""
    with tempfile.TemporaryDirectory() as folder:
        if not shutil.which("Rscript"):
            yield R(None, Path(folder))
            return
        command, pipe = ["Rscript", SOURCES / "peers.R"], subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:
            yield R(process, Path(folder))
