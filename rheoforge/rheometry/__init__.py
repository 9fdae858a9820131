"""Fits laws to measured flow curves, checks laws against the method's theory, and plots both.

`fit` rests on `estimation` and `least_squares`. `check` rests on `assumption`, which samples a law,
and on `proofs` and `symbolic`, which reason about its formula. `subject` finds the law for both.
"""
