"""Higher-order elements become curved simplices."""

import pickle
from pathlib import Path

import meshio
import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from rheoforge.arrays import owners
from rheoforge.runtime.mesh.build import build
from rheoforge.runtime.mesh.elements import corner_functions
from rheoforge.runtime.mesh.formats.msh import ELEMENT_TYPES
from rheoforge.runtime.mesh.info import describe
from rheoforge.runtime.mesh.lagrange import inward_blend, lattice, mapped
from rheoforge.runtime.mesh.matching import bent_alike
from rheoforge.runtime.mesh.mesh import curved_cells, curved_faces
from rheoforge.runtime.mesh.node_orders import CORNERS, GMSH_PARTS, digits, gmsh_places
from rheoforge.runtime.mesh.periodic import match_periodic
from rheoforge.runtime.mesh.raw import Block, mesh_of_blocks

# How a square or a cube is cut into each kind. Corner 8 is its middle.
PIECES = {
    "triangle": "012 023",
    "quad": "0123",
    "tet": "0126 0236 0376 0746 0456 0516",
    "pyramid": "01238 76548 04518 15628 26738 37408",
    "prism": "012456 023467",
    "hex": "01234567",
}
BALL = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Physical Volume("melt") = {1};'
# A cylinder of radius 1 and length 2, drawn out of a disc.
ROD = """
SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin = 0.5; Mesh.MeshSizeMax = 0.5;
made[] = Extrude{0, 0, 2}{Surface{1}; Layers{1}; Recombine;};
Physical Volume("melt") = {made[1]};
"""


@pytest.fixture
def elements(blocks):
    """Gives the nodes of a grid of elements in the unit square or cube, and each element's."""

    def make(kind, order, counts, complete=True):
        points, boxes = blocks((counts, 0.0, 1.0))
        corners = np.concatenate([points[boxes], points[boxes].mean(1, keepdims=True)], axis=1)
        corners = corners[:, digits(PIECES[kind])].reshape(-1, *CORNERS[kind].shape)
        places = gmsh_places(kind, order) / order
        if not complete:
            edges = sum(len(part) == 2 for part in GMSH_PARTS[kind].split())
            places = places[: len(CORNERS[kind]) + edges * (order - 1)]
        nodes = (corner_functions(kind, places) @ corners).reshape(-1, len(counts))
        keys = np.rint(nodes * counts * 2 * order)
        _, first, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return nodes[first], numbers.reshape(len(corners), -1)

    return make


def built(kind, order, points, cells, scale=1.0, axisymmetric=False):
    raw = mesh_of_blocks(points, [Block(kind, cells, np.arange(len(cells)), order)])
    return build(raw, "the mesh", scale, axisymmetric)


def shell(unit):
    """Map the unit square to a quarter of a ring, or the cube to a sixth of a spherical shell."""
    rays = np.column_stack([np.ones(len(unit)), np.tan(np.pi / 2 * (unit[:, 1:] - 0.5))])
    return rays * ((1 + unit[:, 0]) / np.linalg.norm(rays, axis=1))[:, None]


def wall_error(mesh, radius):
    """The greatest distance from a sphere of the faces whose corners lie on it."""
    corners = mesh.points[mesh.face_simplices]
    rows = np.flatnonzero((np.abs(np.linalg.norm(corners, axis=2) - radius) < 1e-9).all(axis=1))
    rows = rows[mesh.face_cells[owners(mesh.face_simplex_start)[rows], 1] < 0]
    bends, places = mesh.face_bends[mesh.face_curves[rows]], lattice(mesh.dimension - 1, 7)
    points = mapped(corners[rows], bends, mesh.order, places)[0]
    return np.abs(np.linalg.norm(points, axis=2) - radius).max()


@pytest.fixture
def meshed(gmsh, tmp_path):
    def write(geometry, order, name="a.msh", **options):
        (tmp_path / "a.geo").write_text(geometry)
        gmsh.open(str(tmp_path / "a.geo"))
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)  # `generate` aborts on prisms above order 2
        gmsh.write(str(tmp_path / name))
        return rf.read_mesh(tmp_path / name)

    return write


