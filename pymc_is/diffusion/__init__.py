"""The likelihood of a diffusion, dX = μ(X, t) dt + σ(X, t) dW, observed at separate times.

The likelihood is the product of the transition densities, which rarely have a closed form. Cut a
transition into K substeps, each Gaussian (Euler's scheme), and its density is an integral over the
K − 1 hidden states. Importance sampling estimates it: draw paths from one observation to the next,
and average their weights, the Euler density of a path over the density it was drawn from
(Schneider, Craigmile and Herbei, equations 4 and 5). The default sampler is the modified Brownian
bridge of their equation 22.

Euler's error falls as 1/K, so twice the log density at 2K substeps less that at K has an error of
order 1/K² (Richardson extrapolation). Both grids follow the same Brownian paths, so the difference
adds little noise.

`coefficients` reads the user's functions, `substep` turns them into compiled code for one substep
and its adjoint, `schedule` lists the transitions, and `bridges` runs the substeps along them.
"""
