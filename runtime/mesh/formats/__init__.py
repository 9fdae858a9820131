"""This package holds the readers, each of which turns a mesh file into a `RawMesh`."""
