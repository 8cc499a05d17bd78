"""The filter and smoother of one state, on a grid that moves with it (Kitagawa 1987).

    u[i + 1] | u[i] ~ N(m(u[i]), s(u[i])²),        signal = offset + loading * link(u)

Each step's integral is a trapezoid sum over nodes, whose error falls geometrically once their
spacing is below the integrand's width. It assumes nothing of the posterior's shape. `filter` goes
forward and `smoother` back, and `likelihood` repeats both until the nodes cover the posterior.

Only the rule for that integral depends on the model. In general `windows` searches for evenly
spaced nodes, and `transition` sums over them. A linear step allows more. Its posterior's mode is
known beforehand, so a `mesh` can crowd the nodes at a kink and thin them out where the prediction
is vague. And its integral is a `convolution`, which stays accurate however small the shock is.
"""
