"""Fitting the importance density: one Gaussian site in place of each observation's density.

`fixed_point` starts at the `mode`. It then iterates one of three fits, `nais_regression`,
`meis_regression` or `observations.expectation_propagation`, with `anderson`'s acceleration.
Quadrature for one state needs only the mode, which `chain_mode` finds.
"""
