"""A problem's arguments after they have been checked against each other and against the mesh."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import excerpt
from rheoforge.law import Fluid
from rheoforge.model.conditions import Condition
from rheoforge.model.corners import corner_warnings
from rheoforge.model.data import Datum, side_data, zone_data
from rheoforge.model.exact import Exact
from rheoforge.model.jumps import cells_with_jumps, first_jumps
from rheoforge.model.requests import Requests
from rheoforge.model.settings import Settings
from rheoforge.model.sides import Sides
from rheoforge.model.zones import Region, Zones
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that defines one flow, on the mesh as it is solved: cut along every border."""

    mesh: Mesh
    fluid: Fluid
    regions: Mapping[str, Region]
    exact: Exact | None
    settings: Settings
    zones: Zones
    sides: Sides
    probes: Floats  # (n, dim)
    origins: Ints  # (n_cells,): each cell's cell in the given mesh; if merged, its largest part's
    cut_faces: Ints  # the inner faces that stand for a border
    cut_gaps: Floats  # the mean distance from each of those to its border, along its normal
    used_elsewhere: frozenset[str] = frozenset()  # parameters that a mesh or an output names
    requests: Requests = Requests()
    conditions: Mapping[str, Condition] = field(default_factory=dict)  # as they were given
    smooth: frozenset[str] = frozenset()  # the subjects of data that are known to have no jump

    @cached_property
    def uncut(self) -> Ints:
        """The cells that still hold a jump."""
        return cells_with_jumps(self.mesh, self._unsearched(zone_data(self.zones)))

    def warnings(self) -> list[str]:
        """Return every warning that is known before the solve."""
        sides = self.sides.sides
        data = *zone_data(self.zones), *side_data(self.zones, self.fluid, sides, self.conditions)
        jumps = list(first_jumps(self.mesh, self._unsearched(data)))
        return [
            *self._unused_parameters(),
            *(jump.warning() for jump in jumps),
            *corner_warnings(self.zones, sides, jumps),
            *self._free_pressure(),
        ]

    def _unsearched(self, data: Iterable[Datum]) -> list[Datum]:
        return [datum for datum in data if datum.subject not in self.smooth]

    def _free_pressure(self) -> list[str]:
        """Return a warning if a law names the pressure where nothing sets the pressure's level."""
        feeling = [number for number, zone in enumerate(self.zones) if "p" in zone.fluid.law.inputs]
        if not feeling or self.settings.mean_pressure is not None:
            return []
        parts, behind = self.mesh.parts, self.mesh.face_cells[:, 0]
        outside = int(parts.max()) + 1  # stands for the surroundings, whose pressure is known
        links = [np.zeros((0, 2), dtype=np.int64)]
        for side in self.sides.sides:
            own = parts[behind[side.faces]]
            if side.partners is not None:
                links.append(np.column_stack([own, parts[behind[side.partners]]]))
            elif side.kind == "flow_rate":
                links.append(np.column_stack([own[:-1], own[1:]]))
            elif side.kind in ("pressure", "traction"):
                links.append(np.column_stack([own, np.full(len(own), outside)]))
        levels = components(outside + 1, np.concatenate(links))
        free = self.zones.of_cell[levels[parts] != levels[outside]]
        return [
            f"{self.zones[number].key}: the law depends on p, but no side sets the pressure's "
            "level, so the law saw a pressure of mean zero; set the level with "
            "[solver] mean_pressure, or give a side a pressure or a traction"
            for number in free[np.isin(free, feeling)][:1].tolist()
        ]

    def _unused_parameters(self) -> list[str]:
        """Return a warning for each parameter that has a value but that nothing names."""
        names = (
            self.sides.names
            | self.requests.names
            | self.used_elsewhere
            | (self.exact.names if self.exact else set())
        )
        names = names.union(*(where.indicator.names for where in self.zones.wheres.values()))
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
