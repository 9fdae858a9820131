"""The linear backend that runs on PETSc, on one rank or many."""
