"""Importance sampling with one weight for the whole series: NAIS, MEIS and SPDK."""
