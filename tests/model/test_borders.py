"""Cells are cut along regions by formula, and wherever a formula of position jumps."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sympy

import rheoforge as rf
from benchmarks.validation import contrasts
from rheoforge.case.reading import read_case
from tests.model.cut_checks import (
    NEWTONIAN,
    assert_sound,
    measure,
    model_of,
    random_border,
    random_mesh,
)
from tests.model.round_meshes import ring, shell

FAULTS = Path(__file__).parents[1] / "data" / "faults"
SQUARE, WALLS = rf.box("quad", [8, 8]), {"default": rf.Velocity(0)}
DISC = "(x - 0.5)^2 + (y - 0.45)^2 < 0.07"


def step(condition, value=2):
    return f"Piecewise(({value}, {condition}), (1, True))"


def model_with(mu, mesh=SQUARE, **parameters):
    return rf.Problem(mesh, NEWTONIAN(mu=mu, **parameters), WALLS)._model


def test_a_layer_and_a_slot_between_vertices_are_exact():
    layer = read_case(FAULTS / "thin_layer.toml").problem.solve()
    assert layer.summary()["boundaries"]["bottom"]["force"][0] == pytest.approx(1 / 20.98, rel=1e-9)
    assert not layer.warnings
    slot = read_case(FAULTS / "slot_inlet.toml").problem.solve()
    assert slot.summary()["boundaries"]["right"]["flow_rate"] == pytest.approx(0.02, rel=1e-9)
    assert not any("inside a face" in warning for warning in slot.warnings)


@pytest.mark.slow
def test_known_flows_keep_their_accuracy_on_cut_cells():
    figures = [
        contrasts.layered_mantle("triangle", 1, cells=6),
        contrasts.soft_disc(1e-8, as_region=True),
        contrasts.soft_disc(1e-8, as_region=False),
        *contrasts.box_figures("SolCx", 2, cells=9),
        contrasts.drop("quad", 1e8, (24, 48)),
    ]
    assert all(figure.passes for figure in figures), [*map(str, figures)]


@pytest.mark.parametrize(("dimension", "count"), [(2, 10), (3, 3)])
def test_random_borders_give_sound_meshes_of_the_right_measure(dimension, count):
    for seed in range(40, 40 + count):
        random = np.random.default_rng(seed)
        mesh, (where, size, error) = (
            random_mesh(random, dimension),
            random_border(random, dimension),
        )
        model = model_of(mesh, where)
        assert_sound(mesh, model)
        assert measure(model.mesh) == pytest.approx(size, rel=error), where
        assert not model.warnings(), where


@pytest.mark.parametrize(
    ("where", "area"),
    [
        ("x > 0.21 and x < 0.23 and y > 0.3 and y < 0.77", 0.02 * 0.47),
        ("Max(Abs(x - 0.43), 2*Abs(y - 0.44)) < 0.01", 2e-4),
        ("Not(x < 0.3 or y < 0.4)", 0.42),
        ("Mod(x, 0.07) < 0.02", 0.3),
        ("(y - 0.43)*(y - 0.4301) < 0", 1e-4),
        ("floor(7*x) == 2", 1 / 7),
        ("sin(7*x) > cos(0.001)", 0.002 / 7),
        ("exp(-((y - 0.43)/1e-4)^2) > exp(-1)", 2e-4),
        ("Abs(atan2(y - 0.43, x - 0.44)) < atan(0.5)", 0.56**2 / 2),
        ("Heaviside(x - 0.3)*y > 0.4", 0.42),
        (sympy.And(sympy.Symbol("x") < 0.3, sympy.Symbol("y") > 0.4), 0.18),
    ],
)
def test_straight_borders_and_their_corners_are_exact(where, area):
    model = model_of(SQUARE, where)
    assert measure(model.mesh) == pytest.approx(area, rel=1e-9)
    assert not model.warnings()
    assert abs(model.cut_gaps).max() < 1e-12


@pytest.mark.parametrize("linear", ["direct", "iterative"])
@pytest.mark.parametrize("contrast", [1e8, 1e-8])
def test_no_offset_of_a_border_from_the_faces_spoils_the_flow(linear, contrast):
    sides = {"left": rf.Periodic("right"), "top": rf.Velocity([1, 0]), "bottom": rf.Velocity(0)}
    for height in (0.5, 0.5 + 1e-12, 0.5 - 3e-6, 0.5 + 1e-3, 3e-6):
        regions = {"top": rf.Region(NEWTONIAN(mu=contrast), where=f"y > {height}")}
        mesh, fluid = rf.box("triangle", [3, 4]), NEWTONIAN(mu=1)
        solution = rf.Problem(mesh, fluid, sides, 1, regions=regions, linear=linear).solve()
        stress = 1 / (height + (1 - height) / contrast)
        assert solution.summary()["dissipation"] == pytest.approx(stress, rel=1e-6), height


def test_slivers_join_a_neighbour_unless_a_region_or_a_field_parts_them():
    where, is_low = "y < 0.501", SQUARE.cell_centres[:, 1] < 0.5
    merged = model_of(SQUARE, where)
    assert merged.origins.tolist() == list(range(64))
    assert merged.mesh.cell_measures.min() > 0.99 / 64
    named = model_of(replace(SQUARE, regions={"low": np.flatnonzero(is_low)}), where).mesh
    assert (named.n_cells, measure(named, "low")) == (72, pytest.approx(0.5))
    assert model_of(SQUARE, where, NEWTONIAN(mu=1.0 + is_low)).mesh.n_cells == 72


@pytest.mark.parametrize(
    "mu", [step("y < 0.5"), step("y > 3"), "1 + (y - 0.43)*Heaviside(y - 0.43)", "1 + Abs(x - 0.3)"]
)
def test_continuous_data_and_jumps_on_faces_leave_the_mesh_alone(mu):
    assert model_with(mu).mesh is SQUARE


@pytest.mark.parametrize("mesh", [ring(), ring(3), shell()])
def test_a_fitted_mesh_is_left_alone(mesh):
    where = "x^2 + y^2 + z^2 < 1.5^2"
    assert model_with(step(where), mesh).mesh is mesh
    assert model_of(mesh, where).mesh.n_faces == mesh.n_faces


def test_facets_that_follow_a_border_are_not_cut_but_show_their_gap():
    curved, where = ring(count=24), "x^2 + y^2 < 1.5^2"
    mesh = rf.Mesh.from_arrays(curved.points, curved.cell_simplices)
    assert model_with(step(where), mesh).mesh is mesh
    model = model_of(mesh, where)
    assert model.mesh.n_faces == mesh.n_faces
    assert abs(model.cut_gaps) == pytest.approx(1 - np.cos(np.pi / 24), rel=0.01)


def test_only_the_switch_that_jumps_is_cut():
    kinked = model_with(f"{step(DISC)} + (y - 0.93)*Heaviside(y - 0.93)")
    assert kinked.mesh.n_cells == model_with(step(DISC)).mesh.n_cells > 64
    assert not kinked.warnings()


def test_a_chain_of_slivers_keeps_its_side_of_both_borders_of_a_ring():
    square = "(x - 0.5)^2 + (y - 0.51)^2"
    model = model_of(rf.box("triangle", [32, 32]), f"0.29^2 < {square} < 0.31^2")
    assert measure(model.mesh) == pytest.approx(0.012 * np.pi, rel=0.002)
    assert not model.warnings()


def test_the_gaps_make_up_the_area_that_the_chords_miss():
    model = model_of(SQUARE, DISC)
    mesh, faces = model.mesh, model.cut_faces
    outward = np.where(np.isin(mesh.face_cells[faces, 0], mesh.regions["part"]), 1, -1)
    missed = (outward * model.cut_gaps) @ mesh.face_measures[faces]
    assert missed == pytest.approx(0.07 * np.pi - measure(mesh), rel=0.01)
    assert (
        np.linalg.norm(mesh.cell_centres - SQUARE.cell_centres[model.origins], axis=1).max() < 0.09
    )


@pytest.mark.parametrize(("mesh", "volume"), [(ring(3, 16), np.pi), (shell(2, 3), 2 * np.pi / 9)])
def test_curved_cells_with_hanging_nodes_keep_their_walls(mesh, volume):
    mesh, dimension = mesh.refine(np.arange(0, mesh.n_cells, 7)), mesh.dimension
    model = model_of(mesh, "x^2 + y^2 + z^2 < 1.8^2")
    assert_sound(mesh, model)
    assert measure(model.mesh) == pytest.approx(volume * (1.8**dimension - 1), rel=0.01)
    assert not model.warnings()


def test_each_cell_sees_its_own_branch_also_after_saving(tmp_path):
    lid = {"top": rf.Velocity(["x*(1 - x)", 0])} | WALLS
    solution = rf.Problem(SQUARE, NEWTONIAN(mu=step(DISC, 1e-8)), lid, 1).solve()
    solution.save(tmp_path / "cut.npz")
    angles, mesh = np.linspace(0, 2 * np.pi, 200), solution.mesh
    points = [0.5, 0.45] + (0.07**0.5 - 1e-5) * np.column_stack([np.cos(angles), np.sin(angles)])
    is_inside = (
        np.linalg.norm(mesh.cell_centres[mesh.locate(points)[1]] - [0.5, 0.45], axis=1) < 0.26
    )
    assert is_inside.mean() < 0.5  # most lie between a chord and its arc
    for own in (solution, rf.load(tmp_path / "cut.npz"), pickle.loads(pickle.dumps(solution))):
        assert own.viscosity(points) == pytest.approx(np.where(is_inside, 1e-8, 1))
    again = rf.Problem(mesh, solution.fluid, lid, 1).solve(start=solution)
    assert again.summary()["dissipation"] == pytest.approx(solution.summary()["dissipation"])
    assert not again.warnings


def test_an_exact_solution_with_a_kink_is_reproduced():
    speed = "Piecewise((y, y < 0.43), (0.43 + (y - 0.43)/5, True))"
    fluid, sides = NEWTONIAN(mu=step("y > 0.43", 5)), {"default": rf.Velocity("exact")}
    solution = rf.Problem(SQUARE, fluid, sides, 1, exact=rf.Exact([speed, 0], "x")).solve()
    assert solution.summary()["errors"]["velocity_l2"] < 1e-12


def test_fields_and_functions_may_draw_a_border():
    x, y = SQUARE.points.T
    mesh = replace(SQUARE, point_fields={"T": x + y}, cell_fields={"c": np.arange(64.0)})
    for source in (rf.Field("T"), lambda points: points.sum(axis=1)):
        model = model_of(mesh, "T < 0.6", NEWTONIAN(mu=1, T=source))
        assert measure(model.mesh) == pytest.approx(0.18, rel=1e-9)
        assert not model.warnings()
    assert model.mesh.point_fields["T"] == pytest.approx(model.mesh.points.sum(axis=1))
    assert model.mesh.cell_fields["c"].tolist() == model.origins.tolist()
    assert not model_with(step("T < 0.6"), mesh, T=rf.Field("T")).warnings()


def test_a_later_where_outranks_an_earlier_one_and_the_mesh():
    mesh = replace(SQUARE, regions={"all": np.arange(64)})
    regions = {name: rf.Region(where=f"{name} < 0.3") for name in "xy"} | {"all": rf.Region()}
    cut = rf.Problem(mesh, NEWTONIAN(mu=1), WALLS, regions=regions)._model.mesh
    assert [measure(cut, name) for name in regions] == pytest.approx([0.21, 0.3, 0.49])


def test_the_cut_mesh_is_reused_until_the_border_moves():
    regions = {"part": rf.Region(force=[0, 1], where="x < a")}
    problem = rf.Problem(SQUARE, NEWTONIAN(mu=1, a=0.3), WALLS, regions=regions)
    assert problem.mesh is SQUARE
    assert problem.replace(fluid=NEWTONIAN(mu=2, a=0.3))._model.mesh is problem._model.mesh
    assert measure(problem.replace(fluid=NEWTONIAN(mu=1, a=0.4))._model.mesh) == pytest.approx(0.4)


@pytest.mark.parametrize(
    "square", ["(x - 0.43)^2 + (y - 0.45)^2", "x^2 - 0.86*x + y*y - 0.9*y + 0.3874"]
)
def test_an_inclusion_far_smaller_than_a_cell_is_cut_out(square):
    model = model_of(SQUARE, f"{square} < 1e-6")
    assert_sound(SQUARE, model)
    assert model_with(step(f"{square} < 1e-6")).mesh.n_faces == model.mesh.n_faces
    assert measure(model.mesh) == pytest.approx(np.pi * 1e-6, rel=0.005)


def test_a_border_may_end_where_its_formula_has_no_value():
    model = model_of(SQUARE, "y < sqrt(0.1 - (x - 0.5)^2)")
    assert measure(model.mesh) == pytest.approx(0.05 * np.pi, rel=0.01)


def test_too_many_stripes_for_a_cell_are_named():
    (warning,) = model_with(step("Mod(x, 1e-4) < 5e-5")).warnings()
    assert warning.startswith("fluid: the parameter 'mu' jumps inside a cell")


def test_a_part_that_the_cells_cannot_show_is_named():
    speck = "(x - 0.43)^2 + (y - 0.45)^2 < 1e-16"
    model = model_of(SQUARE, f"y > 0.8 or {speck}")
    (warning,) = model.warnings()
    assert warning.startswith("fluid.regions.part.where: the condition changes inside a cell")
    assert model.uncut.tolist() == model.mesh.locate([[0.43, 0.45]])[1].tolist()


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("x > 2", "holds nowhere"),
        ("x + 1", "expected a condition"),
        (3, "expected a condition"),
        ("x < radius", "unknown name 'radius'"),
        ("gdot < 1", "only x, y, z and parameters"),
        (lambda points: points[:, 0] < 0.5, "Python function"),
    ],
)
def test_a_bad_condition_is_refused_by_its_key(where, cause):
    with pytest.raises(rf.InputError, match=f"fluid.regions.part.where: .*{cause}"):
        model_of(SQUARE, where)


def test_regions_of_a_case_may_stand_in_for_the_fluid_only_if_they_fill_the_mesh(tmp_path):
    def case(rest):
        text = "[mesh]\nkind = 'quad'\ncells = [4, 4]\n[boundary.default]\nvelocity = 0\n"
        for name, where in (("in", DISC), ("out", rest)):
            text += f"[fluid.regions.{name}]\nviscosity = 1\nwhere = '{where}'\n"
        (tmp_path / "case.toml").write_text(text)
        return read_case(tmp_path / "case.toml").problem

    mesh = case(DISC.replace("<", ">="))._model.mesh
    assert measure(mesh, "in") + measure(mesh, "out") == pytest.approx(1)
    with pytest.raises(rf.InputError, match="fluid: "):
        case("y > 0.9")
