"""Scalars that the flow carries: the temperature, and the states of a law."""
