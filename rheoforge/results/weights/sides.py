"""The weights of the flow's totals over a side or an inner plane, and of its profiles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.model.model import Model
from rheoforge.results.integrals import Term
from rheoforge.results.planes import orientations
from rheoforge.results.profiles import Bins
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.results.sides import along_axis
from rheoforge.results.walls import wall_rates, wall_sample
from rheoforge.results.weights.pointwise import Slopes, weight_of_terms
from rheoforge.results.weights.weight import Weight
from rheoforge.runtime.adjoint.arrays import Arrays
from rheoforge.runtime.flow.boundary.normals import normal_rows
from rheoforge.runtime.flow.totals import wall_shear
from rheoforge.runtime.mesh.mesh import boundary_faces

_TURNING = ((1, 2), (2, 0), (0, 1))  # the axes of the arm and of the force, in each torque


def total_weight(model: Model, results: Results, faces: Ints, key: str, part: int = 2) -> Weight:
    """Return the weight of a total over some faces, or of the component `part` of a vector."""
    basis, mesh = results.basis, results.mesh
    areas, fluxes = basis.areas[faces], basis.fluxes(faces)
    if not len(faces):
        return Weight(model, {})
    if key == "flow_rate":
        signs = orientations(mesh, faces)[:, None, None]
        return Weight(model, _on_faces(results, faces, signs * fluxes))
    if key == "mean_pressure":
        return weight_of_terms(model, partial(_mean_pressure, results, faces))
    if key == "pressure" and not areas.any():
        cells, points, lengths = along_axis(mesh, faces)
        at = Sample(results, cells, points)
        term = Term(lengths / lengths.sum(), at, lambda at: at.pressure - at.stress[:, 1, 1])
        return Slopes(term).weight(model, term.shares)
    moments = np.zeros(fluxes.shape)
    if key == "pressure":
        squares = np.einsum("fcm,fcm->f", fluxes, fluxes)
        moments = fluxes * (areas / areas.sum() / np.where(squares > 0, squares, 1))[:, None, None]
    elif key == "force" and not (mesh.axisymmetric and part):
        moments[:, part, 0] = 1
    elif key == "torque" and not mesh.axisymmetric:
        rule, (i, j) = basis.face_points(faces, results.degree // 2 + 2), _TURNING[part]
        arms = rule.project(rule.points)
        moments[:, j], moments[:, i] = arms[:, i], -arms[:, j]
    return Weight(model, _on_walls(results, faces, moments))


def _mean_pressure(results: Results, faces: Ints) -> Iterator[Term]:
    """Yield its term for each side of the faces. On the axis, lengths stand for areas."""
    mesh, areas = results.mesh, results.basis.areas[faces]
    rule = results.basis.face_points(faces, results.degree // 2 + 2)
    weights = np.where((rule.measures == 0)[rule.rows], 1.0, rule.weights)
    sizes = areas if areas.any() else mesh.face_measures[faces]
    shares = weights * (sizes / sizes.sum() / rule.sum(weights))[rule.rows]
    behind = [own for own in mesh.face_cells[faces[rule.rows]].T if own.min() >= 0]
    for cells in behind:
        yield Term(
            shares / len(behind), Sample(results, cells, rule.points), lambda at: at.pressure
        )


def wall_weight(model: Model, results: Results, walls: Ints, key: str, statistic: str) -> Weight:
    """Return the weight of the "min", "mean" or "max" of some walls' stress or shear rate."""
    basis, results = results.basis, replace(results, walls=walls)
    outer, traction = wall_shear(basis, results.coefficients)
    traction = traction[np.searchsorted(outer, walls)]
    stress, areas = np.linalg.norm(traction, axis=1), basis.areas[walls]

    def function(at: Sample) -> Floats:
        own = at.read("wall_stress", lambda: stress)
        return own if key == "wall_stress" else wall_rates(at, own)

    slopes = Slopes(Term(areas / areas.sum(), wall_sample(results), function))
    shares = slopes.term.shares if statistic == "mean" else holder(slopes.values, statistic)
    weight = slopes.weight(model, shares)
    sizes = shares * slopes.by("wall_stress")[:, 0] / np.where(stress > 0, stress, 1) / areas
    # On a flat face the shear is tangential already; on a curved one, the normal forces go out.
    moments = np.zeros((*traction.shape, basis.spec.face_modes))
    moments[:, :, 0] = traction * sizes[:, None]
    curved = np.flatnonzero(basis.is_curved[walls])
    rows = normal_rows(basis, walls[curved])
    moments[curved] -= np.einsum("facm,fab,fb->fcm", rows, rows[..., 0], moments[curved, :, 0])
    weight.arrays |= _on_walls(results, walls, moments)
    return weight


def holder(values: Floats, end: str) -> Floats:
    """Return 1 at the place that holds the "min" or the "max" of some values, and 0 elsewhere."""
    place = values.argmin() if end == "min" else values.argmax()
    return np.where(np.arange(len(values)) == place, 1.0, 0.0)


def profile_weight(model: Model, results: Results, bins: Bins, key: str, part: int = 0) -> Weight:
    """Return the weight of a profile's mean, of its spread, or of the flow in the bin `part`."""
    count = len(bins.edges) - 1
    shares = np.full(count, 1 / count)
    if key == "flow_per_width":
        shares = 1.0 * (np.arange(count) == part)
    elif key == "spread":
        flows = bins.flows_per_width()
        span, mean = holder(flows, "max") - holder(flows, "min"), flows.mean()
        shares = (span - shares * (span @ flows) / mean) / abs(mean)
    return Weight(model, _on_faces(results, bins.rule.items, bins.moments(shares)))


def _on_faces(results: Results, faces: Ints, moments: Floats) -> Arrays:
    weights = np.zeros(results.coefficients.face_velocity.shape)
    weights[faces] = moments
    return {"face_velocity": weights}


def _on_walls(results: Results, faces: Ints, moments: Floats) -> Arrays:
    weights = np.zeros(results.coefficients.wall_forces.shape)
    weights[np.searchsorted(boundary_faces(results.mesh), faces)] = moments
    return {"wall_forces": weights}
