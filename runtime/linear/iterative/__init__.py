"""The iterative backend, and the multigrid and smoothers that precondition it."""
