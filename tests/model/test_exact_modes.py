"""Manufactured flows of viscoelastic fluids."""

import numpy as np
import pytest

import rheoforge as rf
from benchmarks.coupled.orders import elastic_orders
from rheoforge import cli

FLUID = rf.laws["oldroyd-b"](eta_s=1, eta_p=2, lam=0.5)
MATRIX = [["2 + x", "y/2"], ["y/2", 1]]


def problem(conformation, fluid=FLUID, **options):
    exact = rf.Exact(["1 + y", 0], 0, conformation=conformation)
    sides = options.pop("sides", {"default": rf.Velocity("exact")})
    return rf.Problem(rf.box("quad", [2, 2]), fluid, sides, exact=exact, **options)


@pytest.mark.parametrize(
    ("mesh", "counts"),
    [
        ("quad", (3, 6)),
        pytest.param("axis", (3, 6), marks=pytest.mark.slow),
        pytest.param("hex", (2, 3), marks=pytest.mark.slow),
    ],
)
def test_the_stress_converges_at_order_k_and_a_half(mesh, counts):
    assert elastic_orders(mesh, 2, counts)["stress_l2"] >= 2.5


def test_the_force_has_the_divergence_of_the_elastic_stress():
    fields = rf.Exact(["1 + y", 0], 0, conformation={"C": MATRIX}).fields(FLUID, 2)
    assert fields.stress([[0.5, 0.2]])[0, 0] == pytest.approx([6, 1.4, 0])
    assert fields.force([[0.5, 0.2]])[0] == pytest.approx([-6, 0])


@pytest.mark.slow
def test_a_conformation_may_change_in_time():
    matrix = [["exp(x/2 + t)", 0], [0, "exp(y - t/2)"]]
    sides = {"left": rf.Velocity(["1 + y", 0], state={"C": "exact"})}
    sides |= {"right": rf.Traction("exact"), "default": rf.Velocity("exact")}
    flow = problem({"C": matrix}, sides=sides, time=rf.Time(0.2, step=0.1)).solve()
    expected = np.diag(np.exp([0.35, 0.6, 0]))
    assert flow.conformation("C", [0.3, 0.7]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("conformation", "fluid", "cause"),
    [
        (None, FLUID, "give the law's conformation 'C'"),
        ({"C": MATRIX}, rf.laws["newtonian"](mu=1), "the law has no conformation 'C'"),
        ({"C": "x"}, FLUID, "exact.conformation.C: expected the rows"),
        ({"C": [[1, 0.5], [0, 1]]}, FLUID, "exact.conformation.C: .* not symmetric"),
        ({"C": [[1, 2], [2, 1]]}, FLUID, "exact.conformation.C: .* not positive definite"),
    ],
)
def test_an_unfit_conformation_is_refused(conformation, fluid, cause):
    with pytest.raises(rf.InputError, match=cause):
        problem(conformation, fluid).solve()


@pytest.mark.slow
def test_converge_shows_the_order_of_the_stress(tmp_path, capsys):
    (tmp_path / "case.toml").write_text(
        'mesh = { kind = "quad", cells = [2, 2] }\n'
        'fluid = { law = "oldroyd-b", parameters = { eta_s = 1, eta_p = 2, lam = 0.5 } }\n'
        'boundary.default.velocity = "exact"\n'
        f'exact = {{ velocity = ["1 + y", 0], pressure = 0, conformation.C = {MATRIX} }}\n'
    )
    assert not cli.main(["converge", str(tmp_path / "case.toml"), "--levels", "2"])
    lines = capsys.readouterr().out.splitlines()
    assert "stress_l2" in lines[0]
    assert next(line for line in lines if line.startswith("predicted")).endswith("2.50")
