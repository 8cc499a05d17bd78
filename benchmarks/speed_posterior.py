"""Effective draws a CPU second of the S&P 500's volatility posterior, beside three other ways."""

import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import sp500_posterior
from benchmarks.harness import Row, absent, show
from benchmarks.r_peers import r_session
from benchmarks.sp500_posterior import (
    NAMES,
    importance_rate,
    nuts_rate,
    rate,
    returns,
    volatility_model,
)

RELEASE = "920d560"


def release_rate() -> tuple[float, str] | None:
    """Run the first release from this repository's history, if it has one."""
    folder = Path("output", RELEASE).resolve()
    if not folder.exists():
        archive = subprocess.run(["git", "archive", RELEASE, "pymc_is"], capture_output=True)
        if archive.returncode:
            return None
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    command = [sys.executable, "-P", sp500_posterior.__file__]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)})
    return json.loads(printed.splitlines()[-1])


def stochvol_rate() -> tuple[float, str] | None:
    with r_session() as r:
        if not r.has("stochvol"):
            return None
        r.assign("y", returns())
        seconds, draws = r('stochvol_draws(stochvol::svtsample, y, 20000, "nu")')
    return rate(dict(zip(NAMES, draws.reshape(4, -1), strict=True)), seconds)


def rows() -> Iterator[Row]:
    nuts, importance = nuts_rate(volatility_model(), 1_000), importance_rate(volatility_model())

    def row(sampler: str, ours: tuple, peer: str, theirs: tuple | None, target=None) -> Row:
        name = f"S&P 500 SV-t, effective draws a CPU second: {sampler} / {peer}"
        if theirs is None:
            return absent(name, peer)
        return Row(name, ours[0] / theirs[0], at_least=target, note=f"{ours[1]} / {theirs[1]}")

    yield row("NUTS", nuts, f"release {RELEASE}", release_rate(), 4)
    yield row("NUTS", nuts, "stochvol", stochvol_rate())
    # The latent path mixes so slowly that it needs a long run to have an effective size at all.
    plain = nuts_rate(volatility_model(latent_path=True), 5_000)
    yield row("NUTS", nuts, "sampling the latent path", plain, 30)
    yield row("sample_importance", importance, "sampling the latent path", plain, 300)


if __name__ == "__main__":
    show(rows())
