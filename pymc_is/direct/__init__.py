"""Independent draws from any density that is known up to a constant.

Draw from a *source* g that is easy to sample, and compare it with the target p through the weight
w = p / g. `rejection_sample` keeps each draw with probability w / max w, and is exact.
`importance_sample` keeps all, weighted, and reports Geweke's (1989) numerical errors.
`weighted_bootstrap` resamples them (Smith and Gelfand 1992).
"""

from pymc_is.direct.importance import WeightedSample, importance_sample, weighted_bootstrap
from pymc_is.direct.rejection import RejectionSample, rejection_sample

__all__ = [
    "RejectionSample",
    "WeightedSample",
    "importance_sample",
    "rejection_sample",
    "weighted_bootstrap",
]
