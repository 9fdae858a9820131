"""This module places the inner points of layers that were swept from one end of a volume.

A sweep copies that end to each section by an affine map, which the section's rim gives away. Only
the same copies keep the faces between revolved layers flat.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, distinct, joined
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.reshaping.extension import affine_fit


@dataclass(frozen=True, eq=False)
class Layers:
    """The `table` (sections, columns) of a volume's points, with the `end` and `rim` that are held.

    `end` is the row of one section, and `rim` (columns,) marks the columns on the volume's sides.
    """

    table: Ints
    end: int
    rim: Bools

    @staticmethod
    def of(cells: Sequence[Ints], is_held: Bools) -> Layers | None:
        """Return the layers that prisms and hexahedra (n, corners) form, if they do."""
        ends = [own.reshape(len(own), 2, -1) for own in cells]  # each cell's bottom and top
        within = [np.stack([own, np.roll(own, 1, axis=2)], axis=3) for own in ends]
        across = [own.swapaxes(1, 2) for own in ends]
        used = distinct(joined([own.ravel() for own in cells]))
        links = (joined([own.reshape(-1, 2) for own in edges]) for edges in (within, across))
        sections, columns = (
            np.unique(components(len(is_held), own)[used], return_inverse=True)[1] for own in links
        )
        if (sections.max() + 1) * (columns.max() + 1) != len(used) or not sections.any():
            return None
        table = np.zeros((sections.max() + 1, columns.max() + 1), dtype=np.int64)
        table[sections, columns] = used
        held = is_held[table]
        return Layers(table, int(held.all(axis=1).argmax()), np.asarray(held.all(axis=0)))

    def swept(self, points: Floats) -> Floats:
        """Return the `points` (n, 3) with each section replaced by the best copy of the end."""
        end, copies = points[self.table[self.end]], points.copy()
        for section in self.table:
            matrix, shift = affine_fit(end[self.rim], points[section[self.rim]], end)
            copies[section] = end @ matrix + shift
        return copies
