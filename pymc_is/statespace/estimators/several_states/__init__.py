"""Several states: expectation propagation, corrected for what its Gaussian sites leave out."""
