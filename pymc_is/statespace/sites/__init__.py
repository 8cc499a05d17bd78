"""Fitting the importance density: one Gaussian site in place of each observation's density.

`fixed_point` starts at the `mode`. It then iterates one of three fits, `nais_regression`,
`meis_regression` or `observations.expectation_propagation`, by `observations.site_steps`.
Where the posterior has several modes, `rivals` finds the sites of each that counts.
Quadrature for one state needs only the mode, which `chain_mode` finds.
"""
