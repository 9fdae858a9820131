"""Formulas in, C out: laws, their tangents and the reference elements."""
