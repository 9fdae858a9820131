"""Refuses the data of a temperature or a state that pose no problem, before anything is solved."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rheoforge.arrays import Bools, Floats
from rheoforge.errors import InputError
from rheoforge.formula.quantity import Quantity, point_text
from rheoforge.model.binding import ByCell, reached
from rheoforge.model.heat import values_by_region
from rheoforge.model.scalars import Scalars
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.geometry import place
from rheoforge.runtime.transport.data import FLOW_VARIABLES

_Sample = tuple[Quantity, Floats, Floats]  # a quantity, and its values (n,) at points (n, dim)


def check_scalars(scalars: Scalars) -> None:
    """Refuse a coefficient of the wrong sign, and a temperature that nothing determines."""
    for name in scalars.states:
        for sample in _in_cells(scalars.state_values(name, "diffusivity")):
            _refuse(sample, sample[2] < 0, "it cannot be negative")
    if not scalars.heat:
        return
    needs_conduction = "a solid" if scalars.part else ""
    for given, faces in scalars.on_faces:
        if given.kind in ("heat_flux", "heat_transfer") and given.values[0].value != 0:
            needs_conduction = given.key
        if given.kind == "heat_transfer":
            mesh = scalars.whole.mesh
            points, cells = mesh.face_centres[faces], mesh.face_cells[faces, 0]
            values = scalars.side_values(given).at_reference(points, cells)[0]
            _refuse((given.values[0], points, values), values < 0, "it cannot be negative")
    if scalars.heat.capacity.value == 0:
        needs_conduction = "a capacity of zero"
    for name in ("conductivity", "capacity"):
        for sample in _in_cells(scalars.heat_values(name)):
            _refuse(sample, sample[2] < 0, "it cannot be negative")
            if name == "conductivity" and needs_conduction:
                _refuse(sample, sample[2] == 0, f"{needs_conduction} needs it to be above zero")
    if scalars.is_steady:
        _require_level(scalars)
    elif not scalars.exact:
        initial = values_by_region(scalars.heat, "initial")
        if any(
            initial[label] is None for label in np.flatnonzero(np.bincount(scalars.heat_labels))
        ):
            raise InputError("heat: a run in time needs the temperature at its start; give initial")


def _in_cells(values: ByCell) -> Iterator[_Sample]:
    """Yield each formula at its cells' centres, unless it names the flow."""
    for label, formulas in values.parts.items():
        if not {*formulas.names} & {*FLOW_VARIABLES}:
            cells = np.flatnonzero(values.labels == label)
            points = values.mesh.cell_centres[cells]
            yield (
                formulas.quantities[0],
                points,
                formulas.at_reference(values.mesh, points, cells)[0],
            )


def _refuse(sample: _Sample, is_wrong: Bools, rule: str) -> None:
    quantity, points, values = sample
    if is_wrong.any():
        first = int(is_wrong.argmax())
        where = f" at {point_text(points[first])}" if np.ptp(values) else ""
        raise InputError(f"{quantity.key}: it is {values[first]:g}{where}, but {rule}")


def _require_level(scalars: Scalars) -> None:
    """Refuse a part of the mesh in which any constant could be added to a steady temperature."""
    mesh = scalars.whole.mesh
    behind = mesh.parts[mesh.face_cells[:, 0]]
    bodies = components(int(mesh.parts.max()) + 1, behind[scalars.periodic])
    is_set = np.zeros(len(bodies), dtype=bool)
    for given, faces in scalars.on_faces:
        exchanges = given.kind == "heat_transfer" and not _is_zero(scalars, given.values[0])
        if exchanges or given.kind == "temperature" or scalars.side_values(given).names:
            is_set[bodies[behind[faces]]] = True
    source = scalars.heat_values("source")
    for label, formulas in source.parts.items():
        if "T" in formulas.names:
            is_set[bodies[mesh.parts[source.labels == label]]] = True
    if len(free := np.flatnonzero(~is_set[bodies[mesh.parts]])):
        part = f" around {place(mesh.cell_centres[free[0]])}" * bool(is_set.any())
        raise InputError(
            f"heat: nothing sets the level of the temperature{part}, so it has no one steady "
            "value; give a side a temperature or a heat_transfer"
        )


def _is_zero(scalars: Scalars, value: Quantity) -> bool:
    parameters = scalars.fluid.parameters
    return "T" not in reached(value.names, parameters) and value.uniform(parameters) == 0
