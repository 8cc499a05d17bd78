"""Speed ratios (``speed_*``) and accuracy studies (``study_*``). Run them with ``python -m``."""

import sys
from pathlib import Path

# The tests' exact oracles serve here too, as `oracles`.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
