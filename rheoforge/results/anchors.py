"""What a summary settles by a search or a threshold, and so must hold for a derivative."""

from __future__ import annotations

from functools import cached_property

from rheoforge.arrays import Ints
from rheoforge.model.model import Model
from rheoforge.results.fields import Located
from rheoforge.results.sides import wall_faces
from rheoforge.runtime.flow.fields import SolvedFlow


class Anchors:
    """The choices made for one solved flow, which flows that are shifted from it take over.

    `splits` gathers the pieces that were split to find the yielded fraction.
    """

    def __init__(self, model: Model, flow: SolvedFlow) -> None:
        self.model, self.splits = model, list[Ints]()
        self.walls = wall_faces(flow.basis, flow.fields, model.sides.sides)

    @cached_property
    def probes(self) -> Located:
        """The cells that hold each probe."""
        model = self.model
        in_whole = model.whole_mesh.locate(model.probes) if model.fluid_part else None
        return model.mesh.locate(model.probes), in_whole
