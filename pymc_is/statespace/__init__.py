"""The likelihood of a non-Gaussian state-space model, by importance sampling.

Koopman, Lit and Nguyen, "Modified efficient importance sampling using state space methods". The
state is linear and Gaussian (their eq. 2), and an observation depends on it only through its
signal θ (eq. 1). Replace each observation's density p(y | θ) by a *site* exp(bθ - cθ²/2) (eq. 10)
and the Kalman filter integrates the model exactly, giving g(y). The true likelihood is g(y) times
the mean of the weight Π p(y | θ) / site(θ) over signals drawn from that Gaussian model (eq. 12).

The weights vary least when each site is the regression of log p(y | θ) on θ and θ² over the
signal's own smoothed law (eq. 16), which in turn depends on the sites. The value is computed at
that fixed point, and its gradient passes through it.

`model` turns what the user wrote into arrays, `gaussian` has the Kalman recursions, `sites` fits
the importance density, `estimators` average the weights, and `results` describe a fitted model.
"""
