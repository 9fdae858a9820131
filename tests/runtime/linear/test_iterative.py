"""The iterative solver on real problems, against the factorisation."""

import dataclasses

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.runtime.linear import choice
from rheoforge.runtime.linear.iterative import backend as iterative
from rheoforge.runtime.linear.iterative import chunks, sections, smoothing
from rheoforge.runtime.linear.iterative.backend import IterativeBackend

NEWTONIAN = rf.laws["newtonian"](mu=1)
THINNING = rf.laws["p-stokes"](mu=2, r=1.5, delta=0.1)
WALLS = {"default": rf.Velocity(0)}


def cavity(mesh, fluid=THINNING, degree=1, **options):
    lid = rf.Velocity([1, 0, 0][: mesh.dimension])
    return rf.Problem(mesh, fluid, {"top": lid} | WALLS, degree, **options)


def channel(mesh, inlet=None, wall=None, fluid=THINNING):
    ends = {"left": inlet or rf.Pressure(10), "right": rf.Pressure(0)}
    return rf.Problem(mesh, fluid, ends | {"default": wall or rf.Velocity(0)}, 1)


def ball(contrast):
    mesh = rf.box("quad", (24, 24))
    inside = np.flatnonzero(np.hypot(*(mesh.cell_centres - 0.45).T) < 0.25)
    regions = {"ball": rf.Region(rf.laws["newtonian"](mu=contrast), [0, -1])}
    mesh = dataclasses.replace(mesh, regions={"ball": inside})
    return rf.Problem(mesh, NEWTONIAN, WALLS, 1, regions=regions)


def hinged_blocks():
    """Stiff squares that touch only at their corners."""
    mesh = rf.box("quad", (32, 32))
    i, j = (mesh.cell_centres.T * 16).astype(int)
    inside = np.flatnonzero(((i + j) % 2 == 0) & (i * j % 5 < 3))
    regions = {"blocks": rf.Region(rf.laws["newtonian"](mu=1e6), [0, -1])}
    mesh = dataclasses.replace(mesh, regions={"blocks": inside})
    return rf.Problem(mesh, NEWTONIAN, WALLS, 1, regions=regions)


def periodic(cells):
    sides = {"left": rf.Periodic("right"), "top": rf.Traction(0)} | WALLS
    return rf.Problem(rf.box("triangle", cells), THINNING, sides, 1, force=["1 + sin(2*pi*x)", -1])


def pipe():
    mesh = rf.box("quad", (20, 6), [(0, 4), (0, 1)], axisymmetric=True)
    ends = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "top": rf.Velocity(0)}
    return rf.Problem(mesh, THINNING, ends, 1)


def duct(kind, cells, distort=0.0):
    return channel(rf.box(kind, cells, [(0, 10 * cells[0] / cells[1]), (0, 1), (0, 1)], distort))


PROBLEMS = {
    "hexahedra": lambda: cavity(rf.box("hex", (6, 6, 6))),
    "tetrahedra": lambda: cavity(rf.box("tet", (3, 3, 3), distort=0.05)),
    "polyhedra": lambda: cavity(rf.box("voronoi", (3, 3, 3))),
    "polygons": lambda: cavity(rf.box("voronoi", (12, 12))),
    "two cells": lambda: cavity(rf.box("quad", (2, 1))),
    "flow rate": lambda: channel(rf.box("hexagon", (16, 8)), rf.FlowRate(1)),
    "friction": lambda: channel(rf.box("quad", (16, 8)), wall=rf.Slip(3)),
    "free slip": lambda: rf.Problem(
        rf.box("quad", (12, 12)), THINNING, {"default": rf.Slip(0)}, 1, force=[0, "cos(pi*x)"]
    ),
    "periodic": lambda: periodic((8, 8)),
    "one period": lambda: periodic((1, 8)),
    "axisymmetric": pipe,
    "stiff ball": lambda: ball(1e6),
    "soft ball": lambda: ball(1e-6),
    "hinged blocks": hinged_blocks,
    "flat cells": lambda: cavity(rf.box("quad", (12, 12), [(0, 100), (0, 1)])),
    "long cells": lambda: duct("hex", (4, 5, 5)),
    "long warped cells": lambda: duct("hex", (3, 3, 3), 0.02),
}


@pytest.fixture
def backends(monkeypatch):
    """Each iterative backend that is made. None can fall back on a factorisation."""
    made, others = [], choice.make_backend

    def make(saddle, linear, share):
        if linear != "iterative":
            return others(saddle, linear, share)
        made.append(IterativeBackend(saddle))
        return made[-1]

    monkeypatch.setattr(choice, "make_backend", make)
    return made


def fields(problem, linear, **options):
    solution = problem.replace(linear=linear).solve(**options)
    return solution.velocity(problem.mesh.cell_centres), solution.pressure(
        problem.mesh.cell_centres
    )


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_agrees_with_the_factorisation(backends, name):
    problem = PROBLEMS[name]()
    for own, other in zip(fields(problem, "iterative"), fields(problem, "direct"), strict=True):
        np.testing.assert_allclose(own, other, rtol=0, atol=1e-7 * abs(other).max())
    assert 0 < max(backends[0].iterations) < 200


