"""An observation given its signal: the families, their compiled densities and their tails."""
