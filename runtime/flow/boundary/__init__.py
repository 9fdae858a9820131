"""From named conditions on faces to constraints and loads on the unknowns."""
