"""Solves one case at many values of its inputs, to tabulate its outputs or to find the best."""
