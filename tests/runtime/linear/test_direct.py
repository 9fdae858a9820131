from dataclasses import replace

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.errors import BuildError
from rheoforge.runtime.linear import ordering
from rheoforge.runtime.linear.direct import backend as direct
from rheoforge.runtime.linear.direct import cholesky
from rheoforge.runtime.linear.direct.backend import DirectBackend
from rheoforge.runtime.linear.system import NotPositiveDefinite


def loads(system):
    """A smooth force, and the divergence of a rough velocity."""
    pattern = system.pattern
    a, b = system.operators()
    place = np.zeros((pattern.n_nodes, system.saddle.centres.shape[1]))
    place[pattern.slot_nodes] = np.repeat(
        system.saddle.centres, np.diff(pattern.slot_start), axis=0
    )
    f = np.cos(3 * place[:, ::-1] / place.max(axis=0)[::-1]) * np.median(a.diagonal())
    rough = np.random.default_rng(0).normal(size=f.size) * np.median(a.diagonal()) / a.diagonal()
    return f, b @ rough


def check(system, tolerance, method="cholesky", limit=None):
    f, g = loads(system)
    backend = DirectBackend(system.saddle, method)
    u, p = system.solve(backend, f, g, tolerance)
    exact_u, exact_p = system.reference(f, g)
    limit = limit or 10 * tolerance
    assert system.energy(u - exact_u) <= limit * system.energy(exact_u)
    scale = np.sqrt(np.sum(exact_p**2 / system.weights)) + system.energy(exact_u)
    assert np.sqrt(np.sum((p - exact_p) ** 2 / system.weights)) <= 10 * limit * scale
    return backend


@pytest.mark.parametrize("method", ["cholesky", "lu"])
@pytest.mark.parametrize("open_sides", [(), ("right",)])
@pytest.mark.parametrize(("kind", "cells"), [("voronoi", (9, 9)), ("tet", (3, 3, 3))])
def test_the_saddle_point_is_solved(stokes, method, open_sides, kind, cells):
    check(stokes(rf.box(kind, cells), open_sides=open_sides), 1e-9, method)


def test_an_ordering_survives_a_change_of_coordinates(stokes, monkeypatch):
    first = stokes(rf.box("quad", (9, 9)))
    check(first, 1e-9)
    moved = stokes(rf.box("quad", (9, 9), [(0, 3), (0, 1)], 0.02))
    geometry = {"divergence": moved.saddle.divergence, "centres": moved.saddle.centres}
    moved.saddle = replace(first.saddle, **geometry)
    for name in ("dissect", "build_tree"):
        monkeypatch.setattr(ordering, name, lambda *_: pytest.fail("it was ordered again"))
    check(moved, 1e-9)


def test_a_loose_tolerance_takes_one_triangular_solve_after_the_first_call(stokes):
    system = stokes(rf.box("quad", (24, 24)))
    backend = check(system, 1e-3)
    first = backend.solves
    system.solve(backend, *loads(system), 1e-3)
    assert (first, backend.solves) == (2, 3)
    assert backend.refresh_cost > 1


@pytest.mark.parametrize(("length", "viscosity"), [(1e-6, 1e-3), (1e6, 1e21)])
def test_units_change_nothing(stokes, length, viscosity):
    plain = check(stokes(rf.box("quad", (10, 10))), 1e-9)
    scaled = check(stokes(rf.box("quad", (10, 10), scale=length), viscosity), 1e-9)
    assert scaled.solves == plain.solves


@pytest.mark.parametrize("open_sides", [(), ("right",)])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
@pytest.mark.parametrize("length", [100, 10_000])
def test_a_long_thin_channel(stokes, open_sides, tolerance, length):
    mesh = rf.box("quad", (150, 4), [(0, length), (0, 1)])
    assert check(stokes(mesh, open_sides=open_sides), tolerance).solves < 60


@pytest.mark.parametrize("contrast", [1e-8, 1e8])
def test_a_floating_inclusion(stokes, contrast):
    mesh = rf.box("quad", (32, 32))
    inside = np.hypot(*(mesh.cell_centres - 0.45).T) < 0.25
    assert check(stokes(mesh, np.where(inside, contrast, 1.0)), 1e-4).solves < 20


@pytest.fixture
def single(monkeypatch):
    monkeypatch.setattr(direct, "_SINGLE_FLOPS", 0)


@pytest.mark.parametrize("open_sides", [(), ("right",)])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-11])
@pytest.mark.parametrize(("length", "viscosity"), [(1, 1), (1e-9, 1e-40), (1e6, 1e40)])
def test_a_single_precision_factor_meets_any_tolerance(
    stokes, single, open_sides, tolerance, length, viscosity
):
    system = stokes(rf.box("tet", (3, 3, 3), scale=length), viscosity, open_sides)
    assert check(system, tolerance).is_single


@pytest.mark.parametrize("contrast", [1e-12, 3e5, 1e8])
def test_single_precision_gives_way_if_rounding_would_hold_a_body(stokes, single, contrast):
    mesh = rf.box("hex", (7, 7, 7))
    inside = abs(mesh.cell_centres - 0.5).max(axis=1) < 0.25
    assert not check(stokes(mesh, np.where(inside, contrast, 1.0)), 1e-4).is_single


def test_a_heavy_fluid_stays_at_rest_in_single_precision(stokes, single):
    system = stokes(rf.box("tet", (3, 3, 3)))
    backend, depth = DirectBackend(system.saddle), system.saddle.centres[:, 2] - 0.5
    u, p = system.solve(backend, system.saddle.force(depth), np.zeros(len(depth)), 1e-3)
    assert backend.is_single
    assert abs(u).max() < 1e-10
    np.testing.assert_allclose(p, depth, atol=1e-10)


def test_separate_parts_have_their_own_pressure_levels(stokes, side_by_side):
    mesh = rf.box("triangle", (5, 4))
    closed = side_by_side(stokes(mesh), stokes(rf.box("quad", (3, 6)), 10.0))
    check(side_by_side(closed, stokes(mesh, open_sides=["top"])), 1e-9)


@pytest.mark.parametrize("method", ["cholesky", "lu"])
def test_a_single_closed_cell_has_no_unknowns(stokes, method):
    system = stokes(rf.box("quad", (1, 1)))
    u, p = system.solve(DirectBackend(system.saddle, method), np.zeros((0, 2)), np.ones(1), 1e-8)
    assert u.shape == (0, 2)
    assert p.tolist() == [0.0]


def test_an_indefinite_matrix_is_reported_and_keeps_the_penalty(stokes):
    system = stokes(rf.box("quad", (4, 4)))
    system.matrices = [-matrix for matrix in system.matrices]
    backend = DirectBackend(system.saddle)
    penalty = backend.penalty
    with pytest.raises(NotPositiveDefinite):
        system.solve(backend, *loads(system), 1e-3)
    assert backend.penalty == penalty


def test_lu_takes_over_if_the_kernel_cannot_be_built(stokes, monkeypatch):
    def fail(*_):
        raise BuildError("the compiler failed")

    monkeypatch.setattr(cholesky, "cholesky_library", fail)
    assert check(stokes(rf.box("quad", (4, 4))), 1e-9).name == "lu"
