"""This module logs warnings about a mesh, and keeps them with it."""

from __future__ import annotations

import logging
from dataclasses import replace

from rheoforge.runtime.mesh.mesh import Mesh

log = logging.getLogger("rheoforge")


def with_notes(mesh: Mesh, *notes: str) -> Mesh:
    """Log each note under the mesh's name, and return the mesh with them added."""
    notes = tuple(f"{mesh.source}: {note}" for note in notes)
    for note in notes:
        log.warning(note)
    return replace(mesh, notes=mesh.notes + notes)