def test_the_nodes_are_where_gmsh_has_them(gmsh):
    for code, (kind, order, count) in ELEMENT_TYPES.items():
        # Gmsh cannot describe its prisms above order 2; the rods below have them.
        if kind in CORNERS and order <= (2 if kind == "prism" else 5):
            places = gmsh.model.mesh.getElementProperties(code)[4].reshape(count, -1)
            ours = corner_functions(kind, gmsh_places(kind, order)[:count] / order)
            assert ours @ places[: len(CORNERS[kind])] == approx(places, abs=1e-12), code


@pytest.mark.parametrize(("order", "complete"), [(2, True), (2, False), (3, True), (4, True)])
@pytest.mark.parametrize("kind", PIECES)
def test_a_shell_converges_at_full_order(elements, measures, kind, order, complete):
    dim, errors = CORNERS[kind].shape[1], []
    exact = (3 * np.pi / 8, 2 + 0.75 * np.pi)  # of half the ring, or a quarter of the patch
    if dim == 3:
        exact = (7 * np.pi / 18, 19 * np.pi / 12 + 1.5 * np.arccos(1 / 3))
    for n in (3, 6):
        unit, cells = elements(kind, order, [1, n, n][:dim], complete)
        mesh = built(kind, order, shell(unit * [1, 0.5, 0.5][:dim]), cells)
        assert mesh.order == order and not mesh.notes
        errors.append([wall_error(mesh, 2), *np.abs(np.divide(measures(mesh), exact) - 1)])
    assert np.log2(np.divide(*errors)).min() > order + 0.5
    assert max(errors[1]) < 2 * 10.0 ** -(order + 1)


@pytest.mark.parametrize(("order", "error"), [(2, 1e-3), (3, 3e-4), (4, 2e-6)])
@pytest.mark.parametrize("incomplete", [0, 1])
@pytest.mark.parametrize("hexahedra", [0, 1])
def test_rods_of_prisms_and_hexahedra(meshed, measures, order, error, incomplete, hexahedra):
    mesh = meshed(ROD, order, SecondOrderIncomplete=incomplete, RecombineAll=hexahedra)
    assert measures(mesh) == approx((2 * np.pi, 6 * np.pi), rel=error) and not mesh.notes
    inside = np.linalg.norm(mesh.cell_centres[:, :2], axis=1) < 0.4
    assert inside.any() and not curved_cells(mesh)[inside].any()
    level = np.abs(mesh.face_normals[owners(mesh.face_simplex_start), 2]) > 0.99
    rows = mesh.face_curves[level]
    assert rows.max() >= 0 and not mesh.face_bends[rows[rows >= 0], :, 2].any()


@pytest.mark.parametrize(("order", "error"), [(2, 2e-3), (3, 4e-4), (4, 2e-5)])
def test_a_ball_of_tetrahedra(meshed, measures, order, error):
    mesh = meshed(BALL, order, MeshSizeMin=0.5, MeshSizeMax=0.5)
    assert measures(mesh) == approx((4 * np.pi / 3, 4 * np.pi), rel=error)
    report = describe(mesh)
    assert report["order"] == order and 0 < report["curved_cells"] <= mesh.n_cells


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("a.inp", "a.vtk", "a.mesh", "a.med")),
        *((name, {"RecombineAll": 1}) for name in ("a.inp", "a.vtk")),
        *(
            (f"a.{end}", {"RecombineAll": 1, "SecondOrderIncomplete": 1})
            for end in ("inp", "vtk", "med")
        ),
        ("a.inp", {"SecondOrderIncomplete": 1}),
    ],
)
def test_each_format_gives_the_same_shape(meshed, measures, name, options):
    geometry = ROD if options else BALL + "Mesh.MeshSizeMin = 0.7;"
    expected = measures(meshed(geometry, 2, **options))
    mesh = meshed(geometry, 2, name, **options)
    assert mesh.order == 2 and measures(mesh) == approx(expected, rel=1e-9)


