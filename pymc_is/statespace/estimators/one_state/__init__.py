"""Quadrature for one state: a fast filter on Hermite series, and a grid filter behind it."""
