"""Round walls that are recovered from facets, and the warning of what facets cost."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from rheoforge.arrays import owners
from rheoforge.runtime.mesh.lagrange import mapped
from rheoforge.runtime.mesh.mesh import curved_faces
from rheoforge.runtime.mesh.periodic import match_periodic
from rheoforge.runtime.mesh.quadrature import simplex_rule
from rheoforge.runtime.mesh.smoothing import smoothed

PARTS = Path(__file__).parents[2] / "data" / "parts"
WATER = rf.Law(viscosity="mu")(mu=1)


@cache
def part(name, **options):
    return rf.read_mesh(PARTS / f"{name}.geo", order=1, **options)


@pytest.fixture
def faceted(gmsh, tmp_path):
    def mesh(geometry, size, **options):
        script = f'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = {size}; Mesh.MeshSizeMin = {size};'
        (tmp_path / "a.geo").write_text(f"{script}{geometry}\n")
        gmsh.open(str(tmp_path / "a.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "a.msh"))
        return rf.read_mesh(tmp_path / "a.msh", **options)

    return mesh


def ring(radii, count, heights=None):
    """Quadrilaterals between circles or, with heights, hexahedra between cylinders."""
    angles = np.arange(count) * 2 * np.pi / count
    points = np.multiply.outer(radii, np.column_stack([np.cos(angles), np.sin(angles)]))
    number, points = np.arange(len(radii) * count).reshape(-1, count), points.reshape(-1, 2)
    after = np.roll(number, -1, axis=1)
    cells = np.stack([number[:-1], number[1:], after[1:], after[:-1]], axis=-1).reshape(-1, 4)
    if heights is not None:
        layer = np.hstack([cells, cells + len(points)])
        cells = np.concatenate([layer + i * len(points) for i in range(len(heights) - 1)])
        points = np.concatenate([np.insert(points, 2, z, axis=1) for z in heights])
    return rf.Mesh.from_arrays(points, cells)


def volumes_within_faces(mesh):
    """Each cell's measure by the divergence theorem, from the bent faces alone."""
    dim, face = mesh.dimension, owners(mesh.face_simplex_start)
    bends = np.concatenate([mesh.face_bends, 0 * mesh.face_bends[:1]])[mesh.face_curves]
    rule, corners = simplex_rule(dim - 1, 4), mesh.points[mesh.face_simplices]
    points, tangents = mapped(corners, bends, mesh.order, rule[:, :-1])
    flux = np.linalg.det(np.concatenate([points[:, :, None], tangents], axis=2)) @ rule[:, -1]
    frames = np.concatenate([mesh.face_normals[face, None], corners[:, 1:] - corners[:, :1]], 1)
    flux *= np.sign(np.linalg.det(frames)) / (dim * (dim - 1))
    first, second = (
        np.bincount(own + 1, flux, mesh.n_cells + 1) for own in mesh.face_cells[face].T
    )
    return (first - second)[1:]


def warnings(mesh, **conditions):
    problem = rf.Problem(mesh, WATER, {"default": rf.Velocity(["-y", "x*x", 0][: mesh.dimension])})
    if conditions:
        problem = problem.replace(boundaries={"default": rf.Velocity(0)} | conditions)
    return [text for text in problem.replace(degree=1).solve().warnings if "flat faces" in text]


def test_a_coarse_pipe_becomes_round_and_its_ends_stay_flat(gmsh):
    mesh = smoothed(part("pipe"))
    assert mesh.n_cells == 917 and mesh.cell_measures.sum() == approx(48 * np.pi, rel=1e-4)
    assert volumes_within_faces(mesh) == approx(mesh.cell_measures, rel=1e-10)
    inlet = mesh.boundaries["inlet"]
    assert mesh.face_measures[inlet].sum() == approx(4 * np.pi, rel=2e-4)
    rows = mesh.face_curves[inlet]
    assert abs(mesh.face_bends[rows[rows >= 0], :, 0]).max() < 1e-12


def test_a_die_keeps_its_creases_and_its_flat_land(gmsh):
    gmsh.open(str(PARTS / "coathanger.geo"))
    volume, mesh = gmsh.model.occ.getMass(3, 22), smoothed(part("coathanger"))
    assert mesh.cell_measures.sum() == approx(volume, rel=5e-4)  # the facets lose 1.7 %
    assert not curved_faces(mesh)[mesh.face_centres[:, 0] > 81].any()


@pytest.mark.parametrize(
    ("geometry", "size", "measure", "error"),
    [
        ("Sphere(1) = {0, 0, 0, 1};", 0.5, 4 * np.pi / 3, 1e-3),
        ("Cone(1) = {0, 0, 0, 0, 0, 4, 2, 1};", 0.7, 28 * np.pi / 3, 1e-4),
        ("Torus(1) = {0, 0, 0, 2, 1, Pi/2};", 0.5, np.pi**2, 1e-3),
        ("Disk(1) = {0, 0, 0, 2, 1};", 0.3, 2 * np.pi, 2e-4),
        ("Rectangle(1) = {0, 0, 0, 4, 3, 1};", 0.4, 8 + np.pi, 3e-4),
    ],
)
def test_round_shapes_are_recovered(faceted, geometry, size, measure, error):
    mesh = faceted(geometry, size, smooth=True)
    assert mesh.cell_measures.sum() == approx(measure, rel=error)
    assert volumes_within_faces(mesh) == approx(mesh.cell_measures, rel=1e-10)


