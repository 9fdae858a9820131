"""This package refines any mesh, locally and repeatedly. Its neighbours' points may hang."""

from rheoforge.runtime.mesh.refinement.refining import marked_cells, refine

__all__ = ["marked_cells", "refine"]
