"""Polygonal and polyhedral meshes."""
