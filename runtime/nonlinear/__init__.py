"""Newton's method for any system of equations. It knows nothing of meshes or flows."""
