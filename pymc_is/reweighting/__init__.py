"""Solve once, then reweight (Ackerberg 2009).

Unit i's likelihood is an integral over what the analyst does not see, its coefficients u:

    L_i(θ) = ∫ f_i(u) p(u | x_i, θ) du.

f_i is expensive and free of θ; the population p is cheap. So f is solved once, at a bank of draws
u_s from a proposal g, and a change of θ changes only the weights w_is = p(u_s | x_i, θ) / g(u_s).

Ackerberg's estimator, the mean of f_is w_is (his section 3.1), has no upper bound: it grows without
limit as the population shrinks on to one draw. The default here is a ratio,

    L_i(θ) = Q_i(θ) Σ_s f_is w_is / Σ_s q_i(u_s) w_is,      Q_i(θ) = ∫ q_i(u) p(u | x_i, θ) du,

where the *control variate* q_i is a Gaussian curve fitted to f_i. Q_i has a closed form, so the
draws have only to estimate how f_i differs from q_i. With q_i = 1 this is Ackerberg's
self-normalised form.

q_i p is also a guess at unit i's posterior, which tells `refine` where to draw next.

`bank` holds the solves, `populations` reads p, `estimators` reweights, and `refine` grows the bank.
`common` adds parameters that the solver needs, `moments` matches outcomes in place of likelihoods,
and `results` says what a fit implies. Each imports only those before it. The public `Reweighted`
is in `distribution`, and the public `refine` in `refining`.
"""
