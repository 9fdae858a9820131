"""Integrals of formulas of a solved flow, over cells or faces. About an axis they carry 2 pi y."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.formula.evaluation import Formula
from rheoforge.formula.quantity import coordinates
from rheoforge.model.requests import Integral
from rheoforge.results.fields import components, in_cells
from rheoforge.results.planes import orientations, outward_signs
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.runtime.hho.basis import FacePoints

if TYPE_CHECKING:
    from rheoforge.runtime.transport.fields import ScalarField

_EXTRA_POINTS = 3  # k + 3 points in each direction integrate the square of the velocity exactly
_OF_VELOCITY = ("speed", "normal_velocity", "velocity_x", "velocity_y", "velocity_z")
_SHORT_NAMES: dict[str, Callable[[Sample], Floats]] = {
    "T": lambda at: at.temperature,  # in the fluid, these two are parameters
    "t": lambda at: np.array(at.results.time),
    "p": lambda at: at.pressure,
    "gdot": lambda at: at.shear_rate,
    "edot": lambda at: at.shear_rate / 2,
    "tau": lambda at: _shear_stress(at),
    "speed": lambda at: np.linalg.norm(at.velocity, axis=1),
}


class Term(NamedTuple):
    """The sum of a `function` at a sample's points, each times its share.

    If the points are those of a rule on `faces`, the function may read the faces' own unknowns.
    """

    shares: Floats
    at: Sample
    function: Callable[[Sample], Floats]
    faces: FacePoints | None = None


def integrate(results: Results, integral: Integral) -> float:
    """Return an integral's value. On an inner face the fields are the mean of both cells'."""
    return float(sum(own.shares @ own.function(own.at) for own in terms_of(results, integral)))


def terms_of(results: Results, integral: Integral) -> Iterator[Term]:
    """Yield the terms of an integral: for a few cells at a time, or for each side of the faces."""
    solids, faces, count = results.solids, integral.over.faces, results.degree + _EXTRA_POINTS
    results = in_whole(results) if integral.over.has_solid else results
    basis, mesh = results.basis, results.mesh
    if faces is None:
        for own in basis.cell_points(count, integral.over.cells):
            at = Sample(results, own.items[own.rows], own.points)
            yield Term(own.weights, at, partial(values_of, integral.of))
        return
    rule = basis.face_points(faces, count)
    if solids and integral.over.has_solid and any(faces is own for own in solids.sides.values()):
        signs = outward_signs(solids, faces)
    else:
        signs = orientations(mesh, faces)
    normals = _in_space(rule.normals * signs[rule.rows, None])

    def function(at: Sample) -> Floats:
        return values_of(integral.of, at, _on_faces(integral.of.names, at, rule, normals))

    first, second = mesh.face_cells[faces[rule.rows]].T
    behind = [first] if (second < 0).all() else [first, np.where(second < 0, first, second)]
    for cells in behind:
        yield Term(rule.weights / len(behind), _beside(results, cells, rule.points), function, rule)


def in_whole(results: Results) -> Results:
    """Return the temperature alone, as the results of the mesh that has the solids too."""
    assert results.temperature
    return replace(results, basis=results.temperature.basis, solids=None, states={})


def _on_faces(
    names: frozenset[str], at: Sample, rule: FacePoints, normals: Floats
) -> dict[str, Floats]:
    """Return the normal, and those of the `names` that the faces' own unknowns give.

    A face's own velocity conserves mass exactly, and is exactly that of a wall. A scalar's own
    values are what the flow carries through the face.
    """
    results, faces = at.results, rule.items
    own = {f"normal_{axis}": values for axis, values in zip("xyz", normals.T, strict=True)}
    if not names.isdisjoint(_OF_VELOCITY):
        modes = results.coefficients.face_velocity
        velocity = _in_space(at.read("face_velocity", lambda: rule.evaluate(modes[faces])))
        own |= components("velocity", velocity) | {"speed": np.linalg.norm(velocity, axis=1)}
        own["normal_velocity"] = np.einsum("nc,nc->n", velocity, normals)

    def scalar(name: str) -> Floats:
        field, rows = scalar_on(results, name, faces, "faces")
        return rule.evaluate(field.faces[rows, None])[:, 0].clip(*field.bounds)

    for name in names.intersection(results.states):
        own[name] = at.read(f"faces:{name}", partial(scalar, name))
    if results.temperature and not names.isdisjoint(("T", "temperature")):
        own["T"] = own["temperature"] = at.read("faces:T", partial(scalar, "T"))
    return own


def scalar_on(results: Results, name: str, items: Ints, kind: str) -> tuple[ScalarField, Ints]:
    """Return the scalar of a name, and the numbers in its own mesh of some "cells" or "faces"."""
    if name == "T" and results.temperature:
        solids = results.solids
        return results.temperature, getattr(solids.fluid, kind)[items] if solids else items
    strains = results.elasticity.strains if results.elasticity else {}
    return {**strains, **results.states}[name], items


def _in_space(vectors: Floats) -> Floats:
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])


def _beside(results: Results, cells: Ints, points: Floats) -> Sample:
    """Sample on faces, with a parameter that jumps there taken on each cell's own side."""
    return Sample(
        results, cells, points, points + 1e-9 * (results.mesh.cell_centres[cells] - points)
    )


def values_of(formula: Formula, at: Sample, known: dict[str, Floats] | None = None) -> Floats:
    """Evaluate a formula at a sample's points. A parameter's name outranks a field's."""
    zones, values, known = at.results.zones, coordinates(at.points), known or {}
    in_fluid = at.results.mesh is zones.mesh  # and not `in_whole`, where no fluid's parameter holds
    for name in formula.names - values.keys():
        is_parameter = in_fluid and any(name in zone.fluid.parameters for zone in zones)
        if not is_parameter or (name in known and all(name in zones.scalars_in(z) for z in zones)):
            values[name] = known[name] if name in known else _field(name, at)
            continue
        values[name] = found = np.full(len(at.cells), np.nan)
        for zone, own in at.by_zone():
            parameters, points = zone.fluid.parameters, at.points[own]
            if name in parameters and (zones.scalars or zones.nudge):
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
