"""Fits, posteriors and diagnosis for any PyMC model. Terms are known only by their protocol.

A fit takes five steps, which `fitting` runs in this order.

1. `parameters` lays the free variables end to end in one unconstrained vector. `objective` gives
   the log-likelihood and its gradient there, from the graphs that `densities` builds.
2. `ascent` climbs by BFGS. `optimum` then sorts the directions at the end into those with a
   standard error, those that run to a boundary, and those that the data do not identify.
   `continuation` looks for a higher mode along the profiles of vague parameters.
3. `curvature` checks the Hessian against the real fall one standard error away.
4. `simulation` finds how far other random numbers would move the estimate, and `sandwich` gives
   robust errors if they were asked for.
5. `report` maps all this to the natural scale and names each problem. The result is a `fit.Fit`,
   to which `profile` adds intervals.

A posterior comes from `importance`, with the adaptive mixture of `proposal`, or from ``pm.sample``
followed by `correction`. `diagnosis` judges either, and `likelihood` evaluates a model at given
natural-scale values.
"""
