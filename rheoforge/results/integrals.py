"""Integrals of formulas of a solved flow, over cells or faces. About an axis they carry 2 pi y."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.formula.evaluation import Formula
from rheoforge.formula.quantity import coordinates
from rheoforge.model.requests import Integral
from rheoforge.results.fields import components, in_cells
from rheoforge.results.planes import orientations, outward_signs
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.results.zones import scalar_values
from rheoforge.runtime.hho.basis import FacePoints, Points

if TYPE_CHECKING:
    from rheoforge.runtime.transport.fields import ScalarField

_EXTRA_POINTS = 3  # k + 3 points in each direction integrate the square of the velocity exactly
_SHORT_NAMES: dict[str, Callable[[Sample], Floats]] = {
    "p": lambda at: at.pressure,
    "gdot": lambda at: at.shear_rate,
    "edot": lambda at: at.shear_rate / 2,
    "tau": lambda at: _shear_stress(at),
    "speed": lambda at: np.linalg.norm(at.velocity, axis=1),
}


def integrate(results: Results, integral: Integral) -> float:
    """Return an integral's value. On an inner face the fields are the mean of both cells'."""
    basis, mesh, faces = results.basis, results.mesh, integral.over.faces
    count = results.degree + _EXTRA_POINTS
    if integral.over.has_solid:
        return _through_solids(results, integral, count)
    if faces is None:
        rules = basis.cell_points(count, integral.over.cells)
        samples = ((rule, Sample(results, rule.items[rule.rows], rule.points)) for rule in rules)
        return float(sum(rule.weights @ _values(integral.of, at, {}) for rule, at in samples))
    rule = basis.face_points(faces, count)
    normals, velocity = np.zeros((2, len(rule.rows), 3))
    normals[:, : mesh.dimension] = rule.normals * orientations(mesh, faces)[rule.rows, None]
    # A face's own velocity conserves mass exactly, and is exactly that of a wall.
    velocity[:, : mesh.dimension] = rule.evaluate(results.coefficients.face_velocity[faces])
    own = components("velocity", velocity) | {"speed": np.linalg.norm(velocity, axis=1)}
    own |= {f"normal_{axis}": values for axis, values in zip("xyz", normals.T, strict=True)}
    own["normal_velocity"] = np.einsum("nc,nc->n", velocity, normals)
    own |= {name: _on_faces(field, rule, faces) for name, field in results.states.items()}
    if results.temperature:
        in_whole = results.solids.fluid.faces[faces] if results.solids else faces
        own["T"] = own["temperature"] = _on_faces(results.temperature, rule, in_whole)
    first, second = mesh.face_cells[faces[rule.rows]].T
    behind = [first] if (second < 0).all() else [first, np.where(second < 0, first, second)]
    values = [_values(integral.of, _beside(results, cells, rule.points), own) for cells in behind]
    return float(rule.weights @ np.mean(values, axis=0))


def _through_solids(results: Results, integral: Integral, count: int) -> float:
    """Return the integral of a formula of T and the position, over part of the whole mesh."""
    field, faces = results.temperature, integral.over.faces
    assert field and results.solids

    def total(rule: Points, temperature: Floats, known: dict[str, Floats]) -> float:
        values = {"T": temperature, "temperature": temperature, **known}
        values |= {} if results.time is None else {"t": np.array(results.time)}
        found = integral.of.evaluate(values | coordinates(rule.points))
        return float(rule.weights @ np.broadcast_to(found, len(rule.weights)))

    if faces is None:
        return sum(
            total(rule, scalar_values(field, rule.items[rule.rows], rule.points), {})
            for rule in field.basis.cell_points(count, integral.over.cells)
        )
    rule, mesh = field.basis.face_points(faces, count), results.solids.mesh
    is_side = any(faces is own for own in results.solids.sides.values())
    signs = outward_signs(results.solids, faces) if is_side else orientations(mesh, faces)
    normals = np.pad(rule.normals * signs[rule.rows, None], [(0, 0), (0, 3 - mesh.dimension)])
    known = {f"normal_{axis}": values for axis, values in zip("xyz", normals.T, strict=True)}
    return total(rule, _on_faces(field, rule, faces), known)


def _on_faces(field: ScalarField, rule: FacePoints, faces: Ints) -> Floats:
    """Return a scalar's own values on `faces`, which are what the flow carries through them."""
    return rule.evaluate(field.faces[faces, None])[:, 0].clip(*field.bounds)


def _beside(results: Results, cells: Ints, points: Floats) -> Sample:
    """Sample on faces, with a parameter that jumps there taken on each cell's own side."""
    return Sample(
        results, cells, points, points + 1e-9 * (results.mesh.cell_centres[cells] - points)
    )


def _values(formula: Formula, at: Sample, known: dict[str, Floats]) -> Floats:
    """Evaluate a formula at a sample's points. A parameter's name outranks a field's."""
    zones, values = at.results.zones, coordinates(at.points)
    for name in formula.names - values.keys():
        is_parameter = any(name in zone.fluid.parameters for zone in zones)
        if not is_parameter or (name in known and all(name in zones.scalars_in(z) for z in zones)):
            values[name] = known[name] if name in known else _field(name, at)
            continue
        values[name] = found = np.full(len(at.cells), np.nan)
        for zone, own in at.by_zone():
            parameters, points = zone.fluid.parameters, at.points[own]
            if name in parameters and zones.scalars:
                found[own] = zones.parameters(zone, [name], points, at.cells[own])[name]
            elif name in parameters:
                fields = zones.field_values(points, at.cells[own])
                found[own] = parameters[name].at(points, parameters, fields)
    return np.broadcast_to(formula.evaluate(values), len(at.cells)).astype(float)


def _shear_stress(at: Sample) -> Floats:
    """Return the size of the stress. An elastic one's trace is a pressure, and does not count."""
    if not at.results.elasticity:
        return np.asarray(np.sqrt(np.einsum("nij,nij->n", *[at.stress] * 2) / 2))
    from rheoforge.results.elastic import shear_stress

    return shear_stress(at.stress)


def _field(name: str, at: Sample) -> Floats:
    """Return a scalar field, or one component of another. A plane flow's z parts are zero."""
    if name in _SHORT_NAMES:
        return _SHORT_NAMES[name](at)
    if name.startswith("vorticity"):
        curl = at.vorticity
        if curl.ndim == 1:
            return curl * (name in ("vorticity", "vorticity_z"))
        return np.asarray(
            np.linalg.norm(curl, axis=1) if name == "vorticity" else curl[:, "xyz".index(name[-1])]
        )
    whole = (
        name.rpartition("_")[0] if name.startswith(("velocity", "stress", "strain_rate")) else name
    )
    values = in_cells(at, [whole], required=True)[whole]
    return components(whole, values).get(name, np.zeros(len(at.cells)))
