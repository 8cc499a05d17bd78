"""Fitting the importance density: one Gaussian site in place of each observation's density."""
