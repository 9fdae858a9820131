"""The least, mean and greatest shear stress and shear rate on each wall, over its faces' means."""

from __future__ import annotations

from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.runtime.flow.totals import wall_shear
from rheoforge.runtime.mesh.indices import mask

_TRUSTED = 2.0  # the factor by which the stress may correct a cell's own shear rate


def wall_summaries(results: Results) -> dict[str, dict[str, Any]]:
    """Return `wall_stress` and `wall_shear_rate` for each side that holds faces of a wall."""
    basis, mesh, walls = results.basis, results.mesh, results.walls
    if not len(walls):
        return {}
    outer, traction = wall_shear(basis, results.coefficients)
    stress = np.linalg.norm(traction[np.searchsorted(outer, walls)], axis=1)
    values = {"wall_stress": stress, "wall_shear_rate": wall_rates(wall_sample(results), stress)}
    found = {}
    for name, faces in results.sides.items():
        if (own := mask(mesh.n_faces, faces)[walls]).any():
            areas, centres = basis.areas[walls[own]], mesh.face_centres[walls[own]]
            found[name] = {
                key: _extremes(all_[own], areas, centres) for key, all_ in values.items()
            }
    return found


def _extremes(values: Floats, areas: Floats, centres: Floats) -> dict[str, Any]:
    ranks = (values / (values.max() or 1.0)).round(8)  # so that rounding does not pick the place
    return {
        "min": float(values.min()),
        "mean": float(values @ areas / areas.sum()),
        "max": float(values.max()),
        "min_at": centres[ranks.argmin()].tolist(),
        "max_at": centres[ranks.argmax()].tolist(),
    }


def wall_sample(results: Results) -> Sample:
    """Return the fields at the centre of each face of the walls."""
    mesh, walls = results.mesh, results.walls
    cells, centres = mesh.face_cells[walls, 0], mesh.face_centres[walls]
    return Sample(results, cells, centres, centres + 1e-6 * (mesh.cell_centres[cells] - centres))


def wall_rates(at: Sample, stress: Floats) -> Floats:
    """Return the shear rate on each face of the walls, given their sample and its `stress`.

    That stress is in equilibrium, and so is far more accurate than a cell's strain rate at its own
    edge. The rate therefore takes one step along the flow curve towards it.
    """
    rates, factors = at.shear_rate, np.ones(len(stress))
    try:
        for zone, own in at.by_zone():
            if not zone.fluid.law.is_tensor:
                seen = np.hypot(rates[own], at.results.floor)
                viscosity, slope = zone.fluid.law.kernel().evaluate(seen, at.inputs(zone, own))
                factors[own] = (stress[own] / (viscosity * rates[own])) ** (1 / (1 + slope))
    except InputError:  # a parameter has no value on the wall itself
        return rates
    return np.asarray(rates * np.where(abs(np.log(factors)) < np.log(_TRUSTED), factors, 1.0))
