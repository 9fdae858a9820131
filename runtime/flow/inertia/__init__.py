"""Inertia: the term density * Du/Dt. A creeping flow imports none of it."""
