"""What a sampler sees in the place of an expansion: a regression on solves over the posterior.

The regression is a Gaussian process whose kernel is a polynomial. Its variance is small among the
solved points and grows as a high power away from them, and is subtracted. Past a radius there is
only a normal tail. So wherever the solves do not vouch for it, the surface falls away.

With a few parameters the solves alone give the best surface. With many, they can only correct the
expansion. The regression's own likelihood decides which it is.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pytensor
import scipy
from numpy.typing import NDArray

from pymc_is.direct.weights import normalise

_DEGREE = 6
# A regression needs some points for each of its coordinates.
_POINTS_EACH = 10


class Scale(NamedTuple):
    """The map from a term's inputs to coordinates z, in which the posterior is near N(0, I)."""

    #: Which elements of the inputs are used.
    columns: NDArray
    #: Each x becomes arcsinh(x / knee), which is a logarithm for a variance that is far from zero.
    knees: NDArray
    centre: NDArray
    whitener: NDArray

    @classmethod
    def of(cls, table: NDArray, log_weights: NDArray, parameters: int) -> "Scale":
        """Choose from a ``table`` (points, elements) at most one element for each parameter."""
        weights, sizes = normalise(log_weights), abs(table)
        has_one_sign = (table > 0).all(axis=0) | (table < 0).all(axis=0)
        knees = (
            np.where(has_one_sign, np.median(sizes, axis=0) / 4, 10 * sizes.max(axis=0)) + 1e-300
        )
        table = np.arcsinh(table / knees)
        centre = weights @ table
        gaps = np.sqrt(weights)[:, None] * (table - centre)
        sds = np.linalg.norm(gaps, axis=0)
        sds[sds < 1e-12] = np.inf
        root, order = scipy.linalg.qr(gaps / sds, mode="r", pivoting=True)
        # An element that the others give to within a thousandth adds no direction.
        count = min((abs(np.diag(root)) > 1e-3).sum(), parameters, len(table) // _POINTS_EACH)
        columns, whitener = order[:count], np.linalg.inv(root[:count, :count])
        return cls(columns, knees[columns], centre[columns], whitener / sds[columns, None])

    def __call__(self, xp: Any, chosen: Any) -> Any:
        return (xp.arcsinh(chosen / self.knees) - self.centre) @ self.whitener


class Surface(NamedTuple):
    """A term's log-likelihood, as a function of its inputs and of its expansion there."""

    scale: Scale
    #: Whether the regression is of the expansion's errors, and not of the solves themselves.
    corrects: bool
    #: The highest solve, and the most that the surface may reach.
    top: float
    ceiling: float
    #: The radius in z past which the surface is a normal tail.
    radius: float
    #: The kernel is variance × (1 + z'z* / length²) ** degree.
    variance: float
    length: float
    #: The solved points in z, their kernels' coefficients, and a root of the inverse covariance.
    points: NDArray
    coefficients: NDArray
    root: NDArray

    @classmethod
    def fitted(
        cls, scale: Scale, table: NDArray, solved: NDArray, expanded: NDArray, looseness: NDArray
    ) -> "Surface":
        """Regress solves, whose noise is in proportion to ``looseness``, by maximum likelihood."""
        size = max(scale.columns.size, 1)
        z, radius = scale(np, table[:, scale.columns]), np.sqrt(size) + 5
        is_used = (np.linalg.norm(z, axis=1) < radius) & (solved > -np.inf)
        z, solved, expanded, looseness = (x[is_used] for x in (z, solved, expanded, looseness))
        top, fits = solved.max(), []
        targets = {True: solved - expanded, False: solved - top + (z**2).sum(axis=1) / 2}
        variances, noises = np.logspace(-8, 5, 27), np.logspace(-4, 1, 11)
        for length in np.sqrt(size) * np.array([1, 2, 4, 8]):
            kernel = (1 + z @ z.T / length**2) ** _DEGREE / np.outer(looseness, looseness)
            sizes, axes = np.linalg.eigh(kernel)
            for corrects, target in targets.items():
                squares = (target / looseness @ axes) ** 2
                for variance, noise in product(variances, noises):
                    spread = variance * np.maximum(sizes, 0) + noise
                    misfit = np.log(spread).sum() + (squares / spread).sum()
                    fits.append((misfit, corrects, variance, length, spread, axes))
        _, corrects, variance, length, spread, axes = min(fits, key=lambda fit: fit[0])
        root = (axes / np.sqrt(spread)).T / looseness
        coefficients = root.T @ (root @ targets[corrects])
        # Half of a normal law's draws lie less than about size / 2 below its top.
        ceiling = top + size / 2 + 1
        return cls(scale, corrects, top, ceiling, radius, variance, length, z, coefficients, root)

    def symbolic(self) -> "Surface":
        """Return it for a graph, in which a large constant would be slow to compile."""
        large = ("points", "coefficients", "root")
        return self._replace(**{name: pytensor.shared(getattr(self, name)) for name in large})

    def __call__(self, xp: Any, row: Any, expanded: Any) -> Any:
        """Take the inputs in one ``row``. ``xp`` is NumPy or PyTensor's tensor module."""
        z = self.scale(xp, row[self.scale.columns])
        squared = xp.maximum((z**2).sum(), self.radius**2)
        z = z * self.radius / xp.sqrt(squared)
        kernels = self.variance * (1 + self.points @ z / self.length**2) ** _DEGREE
        variance = self.variance * (1 + (z**2).sum() / self.length**2) ** _DEGREE
        variance = variance - ((self.root @ kernels) ** 2).sum()
        base = expanded if self.corrects else self.top - (z**2).sum() / 2
        mean = xp.minimum(base + kernels @ self.coefficients, self.ceiling)
        # An error of 3 sds less the variance is at most about 2. Far out, the logarithm leaves a
        # slope that a chain can climb.
        caution = self.radius**2 * xp.log1p(variance / self.radius**2)
        return mean - caution - (squared - self.radius**2) / 2