def test_the_border_of_a_region_is_recovered(faceted):
    geometry = """Box(1) = {-2, -2, -2, 4, 4, 4}; Sphere(2) = {0, 0, 0, 1};
    BooleanFragments{Volume{1, 2}; Delete;}{} Physical Volume("drop") = {2};
    Physical Volume("rest") = {3}; Mesh.MeshSizeMin = 0; Mesh.MeshSizeFromCurvature = 14;"""
    mesh = faceted(geometry, 2, smooth=True)
    assert mesh.cell_measures[mesh.regions["drop"]].sum() == approx(4 * np.pi / 3, rel=1e-3)
    assert mesh.cell_measures.sum() == approx(64, rel=1e-12)


def test_the_axis_stays_straight(faceted):
    geometry = """Disk(1) = {0, 0, 0, 1}; Rectangle(2) = {-1, 0, 0, 2, 1};
    BooleanIntersection{Surface{1}; Delete;}{Surface{2}; Delete;}"""
    mesh = faceted(geometry, 0.4, smooth=True, axisymmetric=True)
    volume = 2 * np.pi * mesh.cell_centres[:, 1] @ mesh.cell_measures
    assert volume == approx(4 * np.pi / 3, rel=2e-4)
    assert not curved_faces(mesh)[mesh.face_centres[:, 1] < 0.01].any()


@pytest.mark.parametrize("heights", [[0, 1], [0, 0.5, 1]])
def test_hexahedra_fit_their_faces_and_stay_periodic(heights):
    mesh = smoothed(ring([1, 1.5, 2], 16, heights))
    assert mesh.cell_measures.sum() == approx(3 * np.pi, rel=1e-4) and not mesh.notes
    assert volumes_within_faces(mesh) == approx(mesh.cell_measures, rel=1e-10)
    ends = (np.flatnonzero(abs(mesh.face_centres[:, 2] - z) < 1e-9) for z in (0, 1))
    assert match_periodic(mesh, *ends)[1] == approx([0, 0, 1])


def test_a_twisted_screw_is_meshed_flat_and_smoothed_and_stays_periodic(gmsh):
    flat = rf.read_mesh(PARTS / "screw.geo")
    mesh = smoothed(flat)
    assert flat.order == 1 and not mesh.notes
    assert mesh.cell_measures.sum() == approx(0.9 * np.pi * (22.5**2 - 19.5**2) * 45, rel=1e-4)
    shift = match_periodic(mesh, mesh.boundaries["inlet"], mesh.boundaries["outlet"])[1]
    assert shift == approx([0, 0, 45])


def test_a_thin_boundary_layer_bends_with_its_wall():
    # The wall bulges by 0.019, which is through the first four layers.
    mesh = smoothed(ring(1 + np.append(0, np.geomspace(0.002, 1, 10)), 16))
    assert mesh.cell_measures.sum() == approx(3 * np.pi, rel=1e-4) and not mesh.notes
    assert volumes_within_faces(mesh) == approx(mesh.cell_measures, rel=1e-9)


def test_a_curved_mesh_is_left_as_it_is():
    once = smoothed(ring([1, 2], 16))
    twice = smoothed(once)
    assert (twice.face_bends == once.face_bends).all() and "curved already" in twice.notes[0]


def tapered(dimension):
    """A channel whose upper wall falls by 11 degrees over one cell, and by 6 over the next."""
    box = rf.box("quad" if dimension == 2 else "hex", [10, 3, 3][:dimension])
    points = box.points.copy()
    points[:, -1] *= np.interp(points[:, 0], [0.4, 0.5, 0.6], [0.2, 0.18, 0.17])
    return rf.Mesh.from_arrays(
        points, box.cell_corners[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**dimension]]
    )


@pytest.mark.parametrize(
    "mesh",
    [rf.box("tet", [2, 2, 2]), ring([1, 2], 8), ring([1, 2], 6, [0, 1]), tapered(2), tapered(3)],
)
def test_polygons_that_are_meant_as_such_are_left(mesh):
    assert smoothed(mesh).order == 1 and not warnings(mesh)


def test_a_run_warns_of_what_facets_cost(gmsh):
    ends = {"inlet": rf.Pressure(1), "outlet": rf.Pressure(0)}
    # The facets lose 2.9 % of the section: 5.7 % of a Newtonian flow, and 8.9 % of a melt's.
    (warning,) = warnings(part("pipe"), **ends, wall=rf.Velocity(0))
    assert warning.startswith("boundary.wall: ") and "about 6 %" in warning
    # Each wall of the annulus is off by 1 % of the gap, but both in the same direction.
    assert not warnings(part("annulus"), **ends, symmetry=rf.Slip(0))


def test_a_coarse_obstacle_in_a_wide_channel_draws_a_warning(faceted):
    geometry = """Rectangle(1) = {-40, -40, 0, 80, 80}; Disk(2) = {0, 0, 0, 1};
    BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}
    Mesh.MeshSizeMin = 0; Mesh.MeshSizeFromCurvature = 10;"""
    towed = rf.Velocity([1, 0], where="x^2 + y^2 < 2")
    (warning,) = warnings(faceted(geometry, 20), disc=towed)
    assert warning.startswith("boundary.disc: ") and "about 1 %" in warning


def test_a_melt_in_the_smoothed_pipe_has_rabinowitschs_flow_rate(gmsh):
    sides = {"inlet": rf.Pressure(24), "outlet": rf.Pressure(0), "wall": rf.Velocity(0)}
    melt = rf.laws["p-stokes"](mu=2, delta=0.01, r=1.35)
    solution = rf.Problem(smoothed(part("pipe")), melt, sides, tolerance=1e-5).solve()
    assert solution.summary()["boundaries"]["outlet"]["flow_rate"] == approx(16.336818, rel=5e-3)
