"""What a problem with heat, states or time hands to the solver, and what it refuses."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.case import read_case
from rheoforge.discretisation import Discretisation
from rheoforge.model.fingerprint import fingerprint
from rheoforge.problem import model_of
from tests.model.round_meshes import radii, ring

MESH = rf.box("quad", [4, 4])
WATER = rf.laws["newtonian"](mu=1)
PASTE = rf.Law(viscosity="1 + 9*m", state={"m": "1 - m"})
HEAT = {"conductivity": 2, "capacity": 3}
POINTS = np.array([[0.1, 0.1], [0.6, 0.4], [0.3, 0.9]])
CELLS = MESH.locate(POINTS)[1]
T = np.array([0.5, 1.0, 2.0])
STEEL = {"where": "y > 0.6", "solid": True, "conductivity": 20}


def problem(fluid=WATER, sides=(), mesh=MESH, heat=(), **more):
    base = {"bottom": rf.Velocity(0, temperature=1), "default": rf.Velocity(0)}
    heat = None if heat is None else HEAT | dict(heat)
    return rf.Problem(mesh, fluid, base | dict(sides), heat=heat, **more)


def temperature_of(model):
    return model.coupling().heat.scalars[0]


def test_a_plain_problem_has_no_coupling_and_keeps_t_as_a_parameter():
    fluid = rf.Law(viscosity="T + t")(T=2, t=1)
    model = model_of(rf.Problem(MESH, fluid, {"default": rf.Velocity(0)}))
    assert model.coupling() is None and not model.is_coupled and not model.names_time
    assert model.whole_mesh is MESH and model.given_fluid is model.fluid is fluid


def test_parameters_and_the_force_follow_the_temperature():
    fluid = rf.laws["power-law"](K="K0*exp(-a*T)", K0="1 + x", a=2, n=0.5)
    model = model_of(problem(fluid, {"top": rf.Slip(0, temperature=3)}, force=["y", "K"]))
    assert model.fluid.parameters["T"].value == 2 and model.given_fluid is fluid
    coupling, exact = model.coupling(), (1 + POINTS[:, 0]) * np.exp(-2 * T)
    assert coupling.law_inputs[0].names == ("K",)
    values, slopes = coupling.law_inputs[0].formulas(POINTS, CELLS)({"T": T})
    assert values[0] == pytest.approx(exact) and slopes[0, 0] == pytest.approx(-2 * exact)
    values, slopes = coupling.force(POINTS, CELLS)({"T": T})
    assert values[1] == pytest.approx(exact - (1 + POINTS[:, 0]) * np.exp(-4))
    assert slopes[1, 0] == pytest.approx(-2 * exact) and not values[0].any()
    assert not model.warnings()


def test_the_reference_does_not_depend_on_the_first_guess():
    law = rf.Law(viscosity="exp(-T)", defaults={"T": 9})
    model = model_of(problem(law, heat={"initial": 7}))
    assert model.fluid.values() == {"T": 1}
    assert temperature_of(model).initial(POINTS, CELLS) == pytest.approx(7)
    assert temperature_of(model_of(problem(law))).initial(POINTS, CELLS) == pytest.approx(1)


def test_sides_give_values_and_fluxes_in_si():
    cooled = {"coefficient": "2 kW/(m^2 K)", "ambient": "20 degC"}
    sides = {"top": rf.Velocity(0, heat_transfer=cooled), "left": rf.Slip(0, heat_flux="3*y")}
    scalar = temperature_of(model_of(problem(sides=sides, heat={"conductivity": "2 W/(cm K)"})))
    found = {side.key: side for side in scalar.sides}
    assert [side.kind for side in found.values()] == ["value", "flux", "flux"]
    top = found["boundary.top.heat_transfer"]
    values, slopes = top.data(POINTS, CELLS, POINTS)({"T": T})
    assert values[0] == pytest.approx(2000 * (293.15 - T)) and slopes[0, 0] == pytest.approx(-2000)
    assert top.ambient(POINTS, CELLS) == pytest.approx(293.15)
    assert top.faces.tolist() == MESH.boundaries["top"].tolist()
    flux = found["boundary.left.heat_flux"].data(POINTS, CELLS, POINTS)
    assert flux.names == () and flux({})[0][0] == pytest.approx(3 * POINTS[:, 1])
    assert scalar.diffusivity(POINTS, CELLS)({})[0] == pytest.approx(200)


def test_a_slip_that_vanishes_at_the_reference_stays_live():
    model = model_of(problem(sides={"top": rf.Slip("T"), "bottom": rf.Slip(0, temperature=0)}))
    friction = model.coupling().friction["boundary.top"](POINTS, CELLS)
    assert friction({"T": T})[0][0] == pytest.approx(T)


def test_a_state_has_next_to_no_rate_where_the_law_lacks_it():
    law = rf.Law(viscosity="1 + 9*m", state={"m": {"rate": "gdot", "initial": "2*x"}})
    regions = {"paste": rf.Region(law, where="x < 0.5")}
    sides = {"bottom": rf.Velocity(0, state={"m": 0.3})}
    model = model_of(problem(sides=sides, heat=None, regions=regions))
    coupling = model.coupling()
    (state,), cells = coupling.states.scalars, model.mesh.locate(POINTS)[1]
    source = state.source(POINTS, cells)
    values, slopes = source(dict.fromkeys(source.names, T))
    assert values[0] == pytest.approx([0.5, 0, 2], abs=1e-7)
    assert slopes[0, source.names.index("gdot")] == pytest.approx([1, 0, 1], abs=1e-7)
    assert state.initial(POINTS, cells) == pytest.approx(2 * POINTS[:, 0])
    assert state.sides[0].data(POINTS, cells, POINTS)({})[0] == pytest.approx(0.3)
    assert coupling.heat is None and list(coupling.law_inputs) == [1] and not model.warnings()


def test_cells_are_cut_where_the_heat_jumps_whatever_the_fluids_regions():
    heat = {
        "conductivity": "Piecewise((1, x < 0.3), (5, True))",
        "regions": {"heater": {"where": "y < 0.4", "source": 8}},
    }
    model = model_of(problem(heat=heat, regions={"thick": rf.Region(WATER, where="x > 0.6")}))
    mesh, scalar = model.mesh, temperature_of(model)
    places = mesh.cell_centres, np.arange(mesh.n_cells)
    assert scalar.diffusivity(*places)({})[0] @ mesh.cell_measures == pytest.approx(3.8)
    assert scalar.source(*places)({})[0] @ mesh.cell_measures == pytest.approx(3.2)
    assert mesh.cell_measures[mesh.regions["thick"]].sum() == pytest.approx(0.4)
    assert not model.warnings()


def test_a_value_that_is_zero_at_first_works_later():
    sides = {"top": rf.Velocity(["sin(t)", 0]), "bottom": rf.Velocity(0, temperature="1 + t")}
    fluid = rf.laws["newtonian"](mu="1 + t")
    model = model_of(problem(fluid, sides, heat={"initial": 1}, time={"end": 1}))
    later = model.at(0.5)
    (top,) = (side for side in later.sides.sides if side.key == "boundary.top")
    assert top.data(POINTS, CELLS, POINTS)[:, 0] == pytest.approx(np.sin(0.5))
    assert later.zones[0].fluid.values() == {"mu": 1.5} and later.mesh is model.mesh
    assert temperature_of(later).sides[0].data(POINTS, CELLS, POINTS)({})[0] == pytest.approx(1.5)
    assert model.names_time and model.fluid.values() == {"mu": 1} and not model.warnings()
    assert not model_of(problem(heat={"initial": 1}, time=rf.Time(1))).names_time


def test_a_jump_that_moves_is_warned_of():
    heat = {"initial": 0, "source": "Heaviside(t - x)"}
    (warning,) = model_of(problem(heat=heat, time=rf.Time(1))).warnings()
    assert warning.startswith("heat.source: the value has a jump that moves with t")


@pytest.mark.parametrize("kind", ["quad", "triangle", "hex"])
def test_the_fluid_is_a_true_part_of_a_mesh_with_a_solid(kind):
    mesh = rf.box(kind, [2] * (3 if kind == "hex" else 2))
    probe = [0.9] * mesh.dimension
    outside = next(
        name for name, own in mesh.boundaries.items() if mesh.face_centres[own, 1].min() == 1
    )
    sides = {outside: rf.Thermal(temperature=0), "left": rf.Periodic("right"), "steel": rf.Slip(2)}
    given = problem(sides=sides, mesh=mesh, heat={"regions": {"steel": STEEL}}, probes=[probe])
    model = model_of(given)
    fluid, whole, part = model.mesh, model.whole_mesh, model.fluid_part
    assert rf.Mesh.from_stored(*fluid.to_arrays()).cell_measures.sum() == pytest.approx(0.6)
    assert whole.cell_measures.sum() == pytest.approx(1)
    assert np.array_equal(fluid.face_centres, whole.face_centres[part.faces])
    outwards = fluid.face_centres - fluid.cell_centres[fluid.face_cells[:, 0]]
    assert ((outwards * fluid.face_normals).sum(axis=1) > 0).all()
    assert whole.face_centres[model.thermal_sides["steel"], 1] == pytest.approx(0.6)
    assert {side.key: side.kind for side in model.sides.sides}["boundary.steel"] == "slip"
    heat = model.coupling().heat
    assert whole.face_measures[heat.periodic[:, 0]].sum() == pytest.approx(1)
    conductivity = heat.scalars[0].diffusivity(whole.cell_centres, np.arange(whole.n_cells))
    assert conductivity({})[0] @ whole.cell_measures == pytest.approx(0.6 * 2 + 0.4 * 20)
    assert model_of(given.replace(degree=1)).mesh is fluid


SOLID = {"heat": {"regions": {"steel": STEEL}}}
COLD = {"bottom": rf.Velocity(0)}
COOLED = {"coefficient": -1, "ambient": 0}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fluid": rf.Law(viscosity="T")(T=1)}, "fluid.parameters.T: with [heat], T is the"),
        ({"fluid": rf.Law(viscosity="t")(t=1), "time": {"end": 1}}, "t is the time"),
        ({"heat": None}, "boundary.bottom.temperature: the problem has no temperature"),
        ({"heat": {"conductivity": -1}}, "heat.conductivity: it is -1, but it cannot be negative"),
        ({"heat": {"capacity": "x - 0.5"}}, "heat.capacity: it is -0.375 at (0.125, 0.125)"),
        ({"heat": {"capacity": "2 kJ/(kg K)"}}, "multiply it by the density"),
        ({"heat": {"source": "q"}}, "heat.source: unknown name 'q'"),
        ({"heat": {"source": "t"}}, "the time needs [time]"),
        ({"sides": {"top": rf.Velocity(["t", 0])}}, "unknown name 't'; the time needs [time]"),
        ({"fluid": rf.Law(viscosity="T"), "heat": None, "sides": COLD}, "temperature needs [heat]"),
        ({"heat": {"conductivity": 0, "capacity": 0}}, "a capacity of zero needs it"),
        ({"heat": {"initial": "T"}}, "heat.initial: it cannot depend on T"),
        ({"heat": {"sorce": 1}}, "did you mean 'source'"),
        ({"heat": {"regions": {"rod": {}}}}, "the mesh has no region 'rod'"),
        ({"heat": {"regions": {"rod": {"where": "x > 2"}}}}, "holds nowhere"),
        ({"heat": {"regions": {"rod": {"where": "T > 2"}}}}, "rod.where: sides and regions stay"),
        ({"heat": {"conductivity": 0}, "sides": {"top": rf.Slip(0, heat_flux=1)}}, "above zero"),
        ({"time": {"end": 1}}, "give initial"),
        ({"stabilization": "face"}, "solver.stabilization"),
        ({"force": ["gdot", 0]}, "gdot"),
        ({"sides": {"bottom": rf.Velocity(0, heat_flux=1)}}, "nothing sets the level"),
        ({"sides": {"top": rf.Slip(0, temperature=1, heat_flux=1)}}, "give only one of"),
        ({"sides": {"top": rf.Slip(0, heat_transfer=COOLED)}}, "coefficient: it is -1"),
        ({"sides": {"top": rf.Slip(0, heat_transfer={"ambient": 1})}}, "give the coefficient"),
        ({"sides": {"top": rf.Slip(0, temperature="2*T")}}, "cannot depend on T"),
        ({"sides": {"top": rf.Velocity(["T", 0])}}, "boundary.top.velocity: it cannot depend on T"),
        ({"fluid": WATER.replace(P="T"), "sides": {"top": rf.Pressure("P")}}, "depend on T"),
        ({"sides": {"top": rf.Slip(0, where="T > 0")}}, "boundary.top.where"),
        ({"sides": {"left": rf.Periodic("right", temperature=1)}}, "a periodic side takes"),
        ({"sides": {"top": rf.Thermal(temperature=1)}}, "needs a flow condition"),
        ({"fluid": PASTE, "sides": {"top": rf.Slip(0, state={"n": 1})}}, "there is no state 'n'"),
        (SOLID | {"sides": {"left": rf.Thermal(temperature=1)}}, "needs a flow condition"),
        (SOLID | {"sides": {"top": rf.Pressure(1)}}, "lies wholly on a solid"),
        (SOLID | {"sides": {"steel": rf.Slip(0, temperature=1)}}, "take no thermal key"),
        (SOLID | {"sides": {"steel": rf.Velocity([0, 1])}}, "only along itself"),
        ({"heat": {"source": "gdot", "regions": {"steel": STEEL}}}, "steel is solid: heat.source"),
        ({"heat": {"regions": {"steel": STEEL | {"where": "y > -1"}}}}, "leave no fluid"),
    ],
)
def test_what_poses_no_problem_is_refused_by_name(arguments, message):
    with pytest.raises(rf.InputError, match=re.escape(message)):
        problem(**arguments)


CASE = """
[mesh]
cells = [4, 4]
kind = "quad"
[fluid]
viscosity = "exp(-T/400)"
parameters = { k = 2, span = 3 }
[heat]
Conductivity = "k"
capacity = "3 J/(m^3 K)"
initial = "20 degC"
regions.steel = { where = "y > 0.6", solid = true, conductivity = 20 }
[time]
end = "2*span"
[boundary]
top.heat_transfer = { coefficient = 5, ambient = 300 }
Steel.slip = 2
default.velocity = 0
"""


def test_a_case_gives_what_python_does_and_survives_pickling(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    read = read_case(tmp_path / "case.toml").problem
    sides = {
        "top": rf.Thermal(heat_transfer={"coefficient": 5, "ambient": 300}),
        "steel": rf.Slip(2),
        "default": rf.Velocity(0),
    }
    heat = rf.Heat(conductivity="k", capacity=3, initial=293.15, regions={"steel": STEEL})
    fluid = rf.Law(viscosity="exp(-T/400)")(k=2, span=3)
    typed = pickle.loads(pickle.dumps(rf.Problem(MESH, fluid, sides, heat=heat, time=rf.Time(6))))
    described = repr(fingerprint(model_of(read)))
    assert described == repr(fingerprint(model_of(typed))) and not model_of(read).warnings()
    for change in ("heat.regions.steel.capacity=4", "boundary.top.temperature=300", "time.end=5"):
        other = read_case(tmp_path / "case.toml", [change]).problem
        assert repr(fingerprint(model_of(other))) != described


def test_a_curved_solid_keeps_its_wall_and_the_name_of_its_faces():
    mesh = ring(order=3)
    corners = mesh.points[mesh.face_points.reshape(-1, 2)]
    between = np.flatnonzero((abs(radii(corners) - 1.5) < 1e-9).all(axis=1))
    regions = {"rotor": np.flatnonzero(np.diff(mesh.cell_start) == 3)}
    mesh = replace(mesh, regions=regions, interfaces={"rim": between})
    sides = {
        "rim": rf.Velocity(["-y", "x"]),
        "outer": rf.Velocity(0, temperature=0),
        "axle": rf.Thermal(heat_flux=1, where="x^2 + y^2 < 1.1"),
    }
    heat = HEAT | {"regions": {"rotor": {"solid": True}}}
    model = model_of(rf.Problem(mesh, WATER, sides, heat=heat))
    assert model.thermal_sides["rim"].tolist() == between.tolist()
    assert model.thermal_sides["axle"].tolist() == mesh.boundaries["inner"].tolist()
    fluid = rf.Mesh.from_stored(*model.mesh.to_arrays())
    assert set(fluid.boundaries) == {"outer", "rim", "rotor"}
    flow = rf.Problem(fluid, WATER, {"rim": sides["rim"], "outer": rf.Velocity(0)}).solve()
    couette = 4 * np.pi * 1.5**2 * 2**2 / (2**2 - 1.5**2)
    assert flow.summary()["dissipation"] == pytest.approx(couette, rel=2e-3)


@pytest.mark.parametrize("cells", [32, 31], ids=["named", "where"])
def test_a_conjugate_wall_has_the_temperatures_of_brinkmans_flow(cells):
    """With T = 0 at r = 2, the wall has T = 0.4 ln(2 / r), and the fluid 1 - r^4 + 0.4 ln 2."""
    mesh = rf.box("quad", [2, cells], [[0, 1], [0, 2]], axisymmetric=True)
    wall = {"solid": True, "conductivity": 10}
    if cells == 32:
        mesh = replace(mesh, regions={"wall": np.flatnonzero(mesh.cell_centres[:, 1] > 1)})
    else:
        wall["where"] = "y > 1"
    sides = {"left": rf.Periodic("right"), "top": rf.Thermal(temperature=0)}
    heat = rf.Heat(conductivity=1, capacity=1, regions={"wall": wall})
    points = [[0.5, 0.4], [0.5, 1.0], [0.5, 1.6]]
    summary = (
        rf.Problem(mesh, WATER, sides, force=[8, 0], heat=heat, probes=points).solve().summary()
    )
    exact = [1 - 0.4**4 + 0.4 * np.log(2), 0.4 * np.log(2), 0.4 * np.log(2 / 1.6)]
    assert [probe["temperature"] for probe in summary["probes"]] == pytest.approx(exact, rel=1e-5)
    for name in ("wall", "top"):
        assert summary["boundaries"][name]["heat_flow"] == pytest.approx(8 * np.pi, rel=1e-8)


def test_the_facets_of_a_cut_solid_count_as_an_error_that_refining_removes():
    pin = STEEL | {"where": "(x - 0.5)^2 + (y - 0.5)^2 < 0.07"}
    sides = {"left": rf.Pressure(1, temperature=1), "right": rf.Pressure(0)}
    solver = Discretisation(model_of(problem(sides=sides, heat={"regions": {"pin": pin}})))
    solver.solve()
    errors = solver.estimate.errors["dissipation"]
    assert errors.borders.sum() > 0 and not errors.walls.any()