# The places of the nodes of VTK's cubic cells, in steps, as its Lagrange cells list them.
@pytest.mark.parametrize(
    ("kind", "name", "places"),
    [
        ("quad", "QUADRILATERAL", "00 30 33 03 10 20 31 32 13 23 01 02 11 21 12 22"),
        (
            "tet",
            "TETRAHEDRON",
            "000 300 030 003 100 200 210 120 020 010 001 002 201 102 021 012 101 111 011 110",
        ),
    ],
)
def test_lagrange_cells_of_vtk(elements, measures, tmp_path, kind, name, places):
    unit, cells = elements(kind, 3, [1, 2, 2][: CORNERS[kind].shape[1]])
    columns = [gmsh_places(kind, 3).tolist().index(place) for place in digits(places)]
    points = np.pad(shell(unit), ((0, 0), (0, 3 - unit.shape[1])))
    meshio.write_points_cells(
        tmp_path / "a.vtu", points, {f"VTK_LAGRANGE_{name}": cells[:, columns]}
    )
    expected = measures(built(kind, 3, shell(unit), cells))
    assert measures(rf.read_mesh(tmp_path / "a.vtu")) == approx(expected)


def test_nodes_in_an_unknown_order_are_not_followed(elements):
    unit, cells = elements("tet", 3, [1, 2, 2])
    mesh = built("tet", 3, shell(unit), np.hstack([cells[:, :4], cells[:, :3:-1]]))
    assert mesh.order == 1 and "24 tet elements of order 3 are in no known order" in mesh.notes[0]


@pytest.mark.parametrize("kind", PIECES)
def test_straight_elements_stay_straight(elements, kind):
    unit, cells = elements(kind, 2, [2, 2, 2][: CORNERS[kind].shape[1]])
    rounded = (unit * np.pi + 1).astype(np.float32).astype(float)
    assert built(kind, 2, rounded, cells).order == 1
    if kind in ("quad", "hex"):  # the nodes slide along their edges
        mesh = built(kind, 2, 2**unit, cells)
        assert mesh.order == 1 and mesh.cell_corners.min() >= 0


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("degree", [2, 3])
def test_inner_nodes_do_not_raise_the_degree(dimension, degree):
    inner, blend = inward_blend(dimension, 5)
    values = (0.3 + lattice(dimension, 5) @ [1.0, -2.0, 0.7][:dimension]) ** degree
    blended = values.copy()
    blended[inner] = blend @ values[~inner]
    powers = np.rint(degree * lattice(dimension, degree))
    monomials = (lattice(dimension, 5)[:, None] ** powers).prod(axis=2)
    assert monomials @ np.linalg.lstsq(monomials, blended)[0] == approx(blended, abs=1e-12)


def test_a_ball_about_an_axis(elements, sound):
    unit, cells = elements("triangle", 3, [2, 8])
    radius, angle = 1 + unit[:, 0], np.pi * unit[:, 1]
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    mesh = sound(built("triangle", 3, points, cells, scale=0.5, axisymmetric=True))
    report = describe(mesh)
    assert (report["measure"], report["boundary_measure"]) == approx(
        (7 * np.pi / 6, 5 * np.pi), 1e-4
    )
    on_axis = mesh.face_centres[:, 1] == 0
    assert on_axis.sum() == 4 and not curved_faces(mesh)[on_axis].any()


@pytest.mark.parametrize(("bulge", "axisymmetric", "kept"), [(0.4, False, 0.25), (-0.2, True, 0.1)])
def test_a_cell_is_straightened_as_far_as_it_needs(sound, bulge, axisymmetric, kept):
    # The Jacobian at (1, 0.1) is 1 - 4 bulge, and the bottom edge is 0.1 from the axis.
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, bulge], [0.5, 0.5], [0, 0.5]]) + [0, 0.1]
    mesh = sound(built("triangle", 2, points, np.arange(6)[None], axisymmetric=axisymmetric))
    assert 0.75 * kept < np.abs(mesh.face_bends).max() < 1.03 * kept
    assert "1 curved cell was tangled" in mesh.notes[0] and "near (0.333" in mesh.notes[0]


