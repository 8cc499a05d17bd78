"""The Kalman filter, smoother and simulation smoother of the sites' Gaussian model.

Observations are taken one at a time: site ``s = t * series + j`` is series j at time t. A function
named ``*_pullback`` is the reverse-mode derivative of its namesake. It adds to ``bars``, the
derivatives of the final value by the intermediate results, and to ``gradient``.
"""
