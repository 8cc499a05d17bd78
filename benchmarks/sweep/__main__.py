"""Fit random models and count the outcomes. Exits with 1 if any crashed or was wrong in silence."""

import argparse
import sys
from collections import Counter

from joblib import Parallel, delayed

from benchmarks.sweep.judge import KINDS, VERDICTS, Result, kind_of, run


def show_table(results: list[Result]) -> None:
    columns = ["Kind", "Models", *map(str.capitalize, VERDICTS), "Drawn again", "CPU s a model"]
    print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for kind in [*KINDS, "all"]:
        if part := [result for result in results if kind in (result.kind, "all")]:
            counts = Counter(result.verdict for result in part)
            cells = [kind, len(part), *(counts[verdict] for verdict in VERDICTS)]
            cells += [
                sum(r.redrawn for r in part),
                f"{sum(r.seconds for r in part) / len(part):.1f}",
            ]
            print("| " + " | ".join(map(str, cells)) + " |")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--first", type=int, default=0, help="the number of the first model")
    parser.add_argument("--models", type=int, default=600, help="how many numbers, from the first")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, help="skip the others")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--all", action="store_true", help="also list the models that were right")
    options = parser.parse_args()
    numbers = range(options.first, options.first + options.models)
    tasks = (delayed(run)(options.seed, n) for n in numbers if kind_of(n) in options.kinds)
    results = []
    try:
        for result in Parallel(options.jobs, return_as="generator")(tasks):
            results.append(result)
            if options.all or result.verdict != "right":
                number, kind, label, verdict, detail, _, seconds = result
                print(
                    f"{number} {verdict}: {kind}, {label} ({seconds:.1f} s)\n    {detail}",
                    flush=True,
                )
    finally:
        show_table(results)
    return int(any(result.verdict in VERDICTS[-2:] for result in results))


if __name__ == "__main__":
    sys.exit(main())
