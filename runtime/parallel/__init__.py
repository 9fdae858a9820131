"""Solving on several MPI ranks, with PETSc. Only this package imports mpi4py and petsc4py."""