@pytest.mark.parametrize(
    ("kind", "coarse", "fine"),
    [("quad", (16, 16), (64, 64)), ("triangle", (16, 16), (48, 48)), ("tet", (4, 4, 4), (7, 7, 7))],
)
def test_the_iterations_do_not_grow_with_the_mesh(backends, kind, coarse, fine):
    for cells in (coarse, fine):
        cavity(rf.box(kind, cells), NEWTONIAN, linear="iterative", tolerance=4e-4).solve()
    few, many = (backend.iterations[0] for backend in backends)
    assert many <= min(1.5 * few, 30)


def test_the_iterations_do_not_grow_with_the_length_of_a_channel(backends):
    for length in (10, 300):
        mesh = rf.box("quad", (4 * length, 4), [(0, length), (0, 1)])
        channel(mesh, fluid=NEWTONIAN).replace(linear="iterative", tolerance=4e-4).solve()
    short, long = (backend.iterations[0] for backend in backends)
    assert long <= 2 * short


def test_stacks_of_flat_cells_are_relaxed_together(backends, monkeypatch):
    mesh = rf.box("quad", (16, 32), [(0, 1600), (0, 32)])
    sides = {"top": rf.Traction(0)} | WALLS
    problem = rf.Problem(mesh, NEWTONIAN, sides, 1, force=[1, 0], tolerance=4e-4)
    problem.replace(linear="iterative").solve()
    monkeypatch.setattr(smoothing, "_join_along_stacks", lambda labels, nodes, stacks: labels)
    monkeypatch.setattr(iterative, "MOST_ITERATIONS", 3 * max(backends[0].iterations))
    with pytest.raises(rf.RheoforgeError, match="iterations of the linear solver left"):
        problem.replace(linear="iterative").solve()


@pytest.mark.slow
def test_sections_of_long_cells_are_relaxed_together(backends, monkeypatch):
    mesh = rf.box("hex", (3, 16, 16), [(0, 8), (0, 1), (0, 1)])
    problem = channel(mesh, fluid=NEWTONIAN).replace(linear="iterative", tolerance=4e-4)
    problem.solve()
    monkeypatch.setattr(sections, "_LEAST_SHARE", 2.0)
    problem.solve()
    whole, patched = (sum(backend.iterations) for backend in backends)
    assert whole < 0.6 * patched


def test_long_cells_are_found_in_any_direction(backends):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    grid = np.stack(np.meshgrid(*[np.arange(4.0)] * 3, indexing="ij"), -1).reshape(-1, 3)
    corners = np.array([0, 16, 20, 4, 1, 17, 21, 5])
    cells = np.flatnonzero((grid < 3).all(axis=1))[:, None] + corners
    mesh = rf.Mesh.from_arrays(grid * [8, 1, 1] @ turn, cells)
    rf.Problem(mesh, NEWTONIAN, WALLS, 1, force=["y", 0, 0], linear="iterative").solve()
    embedding = backends[0]._cycle._embedding
    inner = mesh.face_cells[:, 1] >= 0
    assert embedding.long.all()
    assert embedding.ends.sum() == (mesh.face_measures[inner] < 2).sum() == 18


def test_long_cells_in_no_layers_are_not_factorised(backends, monkeypatch):
    """On a small mesh, a low bound on the fill tells them from layers."""
    monkeypatch.setattr(sections, "_MOST_FILL", 0.9)
    for kind in ("hex", "voronoi"):
        duct(kind, (5, 5, 5)).replace(fluid=NEWTONIAN, linear="iterative", tolerance=1e-2).solve()
    assert [bool(backend._cycle._sections) for backend in backends] == [True, False]


def test_a_heavy_fluid_stays_at_rest(backends):
    problem = rf.Problem(rf.box("voronoi", (10, 10)), THINNING, WALLS, 1, force=[0, -1])
    velocity, pressure = fields(problem, "iterative")
    assert abs(velocity).max() < 1e-12
    np.testing.assert_allclose(pressure, 0.5 - problem.mesh.cell_centres[:, 1], atol=1e-9)


def test_units_change_nothing(backends):
    results = []
    for length, viscosity in ((1, 1), (2.0**20, 2.0**70), (2.0**-20, 2.0**-10)):
        mesh, fluid = rf.box("quad", (16, 16), scale=length), rf.laws["newtonian"](mu=viscosity)
        results.append(fields(cavity(mesh, fluid), "iterative")[0])
    for velocity, backend in zip(results, backends, strict=True):
        np.testing.assert_allclose(velocity, results[0], atol=1e-10)
        assert backend.iterations[0] == backends[0].iterations[0]


@pytest.mark.parametrize(
    "make", [lambda: cavity(rf.box("tet", (4, 4, 4))), lambda: duct("hex", (4, 6, 6))]
)
def test_threads_change_nothing(backends, monkeypatch, make):
    monkeypatch.setattr(chunks, "_ENTRIES_IN_A_CHUNK", 2000)
    problem = make()
    one, three = (fields(problem, "iterative", threads=threads)[0] for threads in (1, 3))
    np.testing.assert_allclose(one, three, rtol=0, atol=1e-13)
