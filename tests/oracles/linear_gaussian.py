"""A model whose integral is known: y_i ~ N(u_i, noise_i), with u_i from a normal population."""

import numpy as np
from scipy import stats


class LinearGaussian:
    """Units with two correlated measurements each, of unequal precision, and one covariate."""

    def __init__(self, units=40, seed=0, slope=0.0):
        rng = np.random.default_rng(seed)
        self.x = rng.normal(size=(units, 1))
        self.noise = rng.uniform(0.3, 0.7, (units, 1, 1)) * np.array([[1, 0.3], [0.3, 1]])
        errors = np.linalg.cholesky(self.noise) @ rng.normal(size=(units, 2, 1))
        self.y = rng.normal([0.5, -0.3] + slope * self.x, [1.0, 0.8]) + errors[..., 0]

    def loglik(self, u):
        """Map draws (batch, 2) to log f (batch, units)."""
        return _log_normal(self.y - u[:, None], self.noise)

    def exact(self, mean, cov):
        """Return each unit's log-likelihood. A vector ``cov`` holds standard deviations."""
        return _log_normal(self.y - mean, self.noise + _matrix(cov))

    def posterior(self, mean, cov):
        """Return each unit's posterior mean and standard deviations."""
        gain = _matrix(cov) @ np.linalg.inv(self.noise + _matrix(cov))
        variances = np.diagonal(gain @ self.noise, axis1=1, axis2=2)
        return mean + (gain @ (self.y - mean)[..., None])[..., 0], np.sqrt(variances)

    def by_quadrature(self, log_density):
        """Return each unit's log-likelihood under any population, by the trapezoid rule."""
        axis = np.linspace(-7, 7, 141)
        grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        terms = np.exp(self.loglik(grid) + log_density(grid[:, None]))
        return np.log(terms.sum(axis=0) * 0.1**2)


def _matrix(cov):
    return np.diag(np.square(cov)) if np.ndim(cov) == 1 else np.asarray(cov)


def _log_normal(errors, covs):
    white = np.linalg.inv(np.linalg.cholesky(covs))
    z = np.einsum("ijk,...ik->...ij", white, errors)
    return stats.norm.logpdf(z).sum(axis=-1) + np.linalg.slogdet(white)[1]
