"""This package moves a mesh to other values of its .geo file's parameters, without remeshing."""

from rheoforge.runtime.mesh.reshaping.reshaper import moved_alike, reshaped, shape_of

__all__ = ["moved_alike", "reshaped", "shape_of"]
