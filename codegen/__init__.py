"""This package generates C: laws and their derivatives, cell kernels and reference elements."""
