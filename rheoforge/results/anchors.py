"""What a summary settles by a search or a threshold, and so must hold for a derivative."""

from __future__ import annotations

from functools import cached_property

from rheoforge.arrays import Ints
from rheoforge.model.model import Model
from rheoforge.model.outline import outline_of
from rheoforge.results.fields import Located
from rheoforge.results.sides import wall_faces
from rheoforge.runtime.flow.fields import SolvedFlow


class Anchors:
    """The choices made for one solved flow, which flows that are shifted from it take over.

    `splits` gathers the pieces that were split to find the yielded fraction, and `is_clipped`
    tells for each path so far whether a scalar's bounds change its number.
    """

    def __init__(self, model: Model, flow: SolvedFlow) -> None:
        self.model, self.flow, self.outline = model, flow, outline_of(model)
        self.splits, self.is_clipped = list[Ints](), dict[str, bool]()
        self.walls = wall_faces(flow.basis, flow.fields, model.sides.sides)

    @cached_property
    def probes(self) -> Located:
        """The cells that hold each probe."""
        model = self.model
        in_whole = model.whole_mesh.locate(model.probes) if model.fluid_part else None
        return model.mesh.locate(model.probes), in_whole
