"""Importance sampling with one weight for the whole series: NAIS, MEIS and SPDK.

The three differ only in how they fit the sites. The kernel is in `likelihood`.
"""
