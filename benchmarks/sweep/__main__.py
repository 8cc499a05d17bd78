"""Judge random models. Exits with 1 if any was slow, crashed, or was wrong with no warning."""

import argparse
import sys
from collections import Counter
from statistics import median

from benchmarks.sweep.checks import CHECKS
from benchmarks.sweep.judge import FAILURES, VERDICTS, Outcome, Result
from benchmarks.sweep.kinds import KINDS
from benchmarks.sweep.workers import run_all

# A model is slow if it takes this many times the median of its kind.
_SLOW = 100


def show(result: Result, everything: bool = False) -> None:
    kind, number, label, outcomes, seconds = result
    print(f"{kind}:{number} {result.verdict}: {label} ({seconds:.1f} s)", flush=True)
    for name, (verdict, detail) in outcomes.items():
        if everything or verdict != "right":
            print(f"    {name} {verdict}: {detail}", flush=True)


def mark_slow(results: list[Result]) -> None:
    for result in results:
        usual = median(other.seconds for other in results if other.kind == result.kind)
        if result.seconds > _SLOW * usual and "time" not in result.outcomes:
            result.outcomes["time"] = Outcome("slow", f"the median is {usual:.2f} s")
            show(result)


def show_tables(results: list[Result]) -> None:
    def table(columns: list[str], rows: list[list]) -> None:
        print(
            "\n| " + " | ".join(map(str.capitalize, columns)) + " |\n" + "|---" * len(columns) + "|"
        )
        print("\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows))

    def counts(verdicts: list[str]) -> list[int]:
        return [len(verdicts), *map(Counter(verdicts).__getitem__, order)]

    order, rows = [*VERDICTS[1:], VERDICTS[0]], []
    for kind in [*KINDS, "all"]:
        if part := [result for result in results if kind in (result.kind, "all")]:
            times = [f"{f(result.seconds for result in part):.1f}" for f in (median, max)]
            rows.append([kind, *counts([result.verdict for result in part]), *times])
    table(["kind", "models", *order, "median s", "most s"], rows)
    found = {
        name: [r.outcomes[name].verdict for r in results if name in r.outcomes] for name in CHECKS
    }
    table(["check", "models", *order], [[name, *counts(part)] for name, part in found.items()])


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("models", nargs="*", help="only these, such as panel:7")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--rounds", type=int, default=30, help="each has every kind's share")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, help="skip the others")
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=list(CHECKS))
    parser.add_argument("--cap", type=float, default=120, help="CPU seconds for a model")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--all", action="store_true", help="also list what was right")
    options = parser.parse_args()
    models = [(kind, int(number)) for kind, number in (x.split(":") for x in options.models)] or [
        (kind, turn * KINDS[kind].SHARE + k)
        for turn in range(options.rounds)
        for kind in options.kinds
        for k in range(KINDS[kind].SHARE)
    ]
    results = []
    try:
        for result in run_all(options.seed, models, options.checks, options.cap, options.jobs):
            results.append(result)
            if options.all or result.verdict != "right":
                show(result, options.all)
    finally:
        mark_slow(results)
        show_tables(results)
    return int(any(result.verdict in FAILURES for result in results))


if __name__ == "__main__":
    sys.exit(main())
