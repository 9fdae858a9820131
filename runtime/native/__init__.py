"""Compiling, caching, loading and threading of C kernels."""
