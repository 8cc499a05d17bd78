"""The likelihood of a non-Gaussian state-space model.

The state is linear and Gaussian, and an observation depends on it only through its signal θ.
Replace each observation's density p(y | θ) by a *site* exp(bθ - cθ²/2), and the Kalman filter
integrates the model exactly, giving g(y). The true likelihood is g(y) times the mean of the weight
Π p(y | θ) / site(θ) under that Gaussian model (Durbin and Koopman 1997).

That mean can be found in three ways. With one state it is a chain of one-dimensional integrals,
which quadrature does exactly. With several, weights at distant times are nearly independent, so a
local expansion is close. Or it is the average over drawn signals, as in Koopman, Lit and Nguyen
(2012), "Modified efficient importance sampling using state space methods".

`model` turns what the user wrote into arrays, `gaussian` has the Kalman recursions, `sites` fits
the importance density, `estimators` average the weights, and `results` describe a fitted model.
`panel` repeats any of that for many units.
"""
