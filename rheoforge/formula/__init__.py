"""This package parses and evaluates users' formulas, and converts them to and from SymPy."""
