"""What ties a flow to its transported scalars.

The flow is first set up as an ordinary one, in which each scalar is a parameter with a fixed
*reference* value. A `Coupling` says what changes when the scalars take their true values.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from rheoforge.runtime.transport.data import CellFormulas, Transported


@dataclass(frozen=True, eq=False)
class LiveInputs:
    """The inputs of one zone's law that follow the scalars, with a formula for each."""

    names: tuple[str, ...]
    formulas: CellFormulas


@dataclass(frozen=True, eq=False)
class Coupling:
    """The scalars, and the flow's data that name them. Formulas take the flow's own cells."""

    heat: Transported | None = None  # has one scalar, "T"
    states: Transported | None = None  # on the flow's own mesh
    law_inputs: Mapping[int, LiveInputs] = field(default_factory=dict)  # by the zone's number
    force: CellFormulas | None = None  # (dim): the force, less the force at the reference values
    # By the key of its `Side`, each slip coefficient that names a scalar. It may name "speed" too.
    friction: Mapping[str, CellFormulas] = field(default_factory=dict)

    @property
    def groups(self) -> list[Transported]:
        """The scalars, with the temperature first."""
        return [group for group in (self.heat, self.states) if group]
