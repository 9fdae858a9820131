"""What ties a flow to its transported scalars.

The flow is first set up as an ordinary one, in which each scalar is a parameter with a fixed
*reference* value. A `Coupling` says what changes when the scalars take their true values.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from rheoforge.runtime.transport.data import CellFormulas, CellValues, Mode, Transported


@dataclass(frozen=True, eq=False)
class LiveInputs:
    """The inputs of one zone's law that follow the scalars, with a formula for each."""

    names: tuple[str, ...]
    formulas: CellFormulas


@dataclass(frozen=True, eq=False)
class Elasticity:
    """The part of the stress that names a conformation.

    The flow's own law is the rest of the stress, plus a Newtonian one of the elastic part's own
    `viscosity` in slow flow. That weights the stabilisation and gives the matrix a stiffness, even
    with no solvent. It is taken off the stress again exactly.
    """

    modes: tuple[Mode, ...]
    stress: CellFormulas  # its six entries, in the order of `abi.MANDEL_AXES`
    viscosity: CellValues
    relaxation_time: float  # the longest, at rest; only messages use it


@dataclass(frozen=True, eq=False)
class Coupling:
    """The scalars, and the flow's data that name them. Formulas take the flow's own cells."""

    heat: Transported | None = None  # has one scalar, "T"
    states: Transported | None = None  # on the flow's own mesh
    law_inputs: Mapping[int, LiveInputs] = field(default_factory=dict)  # by the zone's number
    force: CellFormulas | None = None  # (dim): the force, less the force at the reference values
    # By the key of its `Side`, each slip coefficient that names a scalar. It may name "speed" too.
    friction: Mapping[str, CellFormulas] = field(default_factory=dict)
    elasticity: Elasticity | None = None

    @property
    def groups(self) -> list[Transported]:
        """The scalars, in the order temperature, states, conformations."""
        modes = self.elasticity.modes if self.elasticity else ()
        return [own for own in (self.heat, self.states) if own] + [own.strain for own in modes]