@pytest.mark.parametrize("kind", PIECES)
def test_shaken_nodes_never_spoil_a_mesh(elements, sound, kind):
    unit, cells = elements(kind, 2, [2, 2, 2][: CORNERS[kind].shape[1]])
    shaken = unit + np.random.default_rng(0).uniform(-0.12, 0.12, unit.shape)
    corners = cells[:, : len(CORNERS[kind])]
    shaken[corners] = unit[corners]
    mesh = sound(built(kind, 2, shaken, cells))
    assert mesh.order == 2 and "tangled and straightened" in mesh.notes[0]


@pytest.mark.parametrize("kind", ["hex", "prism", "tet"])
def test_a_thin_layer_on_a_sphere(elements, measures, kind):
    unit, cells = elements(kind, 2, [6, 6, 2])
    mesh = built(kind, 2, shell(unit[:, ::-1] * [0.004, 1, 1]), cells)
    assert measures(mesh)[0] == approx(2 * np.pi / 9 * (1.004**3 - 1), rel=2e-4) and not mesh.notes


def test_blocks_with_their_own_points_are_joined(elements, measures):
    unit, cells = elements("hex", 2, [1, 2, 2])
    whole = built("hex", 2, shell(unit), cells)
    apart = built("hex", 2, shell(unit)[cells.ravel()], np.arange(cells.size).reshape(cells.shape))
    assert measures(apart) == approx(measures(whole)) and apart.n_faces == whole.n_faces


def test_cells_with_hanging_nodes_stay_straight(elements, measures):
    (left, one), (right, two) = (elements("quad", 2, counts) for counts in ([2, 1], [1, 2]))
    points = np.concatenate([left, right + [1, 0]])
    points[(points[:, 1] == 1) & np.isin(points[:, 0], [0.25, 0.75]), 1] += 0.03
    mesh = built("quad", 2, points, np.concatenate([one, two + len(left)]))
    assert measures(mesh)[0] == approx(2 + 2 / 3 * 0.5 * 0.03)
    assert "1 curved faces are read as flat, the first at (0.75, 1)" in mesh.notes[1]


@pytest.mark.parametrize("kind", ["quad", "tet", "hex"])
@pytest.mark.slow
def test_a_flow_is_periodic_through_ends_that_were_curved_differently(elements, kind):
    unit, cells = elements(kind, 2, [2, 2, 2][: CORNERS[kind].shape[1]])
    points, dim = unit.copy(), unit.shape[1]
    points[:, 0] += 0.02 * (1 + unit[:, 0]) * np.sin(2 * np.pi * unit[:, 1])
    sides = {
        "in": rf.Periodic("out", where="x < 0.05"),
        "out": rf.Periodic("in", where="x > 0.95"),
        "default": rf.Velocity(["y*(1 - y)", 0, 0][:dim]),
    }
    fluid, force = rf.Law(viscosity="mu")(mu=1), [2, 0, 0][:dim]
    problem = rf.Problem(built(kind, 2, points, cells), fluid, sides, degree=3, force=force)
    solution = problem.solve()
    assert "made alike" in solution.warnings[0]
    assert solution.velocity([[0.4, 0.3, 0.6][:dim]])[0, 0] == approx(0.21, abs=1e-6)


def ends_of(mesh):
    """The pairs of faces (n, 2) whose corners lie at x = 0 and at x = 1."""
    middles = np.add.reduceat(mesh.points[mesh.face_points], mesh.face_start[:-1])
    middles = np.round(middles / np.diff(mesh.face_start)[:, None], 9)
    order = np.lexsort(middles.T)
    return np.column_stack([order[middles[order, 0] == x] for x in (0, 1)])


