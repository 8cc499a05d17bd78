"""Fits, posteriors and diagnosis for any PyMC model. Terms are known only by their protocol."""
