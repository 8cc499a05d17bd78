"""One language of scalar expressions, its derivatives, and its compiler to row functions."""
