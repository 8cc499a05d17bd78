"""The likelihood of a diffusion, dX = μ(X, t) dt + σ(X, t) dW, observed at separate times.

The likelihood is the product of the transition densities, which rarely have a closed form. There
are three ways to compute them, and `distribution` takes the first that the functions allow.

1. If μ is affine in X and σ is free of it, a transition is Gaussian. `linear` finds its moments.
2. If X is a scalar and t plays no part, the density's Laplace transform in time solves an ordinary
   differential equation in X. `mesh` lays cells round a transition, `resolvent` solves the equation
   on them and inverts the transform, and `scalar` does so for each transition.
3. Otherwise, cut a transition into K substeps, each Gaussian (Euler's scheme). Its density is an
   integral over the K − 1 hidden states, which importance sampling estimates: draw paths from one
   observation to the next, and average their weights, the Euler density of a path over the density
   it was drawn from (Schneider, Craigmile and Herbei, equations 4, 5 and 22). Euler's error falls
   as 1/K, so twice the log density at 2K substeps less that at K has an error of order 1/K².
   `substep` compiles one substep and its adjoint, `bridges` runs them on a `batch` of paths, and
   `extrapolation` combines the grids.

`coefficients` reads the user's functions and `schedule` lists the transitions. `paths` simulates
forward by the steps of `path_step`. `term` holds what the methods share, `solved` the terms
of the first two, and `simulated` that of the third.
"""
