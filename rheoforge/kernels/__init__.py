"""Generating, compiling and loading the C kernels of a law or of a cell specification."""