@pytest.mark.parametrize(("growth", "mean"), [(1, 1.5), (-1, 0)])
@pytest.mark.parametrize("kind", ["triangle", "quad", "tet", "prism", "hex"])
def test_periodic_sides_are_bent_alike(elements, sound, kind, growth, mean):
    unit, cells = elements(kind, 2, [2, 2, 2][: CORNERS[kind].shape[1]])
    points = unit.copy()
    points[:, 0] += 0.01 * (1 + growth * unit[:, 0]) * np.abs(np.sin(2 * np.pi * unit[:, 1]))
    given = built(kind, 2, points, cells)
    pairs = ends_of(given)
    mesh = bent_alike(given, pairs)
    assert "made alike by moving them up to " + ("0.005" if mean else "0.01") in mesh.notes[0]
    assert sound(mesh).cell_measures.sum() == approx(1, abs=1e-12)
    assert match_periodic(mesh, *pairs.T)[1] == approx(np.eye(unit.shape[1])[0])
    # A parabola's mean height is two thirds of its greatest.
    offset = np.average(mesh.face_centres[pairs[:, 0], 0], weights=mesh.face_measures[pairs[:, 0]])
    assert offset == approx(0.01 * mean * 2 / 3, rel=0.01, abs=1e-12)
    assert bent_alike(mesh, pairs) is mesh


def test_a_side_is_straightened_with_its_periodic_partner(elements, sound):
    unit, cells = elements("triangle", 2, [2, 1])
    points = unit.copy()
    points[(unit == [0, 0.5]).all(axis=1) | (unit == [1, 0.5]).all(axis=1), 0] += 0.3
    given = built("triangle", 2, points, cells)
    assert "1 curved cell was tangled" in given.notes[0] and given.cell_measures.sum() > 1.1
    mesh = bent_alike(given, ends_of(given))
    assert sound(mesh).cell_measures.sum() == approx(1, abs=1e-12)
    assert 0.09 < np.abs(mesh.face_bends).max() < 0.13  # the cell tangles at 0.125


def test_the_sheared_hexahedra_of_a_screw_are_followed_and_stay_periodic(gmsh, tmp_path):
    screw = (Path(__file__).parents[2] / "data" / "parts" / "screw.geo").read_text()
    (tmp_path / "screw.geo").write_text("Geometry.ExtrudeSplinePoints = 100;" + screw)
    mesh = rf.read_mesh(tmp_path / "screw.geo", order=2)
    assert mesh.order == 2 and ["twisted layers" in note for note in mesh.notes] == [True]
    assert mesh.cell_measures.sum() == approx(0.9 * np.pi * (22.5**2 - 19.5**2) * 45, rel=1e-4)
    inlet = mesh.boundaries["inlet"]
    partners, shift = match_periodic(mesh, inlet, mesh.boundaries["outlet"])
    assert shift == approx([0, 0, 45])
    assert bent_alike(mesh, np.column_stack([inlet, partners])) is mesh


def test_a_geometry_may_ask_for_prisms_of_third_order(gmsh, tmp_path, measures):
    (tmp_path / "rod.geo").write_text(ROD + "Mesh.ElementOrder = 3;")
    mesh = rf.read_mesh(tmp_path / "rod.geo")
    assert mesh.order == 3 and measures(mesh) == approx((2 * np.pi, 6 * np.pi), rel=3e-4)
    (tmp_path / "rod.geo").write_text(ROD + "Mesh.ElementOrder = 3; Mesh 3;")  # Gmsh aborts
    with pytest.raises(rf.InputError, match="prisms of order 3"):
        rf.read_mesh(tmp_path / "rod.geo")


def test_a_curved_mesh_is_stored_whole_and_checked(elements):
    unit, cells = elements("prism", 2, [1, 2, 2])
    mesh = built("prism", 2, shell(unit), cells)
    data, arrays = mesh.to_arrays()
    for again in (rf.Mesh.from_stored(data, arrays), pickle.loads(pickle.dumps(mesh))):
        assert again.order == 2
        assert all(np.array_equal(getattr(again, name), own) for name, own in arrays.items())
    for name in ("face_curves", "cell_curves", "face_bends", "cell_bends"):
        spoilt = arrays[name] + 1 if "curves" in name else arrays[name] * np.nan
        for wrong in (arrays[name][:-1], spoilt, None):
            with pytest.raises(rf.InputError, match=f"damaged: {name[:4]}_"):
                rf.Mesh.from_stored(data, arrays | {name: wrong})
    for order in (3, 0, 10**9, "2", None):
        with pytest.raises(rf.InputError, match="damaged"):
            rf.Mesh.from_stored(data | {"order": order}, arrays)
