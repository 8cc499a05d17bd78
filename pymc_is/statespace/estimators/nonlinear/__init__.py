"""The estimator for one state whose step is any normal distribution given the state before it.

This serves `Nonlinear`, `SDE` and volatility with leverage, by the filter in `estimators.grid`. For
a linear state with `leverage`, the Hermite filter of `estimators.one_state` is tried first.
"""
