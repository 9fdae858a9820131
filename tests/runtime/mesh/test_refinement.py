"""Refinement keeps a mesh sound, its names and its shape, and lays new points on true walls."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.runtime.mesh.info import aspect_ratios
from rheoforge.runtime.mesh.mesh import curved_cells
from rheoforge.runtime.mesh.refinement import refine

WATER = rf.laws["newtonian"](mu=1)
L_SHAPE = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
U_SHAPE = [[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]]
GEOMETRIES = {
    "ring": "Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.8}; Mesh.MeshSizeMin = 0.5;"
    "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;} Mesh.MeshSizeMax = 0.5;",
    "pipe": "Cylinder(1) = {0, 0, 0, 2, 0, 0, 1}; Periodic Surface{2} = {3} Translate{2, 0, 0};"
    'Physical Surface("in") = {3}; Physical Surface("out") = {2}; Physical Volume("all") = {1};'
    "Mesh.MeshSizeMin = 1.5; Mesh.MeshSizeMax = 1.5;",
}


def polygon(corners):
    return rf.Mesh.from_arrays(corners, [list(range(len(corners)))])


def column(corners):
    n = len(corners)
    walls = [[i, (i + 1) % n, (i + 1) % n + n, i + n] for i in range(n)]
    points = [[*corner, z] for z in (0, 1) for corner in corners]
    return rf.Mesh.from_arrays(points, [[list(range(n)), list(range(n, 2 * n)), *walls]])


def at_random(mesh, rounds, seed=0):
    generator = np.random.default_rng(seed)
    for _ in range(rounds):
        mesh = mesh.refine([0, *np.flatnonzero(generator.random(mesh.n_cells) < 0.25)])
    return mesh


def stored(mesh):
    return rf.Mesh.from_stored(*mesh.to_arrays())


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    pytest.importorskip("gmsh")
    folder, meshes = tmp_path_factory.mktemp("drawn"), {}
    for name, text in GEOMETRIES.items():
        (folder / f"{name}.geo").write_text('SetFactory("OpenCASCADE");' + text + "\n")
        meshes[name] = rf.read_mesh(folder / f"{name}.geo", order=2)
    return meshes


MESHES = {
    "quad": lambda _: rf.box("quad", [3, 3], distort=0.05),
    "triangle": lambda _: rf.box("triangle", [2, 2]),
    "polygons": lambda _: rf.box("voronoi", [4, 4], distort=0.1),
    "warped hex": lambda _: rf.box("hex", [3, 3, 3], distort=0.05),
    "tet": lambda _: rf.box("tet", [1, 1, 1]),
    "polyhedra": lambda _: rf.box("voronoi", [3, 3, 2]),
    "prism": lambda _: column([[0, 0], [1, 0], [0, 1]]),
    "pyramid": lambda _: rf.Mesh.from_arrays(
        [[0, 0, 0], [1, 0, 0], [1, 1, 0.1], [0, 1, 0], [0.5, 0.5, 1]], [[0, 1, 2, 3, 4]]
    ),
    "L": lambda _: polygon(L_SHAPE),
    "U": lambda _: polygon(U_SHAPE),
    "U column": lambda _: column(U_SHAPE),
    "hanging": lambda blocks: rf.Mesh.from_arrays(
        *blocks(([1, 1], 0, 1), ([3, 3], [1, 0], [2, 1]), ([2, 5], [2, 0], [3, 1.3]))
    ),
    "hanging solids": lambda blocks: rf.Mesh.from_arrays(
        *blocks(([1, 1, 1], 0, 1), ([1, 3, 2], [1, 0, 0], [2, 1.3, 1]))
    ),
}


@pytest.mark.parametrize("name", MESHES)
def test_children_tile_their_parents_and_keep_names_and_fields(name, sound, blocks):
    mesh, generator = MESHES[name](blocks), np.random.default_rng(1)
    faces = generator.random(mesh.n_faces) < 0.5
    is_outer, slope = mesh.face_cells[:, 1] < 0, np.arange(1.0, mesh.dimension + 1)
    first = mesh = replace(
        mesh,
        boundaries={"some": np.flatnonzero(faces & is_outer)},
        interfaces={"seam": np.flatnonzero(faces & ~is_outer)},
        regions={"first": np.array([0])},
        cell_fields={"number": np.arange(mesh.n_cells, dtype=float)},
        point_fields={"linear": mesh.points @ slope},
    )
    for _ in range(3):
        marked = np.append(np.flatnonzero(generator.random(mesh.n_cells) < 0.2), 0)
        finer, parents = refine(mesh, marked)
        assert np.bincount(parents)[marked].min() >= 2
        assert np.bincount(parents, sound(finer).cell_measures) == pytest.approx(mesh.cell_measures)
        mesh = finer
    for kind, name in (("boundaries", "some"), ("interfaces", "seam")):
        areas = [own.face_measures[getattr(own, kind)[name]].sum() for own in (first, mesh)]
        assert areas[1] == pytest.approx(areas[0])
    assert mesh.cell_measures[mesh.regions["first"]].sum() == pytest.approx(first.cell_measures[0])
    inside = mesh.points[mesh.cell_simplices[mesh.cell_simplex_start[:-1]]].mean(axis=1)
    found, cells = first.locate(inside)
    assert np.array_equal(mesh.cell_fields["number"][found], cells)
    assert mesh.point_fields["linear"] == pytest.approx(mesh.points @ slope)
    assert mesh.notes == first.notes


@pytest.mark.parametrize(
    ("kind", "levels"), [("quad", 30), ("triangle", 30), ("hex", 10), ("tet", 10)]
)
def test_shapes_do_not_decay_even_if_the_forest_is_forgotten(kind, levels, sound):
    dimension = 2 if levels == 30 else 3
    mesh = rf.box(kind, [1] * dimension)
    worst = 1.4 * aspect_ratios(mesh).max()
    for level in range(levels):
        mesh = stored(mesh) if level % 4 == 3 else mesh
        mesh = mesh.refine(mesh.locate([[0.4371, 0.3119, 0.2213][:dimension]])[1])
    assert aspect_ratios(sound(mesh)).max() < worst
    assert mesh.cell_measures.min() < 1.001 * 0.5 ** (dimension * levels)
    assert np.diff(mesh.cell_start).max() <= (8, 24)[dimension - 2]
    is_whole = (mesh.cell_corners[:, 0] >= 0) | (np.diff(mesh.cell_simplex_start) == 1)
    assert is_whole.all()


def test_a_cell_with_hanging_points_splits_by_its_true_corners(blocks):
    mesh = rf.Mesh.from_arrays(*blocks(([1, 1, 1], 0, 1), ([1, 3, 3], [1, 0, 0], [2, 1, 1])))
    finer, parents = refine(mesh, np.array([0]))
    assert finer.cell_measures[parents == 0] == pytest.approx([1 / 8] * 8)
    assert finer.n_cells == mesh.n_cells + 7


def test_the_axis_stays_exact():
    mesh = rf.box("triangle", [2, 2], axisymmetric=True, distort=0.05)
    finer = at_random(mesh, 3)
    assert finer.axisymmetric
    assert not finer.points[finer.face_points.reshape(-1, 2)[finer.boundaries["bottom"]], 1].any()


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([4], "no cell 4"),
        ([-1], "no cell -1"),
        ([0.5], "expected cell indices"),
        ("all", "expected cell indices"),
        ([[0, 1], [2]], "expected cell indices"),
        ([True, False], "each of the 4 cells"),
    ],
)
def test_bad_cells_are_refused(cells, cause):
    with pytest.raises(rf.InputError, match=cause):
        rf.box("quad", [2, 2]).refine(cells)


def test_limits_are_refused_and_nothing_marked_changes_nothing(monkeypatch):
    mesh = rf.box("quad", [2, 2])
    assert mesh.refine([]) is mesh
    with pytest.raises(rf.InputError, match="too small to split"):
        rf.box("quad", [1, 1], bounds=[[1e4, 1e4 + 1e-8], [0, 1]]).refine()
    monkeypatch.setattr("rheoforge.runtime.mesh.limits.memory", lambda: 1000)
    with pytest.raises(rf.InputError, match="too large"):
        mesh.refine()


@pytest.mark.parametrize("name", GEOMETRIES)
def test_curved_children_fill_their_parents(name, drawn, sound):
    mesh = replace(drawn[name], cad=None)
    for change in (
        stored,
        lambda own: own.moved(own.points * ([-2, 1, 1][: own.dimension])),
        stored,
    ):
        mesh = change(mesh)
        finer, parents = refine(mesh, np.arange(0, mesh.n_cells, 5))
        sums = np.bincount(parents, sound(finer, 1e-11).cell_measures)
        assert sums == pytest.approx(mesh.cell_measures, rel=1e-11)
        mesh = finer
    assert mesh.notes == drawn[name].notes


@pytest.mark.parametrize(("order", "gain"), [(1, 3.5), (2, 14)])
def test_walls_approach_the_cad_model_at_their_order(order, gain, drawn, sound):
    mesh, errors = refine(drawn["ring"], np.zeros(0, dtype=int), order)[0], []
    for _ in range(3):
        mesh = sound(pickle.loads(pickle.dumps(mesh)).refine() if not errors else mesh.refine())
        outer = mesh.face_cells[:, 1] < 0
        errors.append(abs(mesh.face_measures[outer].sum() - 3.6 * np.pi))
        radii = np.linalg.norm(mesh.points[mesh.face_points.reshape(-1, 2)[outer]], axis=2)
        assert np.abs(np.abs(radii - 0.9) - 0.1).max() < 1e-8
    assert errors[0] > gain * errors[1] > gain**2 * errors[2]
    assert mesh.order == order
    assert curved_cells(mesh).mean() < 0.4


def test_a_locally_refined_pipe_is_watertight_and_periodic(drawn, sound):
    mesh = at_random(drawn["pipe"], 2)
    assert abs(mesh.cell_measures.sum() - 2 * np.pi) < abs(
        drawn["pipe"].cell_measures.sum() - 2 * np.pi
    )
    assert len(mesh.boundaries["in"]) != len(mesh.boundaries["out"])
    sides = {"in": rf.Periodic("out"), "default": rf.Velocity(0)}
    solution = rf.Problem(mesh, WATER, sides, force=[1, 0, 0], degree=1).solve()
    assert sound(solution.mesh, 1e-11).n_cells == mesh.n_cells
    assert solution.summary()["dissipation"] == pytest.approx(np.pi / 4, rel=5e-3)


@pytest.mark.parametrize("kind", ["quad", "triangle", "hex", "tet"])
def test_periods_carry_over(kind, sound):
    dimension = 2 if kind in ("quad", "triangle") else 3
    mesh = at_random(rf.box(kind, [2] * dimension), 2)
    sides = {"left": rf.Periodic("right"), "default": rf.Velocity(0)}
    if dimension == 3:
        mesh = replace(
            mesh,
            patch_types={"front": "cyclic", "back": "cyclic"},
            patch_partners={"front": "back", "back": "front"},
        )
    solution = rf.Problem(mesh, WATER, sides, force=[12, 0, 0][:dimension], degree=1).solve()
    assert sound(solution.mesh).n_faces > mesh.n_faces
    assert solution.summary()["dissipation"] == pytest.approx(12, rel=1e-9)


def test_periods_that_a_region_cuts_on_one_side(drawn, sound):
    regions = {"ball": rf.Region(WATER, where="x**2 + (y - 0.4)**2 + z**2 < 0.1")}
    for mesh, first, second in (
        (rf.box("tet", [2, 2, 2]), "left", "right"),
        (drawn["pipe"], "in", "out"),
    ):
        sides = {first: rf.Periodic(second), "default": rf.Velocity(0)}
        whole, cut = (
            rf.Problem(mesh, WATER, sides, force=[1, 0, 0], regions=own, degree=1).solve()
            for own in ({}, regions)
        )
        assert len(sound(cut.mesh).boundaries[second]) > len(mesh.boundaries[second])
        assert cut.summary()["dissipation"] == pytest.approx(
            whole.summary()["dissipation"], rel=0.03
        )


def test_other_geometry_forgets_the_forest_and_the_cad_model(drawn):
    mesh = drawn["ring"].refine([0])
    renamed = replace(mesh, regions={"one": np.array([0])})
    assert renamed.forest
    assert renamed.cad is mesh.cad
    for other in (
        replace(mesh, points=2 * mesh.points),
        replace(mesh, cell_bends=0 * mesh.cell_bends),
    ):
        assert not other.forest
        assert other.cad is None
    assert replace(drawn["ring"], points=2 * drawn["ring"].points).cad is None


def test_a_written_mesh_can_be_refined_again(drawn, tmp_path):
    mesh = drawn["ring"].refine([0, 1])
    mesh.write(tmp_path / "ring.vtu")
    assert rf.read_mesh(tmp_path / "ring.vtu").refine().n_cells == 4 * mesh.n_cells


def test_a_damaged_forest_is_refused(drawn):
    data, arrays = drawn["ring"].refine([0]).to_arrays()
    with pytest.raises(rf.InputError, match="damaged: forest"):
        rf.Mesh.from_stored(data, arrays | {"forest_middles": arrays["forest_middles"] + 1})
