"""The estimated error e of an elastic stress, and what it adds to the defects of the flow.

Each transported entry has the local error of a scalar, and the stress's slope by that entry turns
it into a stress. The flow feels that as it does any stress that its polynomials miss:

    defect = int e : e / (2 viscosity)  +  int over open ends |e| |u . n|

The viscosity is the flow's own apparent one, and not the greater one of the law that was solved.
An open end's load follows the stress in the cells behind it, and so errs to first order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats, Ints, joined
from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.flow.defects import FlowDefects
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.flow.totals import face_flow_rates
from rheoforge.runtime.transport.defects import local_defects
from rheoforge.runtime.transport.dual import Sweep

_COUNTS = np.array([1.0 if i == j else 2.0 for i, j in MANDEL_AXES])  # of each entry in a tensor
# These weights were measured on flows with known answers.
_FELT = 3.0
_CARRIED = 5.0  # the whole error over the local one, since the flow carries errors along
_OF_OPENINGS = 0.25
_EXCHANGED = 0.25  # the least share of the cells' work, of either sign, that errors count against


@dataclass(frozen=True, eq=False)
class StressDefects:
    """The root mean squares (n_cells,) of the stress's local and whole errors, and of itself."""

    local: Floats
    errors: Floats
    sizes: Floats
    work: Floats  # each cell's integral of tau : D
    open_faces: Ints


def stress_defects(equations: CoupledEquations, point: CoupledPoint) -> StressDefects:
    """Return the defects of the elastic stress at a solved `point`, on the whole mesh."""
    assert point.elastic
    operators, stress = equations.structure.motion.operators, point.elastic.stress
    materials = equations.flow.laws.of_cell.astype(float)
    squares = (
        _COUNTS @ (stress.value - operators.in_cells.expand(operators.project(stress.value))) ** 2
    )
    for transport, terms in zip(equations.transports, point.terms, strict=True):
        if transport.is_tensor:  # a strain has no unit, so its natural range is 1
            local = local_defects(transport, terms, np.ones((len(transport.names), 1)), materials)
            for name, error in zip(transport.names, local.errors, strict=True):
                sweep = Sweep([(terms.state.raw[name], error[operators.point_cells])])
                squares += _COUNTS @ sweep.change(stress) ** 2
    work = point.response.heating.value + point.elastic.work.value
    # The solvent's part is what is left of the work, over the shear rate.
    rate = np.sqrt(np.square(point.response.strain_rate.value).sum(axis=0))
    sizes = np.maximum(_COUNTS @ stress.value**2, (work / np.where(rate > 0, rate, np.inf)) ** 2)
    rows, partition = operators.cell_means(np.array([squares, sizes, work])), equations.partition
    rows[2] *= operators.space.volumes
    whole = partition.assemble(partition.cells, rows.T, partition.whole.n_cells).T
    errors, sizes = np.sqrt(whole[:2])
    ends = equations.flow.data.of_kind("pressure", "flow_rate", "resistance")
    faces = joined([side.faces for side in ends])
    return StressDefects(errors, _CARRIED * errors, sizes, whole[2], faces)


def with_stress(defects: FlowDefects, own: StressDefects, flow: SolvedFlow) -> FlowDefects:
    """Return the defects of the law that was solved as those of the viscoelastic fluid."""
    solved = float(defects.work.sum())
    # A fluid that stores energy and gives it back may do no net work at all.
    true = max(abs(flow.dissipation), _EXCHANGED * float(abs(own.work).sum()))
    thinning = true / solved if solved and true and not defects.is_rigid else 1.0
    secants = thinning * defects.secants
    energy = _FELT * flow.basis.volumes * own.local**2 / secants
    behind = flow.basis.mesh.face_cells[own.open_faces, 0]
    crossing = abs(face_flow_rates(flow.basis, flow.fields)[own.open_faces])
    np.add.at(energy, behind, _OF_OPENINGS * own.local[behind] * crossing)
    return replace(
        defects,
        energy=defects.energy + energy,
        hidden=defects.hidden + energy,
        work=thinning * defects.work,
        secants=secants,
        power=defects.power + (thinning - 1) * solved,
    )
