"""Solvers of the unsymmetric face systems of transported scalars.

`system` states the system, and `choice` picks its solver.
"""
