"""Compiling kernels with numba: its settings and cache, SIMD, and calls by symbol."""
