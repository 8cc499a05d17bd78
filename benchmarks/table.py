"""Print every speed and memory ratio as one Markdown table. Run it on an otherwise idle machine."""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import show

# Both sides of every ratio get one BLAS thread, so that it compares work and not cores.
_ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_RUN = "from benchmarks.{} import rows, show; show(rows(), header=False)"

if __name__ == "__main__":
    names = sys.argv[1:] or sorted(path.stem for path in Path(__file__).parent.glob("speed_*.py"))
    show([])
    sys.stdout.flush()
    # A process each, so that one benchmark's memory and workers cannot slow the next.
    commands = {name: [sys.executable, "-c", _RUN.format(name)] for name in names}
    failed = [n for n, c in commands.items() if subprocess.run(c, env=_ENVIRONMENT).returncode]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
