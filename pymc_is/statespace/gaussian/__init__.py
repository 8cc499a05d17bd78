"""The Kalman filter, smoother and simulation smoother of the sites' Gaussian model.

The notation follows Durbin and Koopman (2012), but observations are taken one at a time: site
``s = t * series + j`` is series j at time t. `arrays` has the model and its records.

A function named ``*_pullback`` is the reverse-mode derivative of its namesake. ``x_bar`` is the
derivative of the final value by x. A pullback adds to ``bars``, which are those by the `Moments`,
and to ``gradient``, which is that by the `System`. A forward pass keeps a *record* for it.

Draws and particles are a matrix's columns, so that one SIMD instruction serves eight. Their number,
the matrix's *width*, is padded to a multiple of eight, which the shapes in comments leave out.
"""
