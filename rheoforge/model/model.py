"""A problem's arguments after they have been checked against each other and against the mesh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from rheoforge.arrays import Floats
from rheoforge.errors import excerpt
from rheoforge.law import Fluid
from rheoforge.model.exact import Exact
from rheoforge.model.settings import Settings
from rheoforge.model.sides import Sides
from rheoforge.model.zones import Region, Zones
from rheoforge.runtime.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that defines one flow. Making it compiles nothing."""

    mesh: Mesh
    fluid: Fluid
    regions: Mapping[str, Region]
    exact: Exact | None
    settings: Settings
    zones: Zones
    sides: Sides
    probes: Floats  # (n, dim)
    used_elsewhere: frozenset[str] = frozenset()  # parameters that a mesh or an output names

    def unused_parameters(self) -> list[str]:
        """Return a warning for each parameter that has a value but that nothing names."""
        names = self.sides.names | self.used_elsewhere | (self.exact.names if self.exact else set())
        given: dict[str, str] = {}
        used: set[str] = set()
        for zone in self.zones:
            unused = zone.fluid.unused(names | (zone.force.names if zone.force else set()))
            used |= zone.fluid.parameters.keys() - unused
            given = dict.fromkeys(unused, zone.key) | given
        return [
            f"{key}: the parameter {excerpt(name)} is not used"
            for name, key in given.items()
            if name not in used
        ]
