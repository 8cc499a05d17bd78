"""Parameters β that all units share and that the solver needs: fixed coefficients, say.

They cannot be reweighted (Ackerberg 2009, section 5.1), since a solve at one β says nothing of
another. So a term keeps a *sample* of draws solved at one value, the centre, and an *expansion*
that says how each unit's likelihood changes near it. The expansion comes from solving the draws one
step either way along each of k axes, so its cost is linear in k. The steps are about a fifth of
a standard error long, and δ counts them.

A coefficient on an uncentred covariate does nearly what the mean of u does, and a small step in it
moves every posterior off the draws. So the draws move too: the solver is called at u + A δ, and
the population is weighted at the same points. This *shear* is an exact change of variables for any
A, which is chosen so that the posteriors stay where they are.

A fit alternates expansions with trust-region steps in all the parameters, and keeps a step only if
the likelihood, solved at the new β, rose. No expansion is safe across a posterior, so weights and
profiles come from new solves, and PyMC's samplers see a surface that solves have checked.
"""
