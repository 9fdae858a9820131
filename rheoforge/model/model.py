"""A problem's arguments after they have been checked against each other and against the mesh."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import excerpt
from rheoforge.law import Fluid
from rheoforge.model.conditions import Condition
from rheoforge.model.corners import corner_warnings
from rheoforge.model.data import Datum, side_data, zone_data
from rheoforge.model.exact import Exact
from rheoforge.model.jumps import cells_with_jumps, first_jumps, moving_jumps
from rheoforge.model.requests import Requests, Solids
from rheoforge.model.settings import Settings
from rheoforge.model.sides import Sides
from rheoforge.model.zones import Region, Zones
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.model.density import Density
    from rheoforge.model.heat_regions import HeatBorders
    from rheoforge.model.scalars import Scalars
    from rheoforge.model.time import Time
    from rheoforge.runtime.coupled.data import Coupling
    from rheoforge.runtime.transport.data import FluidPart

_NO_INTERVALS = "the outputs have no intervals: only a steady run carries an uncertainty through"


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that defines one flow, on the mesh as it is solved: cut along every border.

    With heat, states or time, the fluids hold T, each state and t as parameters. With solids,
    `mesh` is the fluid's own part of `whole_mesh`, in any cell of which a probe may lie.
    """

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
    time: Time | None = None
    given: tuple[Fluid, Mapping[str, Region]] | None = None  # the user's own, if those differ
    scalars: Scalars | None = None
    heat_borders: HeatBorders | None = None
    whole: Model | None = None  # with solids: the model of the whole mesh, as if all were fluid
    fluid_part: FluidPart | None = None
    whole_sides: Mapping[str, Ints] | None = None
    cut_walls: Ints | None = None  # the boundary faces that stand for the border of a solid
    density: Density | None = None  # None for a creeping flow
    # In a later round of `accuracy`: its mesh before any cut, and each cell's in the user's mesh.
    refined: tuple[Mesh, Ints] | None = None

    @property
    def given_fluid(self) -> Fluid:
        """The user's own fluid: its law has its states, and T and t have no value."""
        return self.given[0] if self.given else self.fluid

    @property
    def given_regions(self) -> Mapping[str, Region]:
        """The user's own regions, less any that lies wholly in a solid."""
        return {name: self.given[1][name] for name in self.regions} if self.given else self.regions

    @property
    def whole_mesh(self) -> Mesh:
        """The mesh of the temperature, which has the solids too."""
        return (self.whole or self).mesh

    @property
    def thermal_sides(self) -> Mapping[str, Ints]:
        """The faces in `whole_mesh` of each named side, and of each between fluid and solid.

        Those last are inner faces there, whose normals may point into the fluid.
        """
        return self.sides.named if self.whole_sides is None else self.whole_sides

    @property
    def solids(self) -> Solids | None:
        """The whole mesh with its sides and the fluid's part, as results take them; or None."""
        return (
            Solids(self.whole_mesh, self.fluid_part, self.thermal_sides)
            if self.fluid_part
            else None
        )

    @property
    def is_coupled(self) -> bool:
        """Whether the problem has heat, or a law with a state or a conformation."""
        return self.scalars is not None

    def coupling(self) -> Coupling | None:
        """Return the scalars and what names them, or None. A formula is compiled when bound."""
        if not self.scalars:
            return None
        coupling = self.scalars.coupling(self.sides)
        if self.scalars.modes:
            from rheoforge.model.elasticity import elasticity

            coupling = replace(coupling, elasticity=elasticity(self.scalars, self.sides))
        if not self.exact:
            return coupling
        from rheoforge.model.manufactured import manufactured

        given = self.scalars, self.sides, self.conditions, self.settings
        return manufactured(coupling, *given, self.time is None)

    def at(self, t: float) -> Model:
        """Return the model of a run in time at the time `t`, on the same mesh and faces."""
        changed = cache(lambda fluid: fluid.replace(t=t))
        fluid, zones = changed(self.fluid), self.zones.with_fluids(changed)
        regions = {
            name: replace(own, fluid=changed(own.fluid)) if own.fluid else own
            for name, own in self.regions.items()
        }
        sides = self.sides.at_time(zones, fluid)
        scalars = self.scalars and self.scalars.with_fluids(zones, changed)
        return replace(
            self, fluid=fluid, regions=regions, zones=zones, sides=sides, scalars=scalars
        )

    @cached_property
    def names_time(self) -> bool:
        """Whether anything in a run in time names t, so that `at` changes it."""
        names = self.used_names()
        fluids = [(self.fluid, None), *((zone.fluid, zone.force) for zone in self.zones)]
        return self.time is not None and any(
            "t" not in fluid.unused(names | (force.names if force else set()))
            for fluid, force in fluids
        )

    @cached_property
    def uncut(self) -> Ints:
        """The cells that still hold a jump."""
        return cells_with_jumps(self.mesh, self._unsearched(zone_data(self.zones)))

    def warnings(self) -> list[str]:
        """Return every warning that is known before the solve."""
        sides = self.sides.sides
        data = *zone_data(self.zones), *side_data(self.zones, self.fluid, sides, self.conditions)
        jumps = list(first_jumps(self.mesh, self._unsearched(data)))
        whole = self.whole or self
        of_heat = (
            list(self.heat_borders.data(whole.zones, whole.sides)) if self.heat_borders else []
        )
        return [
            *self._unused_parameters(),
            *(jump.warning() for jump in jumps),
            *(jump.warning() for jump in first_jumps(whole.mesh, self._unsearched(of_heat))),
            *(moving_jumps([*data, *of_heat]) if self.time else ()),
            *corner_warnings(self.zones, sides, jumps),
            *self._free_pressure(),
            *([_NO_INTERVALS] if self.time and self.uncertain_fluids() else ()),
        ]

    def uncertain_fluids(self) -> dict[tuple[str, ...], Fluid]:
        """Return the given fluids whose uncertainty is to reach the outputs, by their keys."""
        regions = {("fluid", "regions", k): own.fluid for k, own in self.given_regions.items()}
        return {
            path: own
            for path, own in ({("fluid",): self.given_fluid} | regions).items()
            if self.requests.intervals and isinstance(own, Fluid) and own.uncertainty
        }

    def _unsearched(self, data: Iterable[Datum]) -> list[Datum]:
        return [datum for datum in data if datum.subject not in self.smooth]

    def _free_pressure(self) -> list[str]:
        """Return a warning if a law or a wall names the pressure where nothing sets its level."""
        feeling = [number for number, zone in enumerate(self.zones) if "p" in zone.fluid.law.inputs]
        pressed = [side for side in self.sides.sides if side.is_pressed]
        if not (feeling or pressed) or self.settings.mean_pressure is not None:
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
            elif side.kind in ("pressure", "traction", "resistance"):
                links.append(np.column_stack([own, np.full(len(own), outside)]))
        levels = components(outside + 1, np.concatenate(links))
        is_free = levels[parts] != levels[outside]
        free = self.zones.of_cell[is_free]
        subjects = [(self.zones[n].key, "law") for n in free[np.isin(free, feeling)][:1].tolist()]
        subjects += [(f"{s.key}.slip", "wall") for s in pressed if is_free[behind[s.faces]].any()]
        return [
            f"{key}: the {subject} depends on p, but no side sets the pressure's "
            f"level, so the {subject} saw a pressure of mean zero; set the level with "
            "[solver] mean_pressure, or give a side a pressure or a traction"
            for key, subject in subjects[:1]
        ]

    def used_names(self) -> set[str]:
        """Return the names that the problem uses directly, apart from its laws and forces."""
        whole = self.whole or self
        wheres = whole.zones.wheres | (self.heat_borders.wheres if self.heat_borders else {})
        return self.sides.names.union(
            whole.sides.names,
            self.exact.names if self.exact else (),
            self.density.names if self.density else (),
            self.scalars.used if self.scalars else (),
            *(where.indicator.names for where in wheres.values()),
        )

    def _unused_parameters(self) -> list[str]:
        """Return a warning for each parameter that has a value but that nothing names."""
        names = self.used_names().union(self.requests.names, self.used_elsewhere)
        names = names.union(self.scalars.names if self.scalars else (), ["t"] if self.time else ())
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
