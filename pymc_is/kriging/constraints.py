"""Linear constraints that keep the search from where the log-likelihood was -inf or NaN."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from pymc_is.kriging.process import Array


@dataclass(frozen=True)
class Constraints:
    """The parameters ``x`` with ``x @ normals.T <= offsets``."""

    normals: Array
    offsets: Array

    @classmethod
    def between(cls, good: Array, failed: Array, metric: Array) -> "Constraints":
        """Put a plane midway between each failure and the convex hull of the good points.

        Distances are those of ``x @ metric``. A failure inside the hull is an accident or a hole,
        and gets no plane.
        """
        normals, offsets = np.zeros((0, good.shape[1])), np.zeros(0)
        target = np.r_[np.zeros(good.shape[1]), 1.0]
        distances = np.linalg.norm((failed - good.mean(0)) @ metric, axis=1)
        for point in failed[np.argsort(distances)]:
            if np.any(normals @ point > offsets):
                continue
            # The least-distance problem of Lawson and Hanson: shares of the hull's nearest point.
            steps = (good - point) @ metric
            shares = nnls(np.vstack([steps.T, np.ones(len(good))]), target, maxiter=100_000)[0]
            gap = shares @ steps / shares.sum()
            if gap @ gap > 1e-10:
                normal = -metric @ gap / np.linalg.norm(gap)
                normals = np.vstack([normals, normal])
                offsets = np.r_[offsets, normal @ point - np.linalg.norm(gap) / 2]
        return cls(normals, offsets)

    def slack(self, points: Array) -> Array:
        """Give the distance inside each constraint, along a last axis."""
        return self.offsets - points @ self.normals.T
