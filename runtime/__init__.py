"""Meshes, spaces, boundary conditions, solvers and results. Never imports SymPy or Jinja."""
