"""The method of simulated moments on a bank (Ackerberg 2009, section 3).

The bank holds a model's outcomes f(u_s). Unit i's expected outcome is their reweighted mean,

    E_i(θ) = Σ_s w_is f(u_s),      w_is ∝ p(u_s | x_i, θ) / g(u_s),

which is smooth in θ even where f is a step function. With instruments Z_i, the moment conditions
are that g_i = Z_i'(y_i − E_i(θ)) has mean zero. `fit_msm` brings their average ḡ as near zero as it
can. As a term of a PyMC model, the quasi-likelihood is −½ N ḡ' Ω(θ)⁻¹ ḡ, with Ω the covariance of
the g_i. That makes the posterior's spread the estimator's sampling error.

Shared draws give all units the same simulation error, which does not average out over them. So each
draw's influence on ḡ is summed over the units before its variance is taken over the draws.
"""
