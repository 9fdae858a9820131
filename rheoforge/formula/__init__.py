"""Formulas that users type: parsing them, evaluating them, and converting to and from SymPy."""
