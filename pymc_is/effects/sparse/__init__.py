"""Crossed, spatial and smooth effects: any that each row reads through one linear predictor.

With predictors η = offset + Z z, each row's density is replaced by a Gaussian site in η. Priors and
Gaussian noise are their own sites, so a model that has nothing else is exact. The precision of z is
then Z' diag(curvatures) Z, and a sparse Cholesky factor does what the Kalman filter does for a
series.

- `pattern`, `cholesky`, `design` and `gaussian` are that linear algebra.
- `densities` and `propagation` fit the sites by expectation propagation, with `observations`.
- `clusters`, `common_factors` and `correction` add what that misses among a group's rows.
- `likelihood` has the gradient. `annealing` gives draws of z and an unbiased estimate, by which
  `checking` measures the error.
- `priors` reads PyMC's fields, and `rows` and `propriety` the joint density. `integrator` is the
  face of all these.
"""
