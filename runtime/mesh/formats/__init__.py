"""Readers that turn a mesh file into a draft."""
