"""The estimator for one state whose step is any normal distribution given the state before it.

This serves `Nonlinear`, `SDE` and volatility with leverage, by the filter in `estimators.grid`.
"""
