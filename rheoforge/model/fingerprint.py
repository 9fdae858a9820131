"""A description of a model in plain values, by which MPI ranks compare their problems.

It also shows whether a solved model is still the same when its derivatives are asked for.
A formula is described by its text. A Python function has none, so it is described by its values at
a point in each cell or on each face.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.formula.quantity import Quantity
from rheoforge.model.model import Model
from rheoforge.model.zones import Zone, Zones
from rheoforge.runtime.flow.boundary.side import Side
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.native.cache import digest

if TYPE_CHECKING:
    from rheoforge.model.binding import ByCell
    from rheoforge.model.scalars import Scalars

# Samples lie this far from a centre towards a corner, where no symmetry hides a difference.
_OFFSETS = (0.31, 0.83)
_SLIP_SPEEDS = 10.0 ** np.arange(-12, 7, 3)


def fingerprint(model: Model) -> dict[str, object]:
    """Return all that decides a model's flow, in parts that are named as in a case file."""
    mesh, zones = model.mesh, model.zones
    topology = mesh.face_start, mesh.face_points, mesh.face_cells
    parts: dict[str, object] = {
        "the mesh": [mesh.points, mesh.axisymmetric, _hashed(*topology)],
        "the mesh's curves": [mesh.order, _hashed(mesh.cell_curves), mesh.cell_bends],
        "the mesh's fields": [
            [name, values]
            for fields in (mesh.cell_fields, mesh.point_fields)
            for name, values in sorted(fields.items())
        ],
        "the regions": [_hashed(zones.of_cell), [zone.key for zone in zones]],
        "the solver's settings": model.settings,
        "the probes": model.probes,
        "the exact solution": repr(model.exact),
    }
    for number, zone in enumerate(zones):
        parts |= _zone_parts(zones, zone, np.flatnonzero(zones.of_cell == number))
    for side in model.sides.sides:
        data = [_sample(partial(_side_values, mesh, side, offset)) for offset in _OFFSETS]
        parts[side.key] = [
            side.kind,
            side.faces,
            side.partners,
            np.array([side.inflow, side.resistance]),
            data,
        ]
    # The order of the sides decides that of the unknowns, and of the totals that ranks add up.
    parts["the order of the sides"] = [side.key for side in model.sides.sides]
    parts["the named sides"] = [list(pair) for pair in model.sides.named.items()]
    if density := model.density:
        cells = np.arange(mesh.n_cells)
        points, first = _cell_points(mesh, cells), density.first_velocity(zones)
        parts["fluid.density"] = _sample(lambda: density.at(zones, points, cells))
        parts["fluid.initial_velocity"] = first and _sample(partial(first, points, cells))
    parts["time"] = repr(model.time)
    return parts | _scalar_parts(model.scalars) if model.scalars else parts


def _scalar_parts(scalars: Scalars) -> dict[str, object]:
    """Describe the heat, the laws' states, and the sides' values of both."""
    mesh = scalars.whole.mesh

    def described(values: ByCell, cells: Ints, faces: Ints | None = None) -> object:
        texts = [[repr(own.stored()) for own in each.quantities] for each in values.parts.values()]
        points = (
            _cell_points(values.mesh, cells)
            if faces is None
            else _face_points(values.mesh, faces, _OFFSETS[0])
        )
        return [texts, faces, _sample(lambda: values.at_reference(points, cells))]

    parts: dict[str, object] = {
        "the states": [fluid.law.identity() for fluid in scalars.given_fluids.values()]
    }
    if heat := scalars.heat:
        parts["heat.regions"] = [mesh.points, _hashed(mesh.face_cells, scalars.heat_labels)]
        parts["heat.viscous_heating"] = heat.viscous_heating
        for name in ("conductivity", "capacity", "source", "initial"):
            parts[f"heat.{name}"] = described(scalars.heat_values(name), np.arange(mesh.n_cells))
    for given, faces in scalars.on_faces:
        values = scalars.side_values(given)
        parts[given.key] = described(values, values.mesh.face_cells[faces, 0], faces)
    return parts


def _zone_parts(zones: Zones, zone: Zone, cells: Ints) -> dict[str, object]:
    """Describe the law, the parameters and the force of a zone that fills `cells`."""
    mesh, law, parameters = zones.mesh, zone.fluid.law, zone.fluid.parameters

    def sampled(at: Callable[..., Floats]) -> object:
        points = _cell_points(mesh, cells)
        return _sample(lambda: at(points, parameters, zones.field_values(points, cells)))

    def described(quantity: Quantity) -> object:
        stored = quantity.stored()
        if stored is None:
            return sampled(quantity.at)
        return np.array(stored) if isinstance(stored, float) else stored

    parts: dict[str, object] = {
        f"{zone.key}.law": [law.form, law.formula, law.table, dict(law.face_inputs)]
    }
    for name, quantity in parameters.items():
        parts[f"{zone.key}.parameters.{name}"] = described(quantity)
    if force := zone.force:
        parts[f"{zone.key}.force"] = [*map(described, force.components)] or sampled(force.at)
    return parts


def _side_values(mesh: Mesh, side: Side, offset: float) -> object:
    """Return a condition's data at a point on each face. A drag is taken at several speeds."""
    if side.data is None or not len(faces := side.faces):
        return None
    points = _face_points(mesh, faces, offset)
    places = points, mesh.face_cells[faces, 0], mesh.face_normals[faces]
    values = side.data(*places)
    if callable(values):
        moving = side.wall_velocity and side.wall_velocity(*places)
        return [moving, *(values(np.full(len(faces), speed))[0] for speed in _SLIP_SPEEDS)]
    return values


def _cell_points(mesh: Mesh, cells: Ints) -> Floats:
    """Return a point (n, dim) in each cell, away from its centre."""
    corners = _face_points(mesh, mesh.cell_faces[mesh.cell_start[cells]], _OFFSETS[1])
    return np.asarray(mesh.cell_centres[cells] + _OFFSETS[0] * (corners - mesh.cell_centres[cells]))


def _face_points(mesh: Mesh, faces: Ints, offset: float) -> Floats:
    """Return a point (n, dim) on each face, `offset` of the way from its centre to a corner."""
    centres, corners = mesh.face_centres[faces], mesh.face_points[mesh.face_start[faces]]
    return np.asarray(centres + offset * (mesh.points[corners] - centres))


def _sample(evaluate: Callable[[], object]) -> object:
    """Return the values, or None if they are faulty. The solve reports a fault that it meets."""
    try:
        with np.errstate(all="ignore"):
            return evaluate()
    except Exception:  # a function need have no value where the solve never calls it
        return None


def _hashed(*arrays: Ints) -> str:
    return digest(array.tobytes() for array in arrays)
