"""A Newtonian flow of degree k + 1, with a pressure of degree k, is reproduced exactly."""

import numpy as np
import pytest

import rheoforge as rf
from rheoforge import discretisation as solving
from rheoforge.kernels import cells as cell_sources

KINDS = {2: ("quad", "triangle", "hexagon", "voronoi"), 3: ("hex", "tet", "voronoi")}


def flow(dimension, k, axisymmetric):
    if axisymmetric:
        return rf.Exact([f"2*x^{k + 1} + y^{k + 1}", f"-{k + 1}*x^{k}*y"], f"x^{k} - 2*y^{k}")
    if dimension == 2:
        wave = f"((x + 2*y)/3)^{k + 1}"
        return rf.Exact([f"2*{wave} + y^{k + 1}", f"x^{k + 1} - {wave}"], f"(x - y/2)^{k}")
    wave = f"((x + y)/2 - z)^{k + 1}"
    velocity = [f"{wave} + y^{k + 1}", f"{wave} + z^{k + 1}", f"{wave} + x^{k}*y"]
    return rf.Exact(velocity, f"(x - y/2 + z/2)^{k}")


def largest_error(mesh, degree, open_side=None, **options):
    boundaries = {"default": rf.Velocity("exact")}
    if open_side:
        boundaries["open"] = rf.Traction("exact", where=open_side)
    exact = flow(mesh.dimension, degree, mesh.axisymmetric)
    problem = rf.Problem(
        mesh, rf.laws["newtonian"](mu=0.7), boundaries, degree, exact=exact, **options
    )
    return max(problem.solve().summary()["errors"].values())


@pytest.mark.parametrize(
    ("dimension", "degree", "stabilization"),
    [
        *((2, degree, "coupled") for degree in (1, 2, 3, 8)),
        *((3, degree, "coupled") for degree in (1, 2, 4)),
        (2, 1, "face"),
        (3, 1, "face"),
    ],
)
@pytest.mark.slow
def test_on_every_kind_of_box(dimension, degree, stabilization):
    cells = [4, 3] if dimension == 2 else [3, 3, 3] if degree < 4 else [3, 2, 1]
    for kind in KINDS[dimension]:
        for distort, open_side in ((0, None), (0.05, "x > 0.999")):
            mesh = rf.box(kind, cells, distort=distort)
            assert largest_error(mesh, degree, open_side, stabilization=stabilization) < 1e-9, kind


@pytest.mark.parametrize("kind", KINDS[2])
def test_about_an_axis(kind):
    assert largest_error(rf.box(kind, [4, 4], distort=0.08, axisymmetric=True), 2) < 1e-9


def test_on_mixed_cells_with_a_hanging_node_and_a_cell_that_misses_its_centroid():
    points = [[0, 0], [1, 0], [1, 0.2], [0.2, 0.2], [0.2, 1], [0, 1], [0.6, 0.2], [0.6, 1], [1, 1]]
    cells = [[0, 1, 2, 3, 4, 5], [3, 6, 7, 4], [6, 2, 8], [6, 8, 7]]
    assert largest_error(rf.Mesh.from_arrays(np.array(points, float), cells), 2) < 1e-9


def test_in_a_long_channel_that_is_one_cell_across():
    mesh = rf.box("hex", [64, 1, 1], [[0, 1], [0, 0.01], [0, 0.01]])
    assert largest_error(mesh, 2) < 1e-11


def test_altering_one_reference_integral_breaks_it(monkeypatch):
    text, entry = cell_sources.template_text, "{1, 1, {0.4, 0.2}}"
    assert entry in text("reference_triangle.h", "generated")
    altered = lambda *names: text(*names).replace(entry, "{1, 1, {0.401, 0.2}}")  # noqa: E731
    monkeypatch.setattr(cell_sources, "template_text", altered)
    monkeypatch.setattr(solving, "cell_kernels", cell_sources.cell_kernels.__wrapped__)
    assert largest_error(rf.box("triangle", [3, 3]), 1) > 1e-6
