"""Side-by-side timing, and the rows of the benchmark table."""

import math
import time
import tracemalloc
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from pymc_is.native.kernels.pool import empty_pool


@dataclass(frozen=True)
class Row:
    """One measured ratio, with its target if it has one."""

    name: str
    ratio: float
    at_most: float | None = None
    at_least: float | None = None
    #: The two raw figures, and the accuracy of each side.
    note: str = ""

    @property
    def target(self) -> str:
        if self.at_most is not None:
            return f"≤ {self.at_most:g}" + ("" if self.ratio <= self.at_most else " **missed**")
        if self.at_least is not None:
            return f"≥ {self.at_least:g}" + ("" if self.ratio >= self.at_least else " **missed**")
        return ""


def absent(name: str, peer: str) -> Row:
    """Return the row of a comparison that could not be made."""
    return Row(name, math.nan, note=f"not measured: {peer} is not installed")


def side_by_side(*calls: Callable[[], object], rounds: int = 15) -> list[float]:
    """Return each call's median seconds. They take turns, so that noise hits all alike."""
    for call in calls:
        call()
    laps = [[seconds(call) for call in calls] for _ in range(rounds)]
    return [sorted(column)[rounds // 2] for column in zip(*laps, strict=True)]


def each_alone(*calls: Callable[[], object], rounds: int = 15) -> list[float]:
    """Return each call's median seconds in loops of its own, as a sampler would call it.

    Turns of single calls would evict a small one's memory from the caches. Whole loops take turns.
    """
    laps = [[side_by_side(call, rounds=rounds)[0] for call in calls] for _ in range(5)]
    return [sorted(column)[2] for column in zip(*laps, strict=True)]


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def peak_bytes(call: Callable[[], object]) -> int:
    """Return the most extra memory held during a call, by Python, NumPy and numba together."""
    empty_pool()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def show(rows: Iterable[Row], *, header: bool = True) -> None:
    """Print rows as a Markdown table."""
    if header:
        print("| Measure | Ratio | Target | Figures and accuracy |\n|---|---|---|---|")
    for row in rows:
        ratio = f"{row.ratio:,.0f}" if row.ratio >= 100 else f"{row.ratio:.3g}"
        ratio = "" if math.isnan(row.ratio) else ratio
        print(f"| {row.name} | {ratio} | {row.target} | {row.note} |", flush=True)
