"""The panels of `reweighting`, with one or two fixed coefficients passed as ``common``."""

import numpy as np

from benchmarks.sweep.case import Case, pick
from benchmarks.sweep.kinds import reweighting

SHARE = 1


def draw(rng: np.random.Generator) -> Case:
    return reweighting.draw(rng, fixed=pick(rng, [1, 1, 2]))
