"""The cheap part of benchmarks/paper.py."""

from functools import partial

import pytest

import rheoforge as rf
from benchmarks import paper_cases as cases


def last_orders(problem_on, family, *cells):
    meshes = [cases.mesh(family, count) for count in cells]
    study = rf.converge(problem_on(meshes[0]), meshes)
    return {name: orders[-1] for name, orders in study.orders.items()}, study.predicted_orders


@pytest.mark.parametrize("place", range(len(cases.REFERENCE_MESHES)))
@pytest.mark.parametrize("r", cases.EXPONENTS)
def test_errors_match_a_separate_implementation(r, place):
    problem = cases.trigonometric(cases.mesh(*cases.REFERENCE_MESHES[place]), r)
    errors = problem.solve().summary()["errors"]
    marks = zip(
        cases.PAPER_ERRORS, cases.REFERENCE[r][place], cases.reference_bounds(r), strict=True
    )
    for name, expected, (low, high) in marks:
        assert low <= errors[name] / expected <= high


@pytest.mark.parametrize("r", [1.5, 2.75])
@pytest.mark.parametrize(
    ("family", "cells", "law"),
    [("distorted quads", (16, 32), cases.CARREAU_YASUDA), ("hexahedra", (4, 8), {})],
)
@pytest.mark.slow
def test_the_papers_scheme_reaches_the_predicted_orders(r, family, cells, law):
    orders, predicted = last_orders(partial(cases.trigonometric, r=r, **law), family, *cells)
    for name in cases.PAPER_ERRORS:
        assert orders[name] >= predicted[name] - 0.15


@pytest.mark.parametrize("r", [1.25, 2.75])
@pytest.mark.parametrize(
    ("family", "degree", "cells"),
    [
        ("distorted quads", 1, (16, 32)),
        ("distorted triangles", 2, (16, 32)),
        ("Voronoi", 3, (8, 16)),
        ("hexahedra", 1, (4, 8)),
    ],
)
def test_the_default_scheme_keeps_the_newtonian_orders(r, family, degree, cells):
    orders, _ = last_orders(partial(cases.sheared, r=r, degree=degree), family, *cells)
    assert orders["velocity_l2"] >= degree + 1.7
    assert orders["pressure_l2"] >= degree + 0.7
