"""An observation given its signal, whatever model the signals come from.

`families` and `compiled` turn a family into row functions for kernels. `sites`,
`expectation_propagation` and `tilted` fit a Gaussian curve to one observation's density, given its
signal's Gaussian marginal, and `site_steps` and `anderson` iterate that fit. `conditional` has the
moments, tails and draws that predictions need.
"""
