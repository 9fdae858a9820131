"""What inertia adds to the summary: the Reynolds number, and the balance of momentum.

    Re = rho U D / eta

rho and U are the means of the density and of the speed over the volume. D is the hydraulic
diameter: four times the volume over the area of the walls. eta is the mean viscosity, weighted by
the square of the shear rate. In a pipe of Newtonian fluid this is the usual number.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.boundary.side import OPEN_ENDS
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.floor import typical_pressure
from rheoforge.runtime.flow.terms import Iterate
from rheoforge.runtime.mesh.mesh import boundary_faces

_NOTABLE = 5e-3  # of the flow's own stress, in the mean over the open ends
_THROUGH = 0.05  # a given velocity that crosses its face by this share of itself is no wall's


def reynolds_number(equations: Equations, iterate: Iterate) -> float:
    """Return the Reynolds number of an iterate, at the share of the density that it bears."""
    inertia, data = equations.inertia, equations.data
    assert inertia
    table, own = inertia.cells.operators.in_cells, inertia.cells.own_velocity(iterate.state)
    speeds = np.linalg.norm(table.expand(own.swapaxes(0, 1).reshape(own.shape[1], -1)), axis=0)
    sums = np.array([table.totals(values).sum() for values in (inertia.density, speeds)])
    density, speed = equations.nodes.partition.sum(sums) / data.volume
    if iterate.dissipation > 0 and iterate.rate > equations.floors.rate:
        viscosity = iterate.dissipation / (data.volume * iterate.rate**2)
    else:
        rates = np.array([equations.floors.rate])
        viscosity = equations.laws.viscosity(rates, typical_pressure(equations))[0]
    return float(inertia.share * density * speed * _hydraulic_diameter(equations) / viscosity)


def momentum_totals(equations: Equations, iterate: Iterate) -> dict[str, Floats]:
    """Return the vectors "inertia", "momentum_flux" and "backflow", summed over the domain."""
    inertia, nodes, mesh = equations.inertia, equations.nodes, equations.data.mesh
    assert inertia and iterate.inertial_totals is not None
    spec, faces = nodes.space.spec, nodes.space.mesh.cell_faces
    slots = np.flatnonzero(mesh.face_cells[faces, 1] < 0)
    rule = equations.data.polynomials.face_points(faces[slots], spec.degree + 2)
    modes = equations.unknowns.faces(iterate.state)[nodes.of_slot[slots]]
    velocity = rule.evaluate(modes.reshape(-1, spec.dimension, spec.face_modes))
    masses = inertia.share * inertia.means[nodes.slot_cells[slots]][rule.rows] * rule.weights
    flux = np.einsum("q,qj,qj,qc->c", masses, velocity, rule.normals, velocity)
    whole, backflow, flux = nodes.partition.sum(np.vstack([iterate.inertial_totals, flux]))
    return {"inertia": whole, "momentum_flux": flux, "backflow": backflow}


def backflow_warnings(equations: Equations, iterate: Iterate, force: Floats) -> list[str]:
    """Warn if the `force` against backflow notably changes the stress on the open ends."""
    data, inertia = equations.data, equations.inertia
    assert inertia
    area = data.polynomials.areas[data.faces("traction", *OPEN_ENDS)].sum()
    dynamic = inertia.share * inertia.greatest * equations.unknowns.norm(iterate.state) ** 2
    stress = dynamic + equations.mean_stress(iterate)
    if not np.linalg.norm(force[: 1 if data.mesh.axisymmetric else 3]) > _NOTABLE * stress * area:
        return []
    return [
        "fluid enters through an open end where the flow is not developed, so it is held back by "
        "up to its dynamic pressure, and the stated pressure or traction does not hold there; move "
        "that end further away, or use smaller cells beside it"
    ]


def _hydraulic_diameter(equations: Equations) -> float:
    """Return it from the walls that hold the fluid back, or from the whole boundary if none do."""
    data, areas = equations.data, equations.data.polynomials.areas
    means, normals = data.fixed_values[:, :, 0], data.mesh.face_normals[data.fixed_faces]
    across, speeds = abs(np.einsum("fc,fc->f", means, normals)), np.linalg.norm(means, axis=1)
    is_wall = across <= _THROUGH * speeds + 1e-12 * speeds.max(initial=0)
    area = areas[data.fixed_faces[is_wall]].sum() + areas[equations.friction.dragging].sum()
    return float(4 * data.volume / (area or areas[boundary_faces(data.mesh)].sum()))
