"""The direct backend, and sparse factorisations of any symmetric positive definite matrix."""
