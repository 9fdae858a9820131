"""What a user is told where a derivative has two sides."""

from __future__ import annotations

from collections.abc import Iterator

from rheoforge.model.model import Model
from rheoforge.model.switches import STEPS
from rheoforge.model.zones import law_formulas

_KINKS = STEPS | {"Min", "Max", "Abs"}
_POSITION = {"x", "y", "z", ""}


def kink_notes(model: Model) -> Iterator[str]:
    """Say which side is taken, for each law that switches on more than the position."""
    for zone in model.zones:
        nodes = (node for own in law_formulas(zone.fluid.law) for node in own.tree.walk())
        switches = (node for node in nodes if node.op in _KINKS)
        if any({part.name for part in node.walk()} - _POSITION for node in switches):
            yield (
                f"{zone.key}: the law has a kink. The derivatives take the branch that holds at "
                "each point, and exactly on the kink the side to which the input grows"
            )
