"""A neighbouring model's equations, at fixed coefficients, are smooth in the mesh's points."""

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.discretisation import Discretisation
from rheoforge.runtime.flow.condensed import CondensedSystem
from rheoforge.runtime.flow.fields import fields_of
from rheoforge.runtime.flow.terms import Regularisation
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.transport.matrix import ScalarMatrix
from tests.model.round_meshes import ring

FLUID = rf.laws["p-stokes"](mu="4 + x", r=1.5, delta=0.1)
SIDES = {"left": rf.Pressure(1), "top": rf.Slip(2), "default": rf.Velocity(0)}
PIPE = {"left": rf.Pressure(1), "top": rf.Slip(2), "right": rf.Velocity(0)}
HEAT = {"conductivity": 1, "capacity": 1}


def stretch(x):
    return x * [1, 0.3, -0.5][: x.shape[1]]


def shear(x):
    return np.roll(x, -1, axis=1) * [1, 0, 0.4][: x.shape[1]]


def bump(x):
    return 0.3 * x[:, 1:2] * np.sin(2 * x + np.roll(x, 1, axis=1) + 0.4)


def arrays(base, problem):
    """Return what the equations of a neighbour give for seeded coefficients."""
    neighbour, random = base.neighbour(problem._model), np.random.default_rng(0)
    flow, found = neighbour.bare_equations()[0], []
    flow.regularise(Regularisation(1e-3, 1e-3))
    if problem._model.is_coupled:
        coupled = neighbour.coupled_equations(flow, {})
        point = coupled.at(random.normal(0.5, 0.01, coupled.structure.size))
        iterate, nodes = point.flow, coupled.parts[0].nodes
        jumps = nodes.operators.stabilisation.times(random.normal(size=nodes.local_size))
        found += point.residual[coupled.parts[0].entries], jumps
    else:
        iterate = flow.evaluate(random.normal(size=flow.unknowns.size))
    fields = fields_of(flow, iterate, flow.unknowns.pressures(iterate.state), iterate.slots)
    return *found, iterate.residual, iterate.strain, fields.velocity, fields.wall_forces


def assert_smooth(problem, move, tolerance=1e-6):
    base = Discretisation(problem._model)

    def slopes(step):
        meshes = (problem.mesh.moved(lambda x, h=h: x + h * move(x)) for h in (step, -step))
        ahead, behind = (arrays(base, problem.replace(mesh=mesh)) for mesh in meshes)
        return [(one - other) / (2 * step) for one, other in zip(ahead, behind, strict=True)]

    for coarse, fine in zip(slopes(1e-4), slopes(1e-5), strict=True):
        assert abs(coarse - fine).max() < tolerance * abs(fine).max()


def on_box(kind, cells, axisymmetric=False, **more):
    mesh, force = rf.box(kind, cells, axisymmetric=axisymmetric), [1, 2, 3][: len(cells)]
    sides = PIPE if axisymmetric else SIDES
    return rf.Problem(mesh, FLUID, sides, 4 - len(cells), force=force, **more)


# A bump puts a kink into the width of a cell with parallel sides, so the error is of first order.
@pytest.mark.parametrize(
    ("box", "move", "tolerance"),
    [
        (("quad", [3, 3]), shear, 1e-6),
        (("quad", [3, 3]), bump, 2e-5),
        (("quad", [1, 6]), stretch, 1e-6),  # on the verge of being thin
        (("triangle", [2, 2]), bump, 1e-6),
        (("voronoi", [3, 3]), bump, 1e-6),
        (("quad", [3, 3], True), shear, 1e-6),
        (("voronoi", [3, 3], True), bump, 1e-6),
        (("hex", [2, 1, 2]), shear, 1e-6),
        (("tet", [1, 1, 2]), bump, 1e-6),
    ],
)
def test_boxes(box, move, tolerance):
    assert_smooth(on_box(*box), move, tolerance)


def test_a_face_whose_coordinates_are_on_the_verge_of_changing():
    angle = np.arctan2(0.2379, 0.9713) + np.pi / 4
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    problem = on_box("quad", [2, 2])
    assert_smooth(problem.replace(mesh=problem.mesh.moved(lambda x: x @ turn)), shear)


@pytest.mark.parametrize("order", [1, 2])
def test_round_walls_that_slip(order):
    sides = {"inner": rf.Velocity(["y", "-x"]), "default": rf.Slip(2)}
    assert_smooth(rf.Problem(ring(order, 12), FLUID, sides), stretch)


def test_a_cut_that_shifts_in_the_cells():
    regions = {"upper": rf.Region(FLUID.replace(mu=3), where="y > 0.41 + 0.2*x")}
    assert_smooth(on_box("quad", [3, 3], regions=regions), shear)


def test_inertia_and_heat_with_a_solid_and_no_matrix(monkeypatch):
    for owner in (CondensedSystem, ScalarMatrix):
        monkeypatch.setattr(owner, "__init__", lambda *_: pytest.fail("a matrix was made"))
    box = rf.box("quad", [3, 3])
    loops = box.cell_corners[:, [0, 1, 3, 2]]
    mesh = rf.Mesh.from_arrays(box.points, loops, regions={"steel": box.cell_centres[:, 1] < 0.3})
    heat = HEAT | {"regions": {"steel": {"conductivity": 5, "solid": True}}}
    sides = {"default": rf.Velocity(0, temperature=1)}
    assert_smooth(rf.Problem(mesh, FLUID, sides, heat=heat, density=3), shear)


def test_cells_that_differ_by_little_share_no_record():
    problem = on_box("quad", [4, 4])
    base = Discretisation(problem._model)
    mesh = problem.mesh.moved(lambda x: x + 1e-12 * bump(x))
    space = base.neighbour(problem.replace(mesh=mesh)._model).bare_equations()[0].nodes.space
    assert len(set(space.records.start.tolist())) == 16
    assert len(set(base.nodes.space.records.start.tolist())) == 1


def test_other_fields_need_no_new_operators_and_the_base_is_undisturbed(monkeypatch):
    problem = on_box("quad", [3, 3])
    base = Discretisation(problem._model)
    before, nodes = base.solve().summary()["dissipation"], base.nodes
    arrays(base, problem.replace(mesh=problem.mesh.moved(lambda x: x + 1e-5 * bump(x))))
    monkeypatch.setattr(Space, "__init__", lambda *_: pytest.fail("it was built again"))
    model = problem.replace(fluid=FLUID.replace(mu=np.arange(1.0, 10)))._model
    equations = base.neighbour(model).bare_equations()[0]
    assert equations.nodes is nodes is base.nodes
    assert equations.data.mesh is model.mesh
    assert base.solve().summary()["dissipation"] == before


def test_other_cells_or_kinds_of_side_are_refused():
    problem = on_box("quad", [2, 2])
    base = Discretisation(problem._model)
    with pytest.raises(rf.InputError, match="other cells or faces"):
        base.neighbour(on_box("quad", [2, 3])._model).bare_equations()
    other = problem.replace(boundaries=SIDES | {"top": rf.Velocity(0)})
    with pytest.raises(rf.InputError, match="another kind of condition"):
        base.neighbour(other._model).bare_equations()
