"""The paths of particles that a solved flow carries."""
