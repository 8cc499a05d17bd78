"""The estimator for one state whose step is any normal law of the state before it.

    u[i + 1] | u[i] ~ N(m(u[i]), s(u[i])²),        signal = offset + loading * link(u)

This serves `Nonlinear`, `SDE` and volatility with leverage. The filter is Kitagawa's (1987): each
step's integral is a sum over evenly spaced nodes, whose error falls geometrically once the spacing
is below the integrand's width. The nodes move with the filtered law. Where later data pull the
state away from that law, the filter runs again on nodes that follow the smoothed law.
"""
