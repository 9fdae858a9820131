"""Small versions of the cases in benchmarks/validation, held to the same tolerances."""

import numpy as np
import pytest

from benchmarks.validation import (
    cavity,
    contrasts,
    curved,
    ducts,
    ice,
    meshes,
    polymers,
    separated,
    units,
)
from benchmarks.validation.__main__ import main
from benchmarks.validation.figure import Figure, order


def assert_pass(*figures):
    assert figures
    assert [str(figure) for figure in figures if not figure.passes] == []


@pytest.mark.parametrize("drive", ducts.DRIVES)
@pytest.mark.parametrize("slip", ducts.SLIPS)
@pytest.mark.parametrize("shape", ["channel", "pipe"])
def test_developed_power_law_flow(shape, slip, drive):
    assert_pass(ducts.developed(shape, 0.5, slip, drive, cells=4))


def test_a_law_that_is_infinite_at_rest_starts_from_rest():
    assert_pass(ducts.other_law("Bingham", "channel"), ducts.other_law("Bingham", "pipe"))


@pytest.mark.parametrize("n", [1.5, 0.5])
@pytest.mark.slow
def test_square_duct(n):
    assert_pass(ducts.square_duct(n, cells=6, degree=1))


@pytest.mark.parametrize("kind", ["quad", "triangle"])
def test_axisymmetric_flow_has_full_order_up_to_the_axis(kind):
    assert_pass(ducts.around_the_axis(2, kind))


@pytest.mark.parametrize("n", [1, 0.5])
@pytest.mark.parametrize("case", ["cylinder in Poiseuille flow", "sphere in a moving tube"])
def test_drag_on_a_curved_mesh(case, n):
    assert_pass(curved.drag(case, n, cells=6))


@pytest.mark.parametrize("wall", curved.OUTER_WALLS)
def test_couette_torque_on_unequal_edges(wall):
    assert_pass(curved.couette(meshes.second_order(meshes.ring(16, 3, 0.4)), wall))


def test_a_bubble_slips():
    assert_pass(curved.bubble())


@pytest.mark.parametrize("name", ["SolCx", "SolKz"])
def test_strong_contrasts_converge_at_full_order(name):
    assert_pass(*contrasts.box_figures(name, 2, cells=12))


@pytest.mark.parametrize(
    ("exact", "published"),
    [
        (separated.solcx, (-1.120671646e-3, -4.432088293e-4)),
        (separated.solkz, (1.859946853e-5, -2.230161266e-5)),
    ],
)
def test_the_separated_solutions_have_the_known_values(exact, published):
    np.testing.assert_allclose(exact(np.array([[0.25, 0.25]]))[0][0], published, rtol=1e-8)


def test_solcx_needs_no_scale_factor_in_si_units():
    assert_pass(contrasts.solcx_in_si())


def test_burstedde():
    assert_pass(*contrasts.burstedde(1, 1, (4, 6)))


def test_two_layers():
    assert_pass(*contrasts.two_layers())


@pytest.mark.parametrize(("experiment", "kilometres"), [("B", 5), ("D", 20)])
def test_ismip_hom_in_a_plane(experiment, kilometres):
    assert_pass(ice.ismip_hom(experiment, kilometres, (16, 4)))


def test_ismip_hom_with_two_periods():
    assert_pass(ice.ismip_hom("C", 80, (8, 8, 2), degree=1))


@pytest.mark.parametrize("variable", ice.GLEN)
def test_glens_law_gives_one_slab_speed(variable):
    figure = ice.slab(variable)
    assert figure.reference == pytest.approx(23.6389, abs=5e-5)
    assert_pass(figure)


@pytest.mark.parametrize(
    ("name", "is_typed", "is_pipe", "ends"),
    [
        ("giesekus", False, True, "flow rate"),
        ("giesekus", False, True, "periodic"),
        pytest.param("fene-p", True, False, "pressure", marks=pytest.mark.slow),
        pytest.param("ptt-exponential", True, False, "periodic", marks=pytest.mark.slow),
    ],
)
def test_developed_viscoelastic_flow(name, is_typed, is_pipe, ends):
    assert_pass(*polymers.duct(name, polymers.fluid_of(name, is_typed), name, is_pipe, ends))


@pytest.mark.slow
def test_two_modes_flow_as_one_and_a_heated_mode_as_its_closed_form():
    assert_pass(*polymers.two_modes(True, "pressure"), *polymers.heated_mode())


def test_bingham_vortex():
    assert_pass(*cavity.vortex(5, cells=12))


@pytest.mark.parametrize("drive", units.DRIVES)
def test_units_change_nothing(drive):
    assert_pass(*units.rescaled(drive))


def test_a_miss_is_printed_and_sets_the_status(monkeypatch, capsys):
    def table():
        """A title."""
        yield Figure("near", 1.0009, 1, 1e-3)
        yield Figure("far", 2.003, 2, 1e-3)
        yield order("slow", 4, 1, 2.7)
        yield Figure("large", 2, 1, kind="most")

    monkeypatch.setattr(cavity, "TABLES", [table])
    assert main(["cavity"]) == 1
    rows = capsys.readouterr().out.strip().splitlines()[-4:]
    assert ["FAILS" in row for row in rows] == [False, True, True, True]
