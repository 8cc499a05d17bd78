"""Ordinary models drawn at random, fitted as a user would, and judged against exact answers.

Each of `statespace`, `diffusions`, `reweighting`, `kriging` and `plain` draws a `Case`: a model,
its data, and its exact log-likelihood in NumPy and SciPy. `maximum` maximises that, and `judge`
compares the package's fit with the result. Model number i of a seed is the same in any run.
"""
