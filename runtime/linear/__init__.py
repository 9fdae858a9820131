"""Solvers for the condensed saddle-point system."""
