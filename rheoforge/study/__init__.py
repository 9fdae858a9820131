"""Refinement studies: how the errors and outputs of one problem change from mesh to mesh."""
