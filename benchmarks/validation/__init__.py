"""Flows with known answers. `python -m benchmarks.validation` prints each beside its reference."""
