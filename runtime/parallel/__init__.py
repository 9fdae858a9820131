"""The sharing of a mesh among MPI ranks. A serial run imports neither mpi4py nor petsc4py."""
