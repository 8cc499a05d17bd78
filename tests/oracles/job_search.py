"""McCall's job search: its simulated outcomes, and their means by quadrature.

The parameters are (a, c, sd, m, s). The log value of leisure is N(a + c x, sd²) for a binary x, and
log wage offers are N(m, s²).
"""

import numpy as np
from scipy import optimize, special

_NODES, _SIZES = np.polynomial.hermite_e.hermegauss(24)
_RATE, _DISCOUNT = 0.4, 0.02


def acceptance(leisure, m, s):
    """Return the chance that an offer is above the reservation wage, and that wage's z-score."""
    b, patience = np.exp(leisure), _RATE / _DISCOUNT
    wage = np.maximum(b, np.exp(m))
    for _ in range(12):
        z = (np.log(wage) - m) / s
        gain = np.exp(m + s * s / 2) * special.ndtr(s - z) - wage * special.ndtr(-z)
        step = (wage - b - patience * gain) / (1 + patience * special.ndtr(-z))
        wage = np.maximum(wage - step, 1e-6)
    z = np.minimum((np.log(wage) - m) / s, 7)
    return special.ndtr(-z), z


def outcomes(u, m=0.0, s=0.3):
    """Take the log value of leisure, and standard normal shocks to the spell and to the wage."""
    chance = acceptance(u[:, 0], m, s)[0]
    spell = -special.log_ndtr(u[:, 1]) / (_RATE * chance)
    wage, hired = m - s * special.ndtri(chance * special.ndtr(u[:, 2])), spell < 24
    return np.c_[spell < 3, spell < 9, hired, hired * wage, hired * wage**2]


class JobSearch:
    """Data on 2,000 workers, and the exact moments."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.x = rng.integers(0, 2, 2_000)
        leisure = rng.normal(-0.7 + 0.5 * self.x, 0.4)
        self.y = outcomes(np.c_[leisure, rng.normal(size=(2_000, 2))])
        self.instruments = np.c_[np.ones(2_000), self.x]

    def moments(self, t):
        """Return each worker's residuals times the instruments."""
        a, c, sd, m, s = t
        chance, z = acceptance(np.array([[a], [a + c]]) + sd * _NODES, m, s)
        mills = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / chance
        *shorter, hired = (-np.expm1(-_RATE * chance * weeks) for weeks in (3, 9, 24))
        wages = m + s * mills, m**2 + 2 * m * s * mills + s**2 * (1 + z * mills)
        means = np.array([*shorter, hired, *(hired * w for w in wages)]) @ _SIZES / _SIZES.sum()
        residuals = self.y - means.T[self.x]
        return np.hstack([residuals, residuals * self.x[:, None]])

    def whitened(self, t, weighted_at):
        g = self.moments(t)
        root = np.linalg.cholesky(np.cov((g if t is weighted_at else self.moments(weighted_at)).T))
        return np.linalg.solve(root, g.mean(axis=0)) * np.sqrt(len(g))

    def estimate(self):
        """Return the iterated GMM estimate and its covariance."""
        t = np.array([-0.7, 0.5, 0.4, 0.0, 0.3])
        for _ in range(2):
            found = optimize.least_squares(self.whitened, t, args=(t.copy(),))
            t = found.x
        return t, np.linalg.inv(found.jac.T @ found.jac)
