"""Maximise a noisy, expensive log-likelihood by sequential kriging-based optimisation (SKBO).

The method is that of Schneider, Craigmile and Herbei, "Maximum likelihood estimation for
stochastic differential equations using sequential kriging-based optimization". Each evaluation is
a smooth surface plus noise (their eq. 7). A Gaussian process fitted to all of them gives a mean and
a variance for the surface anywhere (eqs. 8 and 9), and the next evaluation goes where the expected
improvement is largest (eq. 11). The estimate, its standard errors and its confidence regions are
then read from the mean (eqs. 12 and 13), which has averaged the noise away.

A log-likelihood is nearly quadratic at its top and falls by thousands towards the corners of a box,
which one stationary process cannot follow. So the default variant gives the process a quadratic
mean, fits it only round the best points, and ends with evaluations placed to measure the slope and
curvature at the top.

The modules, each standing on those before it:

``box``, ``frame``            the parameters, and the coordinates that the process works in
``process``                   the kriging equations
``hyperparameters``           the two priors and their posterior mode
``constraints``               planes between the evaluations that failed and the rest
``surface``                   which evaluations to fit, and the fit
``peak``                      its top, the curvature there, and how well they are known
``floor``                     flat floors, and evaluations that the fit does not explain
``proposals``, ``stopping``   where to evaluate next, and whether to
``emulator``                  the fitted surface, and the ends of its intervals
``strategy``                  the loop
``columns``, ``csv_numbers``  names and numbers, as R, Excel and people write them
``csv_file``, ``history``     keeping evaluations, on disk and in memory
``objective``                 making an evaluation
``deterministics``            a model's own quantities at the estimate
``result``, ``schema``        what the user gets, and how it is saved
``search``                    `skbo`
``emulated_loglik``, ``term`` the emulator as a likelihood
``distribution``              `Emulated`
"""
