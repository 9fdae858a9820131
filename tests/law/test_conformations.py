"""Viscoelastic laws, away from any mesh: declaring, storing, splitting, rest, and refusals."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

import rheoforge as rf
from rheoforge import cli
from rheoforge.abi import MANDEL_AXES
from rheoforge.case import read_fluid
from rheoforge.law.conformations import elastic_entries, relaxation_entries, stress_entries
from rheoforge.law.states import at_rest, frozen, rest_state
from rheoforge.runtime.transport.data import entry_names

EYE = np.eye(3)
C = np.array([[2.0, 0.3, -0.2], [0.3, 1.1, 0.4], [-0.2, 0.4, 0.8]])
D = np.array([[0.5, -0.7, 0.1], [-0.7, -0.2, 0.6], [0.1, 0.6, -0.3]])
S = C - EYE
SPRING = C / (1 - C.trace() / 10) - EYE / 0.7
HOOKEAN, MAXWELL = "G*(C - eye(3))", "-(C - eye(3))/lam"


def value(entries, **names):
    for name, tensor in {"C": C, "D": D}.items():
        names |= dict(zip(entry_names(name), (tensor[own] for own in MANDEL_AXES), strict=True))
    matrix = np.zeros((3, 3))
    for entry, (i, j) in zip(entries, MANDEL_AXES, strict=True):
        matrix[i, j] = matrix[j, i] = entry.evaluate(names)
    return matrix


def fluid_of(stress=HOOKEAN, relaxation=MAXWELL, **more):
    return rf.Law(stress=stress, conformation={"C": relaxation}, **more)(G=2, lam=3)


@pytest.mark.parametrize(
    ("name", "own", "stress", "relaxation"),
    [
        ("oldroyd-b", {}, S, S),
        ("giesekus", {"alpha": 0.2}, S, S + 0.2 * S @ S),
        ("ptt-linear", {"epsilon": 0.3}, S, (1 + 0.3 * S.trace()) * S),
        ("ptt-exponential", {"epsilon": 0.3}, S, np.exp(0.3 * S.trace()) * S),
        ("fene-p", {"L2": 10}, SPRING, SPRING),
    ],
)
def test_a_named_law(name, own, stress, relaxation):
    law, values = rf.laws[name], {"eta_s": 0.5, "eta_p": 6, "lam": 3} | own
    assert_allclose(value(stress_entries(law), **values), D + 2 * stress)
    assert_allclose(value(elastic_entries(law), **values), 2 * stress)
    assert_allclose(value(relaxation_entries(law, "C"), **values), -relaxation / 3)
    rest, is_fene = at_rest(law(values)), name == "fene-p"
    assert (rest.sizes["C"], rest.is_plane) == (1, not is_fene)
    assert_allclose([rest.viscosity, rest.relaxation_time], [[6], [2.1 if is_fene else 3]])
    page = (Path(__file__).parents[2] / "docs/guide/laws.md").read_text(encoding="utf-8")
    assert all(text in page for text in (law.formula, law.conformation["C"].text, law.source))


def test_a_law_keeps_its_conformations():
    modes = {"A": "-(A - eye(3))/(m*lam)", "B": "-k*(B - A)"}
    law = rf.Law(stress="C*(A + B)", conformation=modes, state={"m": "trace(B)/b - m"})
    assert law.parameters == ("C", "b", "lam", "k") and law.conformation["B"].text == modes["B"]
    copies = [pickle.loads(pickle.dumps(law)), eval(repr(law), {"Law": rf.Law})]
    assert {law, rf.Law.from_stored(law.stored()), *copies} == {law}
    assert law != rf.Law(stress=law.formula, conformation=modes | {"B": "A - B"}, state=law.state)
    assert r"\overset{\nabla}{B}" in law._repr_latex_()
    assert str(law.stress_expression[0, 1]) == "C*(A[0,1] + B[0,1])"
    assert rest_state(law(C=1, b=6, lam=1, k=1)) == {"m": pytest.approx(0.5)}


@pytest.mark.parametrize("kind", ["text", "MatrixSymbol", "Matrix"])
def test_matrices_are_written_out_as_numpy_computes_them(kind):
    key, stress = "C", "G*(C - eye(3)) + 2*D"
    relaxation = "inv(C)*det(C) - trace(C*D)*C^2 + C[1,0]*C^-1 + D*C + transpose(D*C)"
    if kind != "text":
        key, eye, strain = sp.MatrixSymbol("C", 3, 3), sp.Identity(3), sp.MatrixSymbol("D", 3, 3)
        inverse, det, trace = key.I, sp.Determinant(key), sp.Trace(key * strain)
        if kind == "Matrix":
            key = sp.ImmutableMatrix(3, 3, lambda *at: sp.Symbol(f"C_{min(at)}{max(at)}"))
            eye, strain, det, trace = sp.eye(3), rf.D, np.linalg.det(C), (key * rf.D).trace()
            inverse = sp.Matrix(np.linalg.inv(C))
        relaxation = inverse * det - trace * key**2 + key[1, 0] * inverse
        relaxation += strain * key + (strain * key).T
        stress = sp.Symbol("G") * (key - eye) + 2 * strain
    law, inverse = rf.Law(stress=stress, conformation={key: relaxation}), np.linalg.inv(C)
    expected = inverse * np.linalg.det(C) - (C @ D).trace() * C @ C + 0.3 * inverse
    assert_allclose(value(relaxation_entries(law, "C")), expected + D @ C + C @ D)
    assert_allclose(value(elastic_entries(law), G=2), 2 * S)
    assert law.parameters == ("G",) and not frozen(law(G=2), {}).law.is_tensor


@pytest.mark.parametrize(
    ("stress", "solvent", "is_tensor"),
    [
        ("G*C - G*eye(3)", 0 * D, False),
        ("lam*(D/G + G*(C - eye(3))) - D", D / 2, False),
        ("G*C + 2*D/(1 + sqrt(2*trace(D*D)))", 2 * D / (1 + np.sqrt(2 * (D * D).sum())), False),
        pytest.param("G*C + D + lam*D*D", D + 3 * D @ D, True, marks=pytest.mark.slow),
    ],
)
def test_the_solvent_is_split_off_and_takes_a_viscosity(stress, solvent, is_tensor):
    fluid = fluid_of(stress)
    viscous = frozen(fluid, {}, added=5)
    assert viscous.law.is_tensor == is_tensor
    assert_allclose(viscous.stress(D), solvent + 10 * D)
    whole, elastic = (
        value(own(fluid.law), G=2, lam=3) for own in (stress_entries, elastic_entries)
    )
    assert_allclose(whole - elastic, solvent, atol=1e-14)


@pytest.mark.parametrize(
    ("stress", "relaxation", "size", "viscosity", "time"),
    [
        ("G*C/(1 - trace(C)/2)", "(eye(3) - C/(1 - trace(C)/2))/lam", 0.4, 2.4, 1.2),
        ("G*C", "-(C - eye(3)/3)/lam", 1 / 3, 2, 3),
        (HOOKEAN, f"{MAXWELL} - 0.25*(D*C + C*D)", 1, 4.5, 3),
        ("-G*(C - eye(3))", f"{MAXWELL} - 2*(D*C + C*D)", 1, 6, 3),
        ("G*(C - inverse(C)) + trace(C)*D", "-(C*C - eye(3))/lam", 1, 7.5, 1.5),
        (HOOKEAN, f"{MAXWELL}*sqrt(gdot)", 1, 6, 3),
    ],
)
def test_rest_and_slow_flow(stress, relaxation, size, viscosity, time):
    rest = at_rest(fluid_of(stress, relaxation))
    assert_allclose([rest.sizes["C"], *rest[1:3]], [[size], [viscosity], [time]], rtol=1e-8)


def test_modes_that_drive_each_other_rest_together():
    modes = {"A": "(2*eye(3) - A)/lam", "B": "A/2 - 2*B"}
    rest = at_rest(rf.Law(stress="B", conformation=modes)(lam="1 + x"), np.array([[0, 0], [2, 0]]))
    assert_allclose([rest.sizes["A"], rest.sizes["B"]], [[2, 2], [0.5, 0.5]])
    assert_allclose([rest.viscosity, rest.relaxation_time], [[0.75, 1.75], [1, 3]])


@pytest.mark.parametrize(
    ("stress", "relaxation", "message"),
    [
        (HOOKEAN, f"{MAXWELL} + D*C", "conformation.C: it must be a symmetric matrix"),
        (f"{HOOKEAN} + C*D", MAXWELL, "stress: it must be a symmetric matrix"),
        (HOOKEAN, f"{MAXWELL}*C[0,0]", "conformation.C: it is not objective"),
        (f"{HOOKEAN}*trace(director(1, 2)*C)", MAXWELL, "stress: it is not objective"),
        (HOOKEAN, f"{MAXWELL} + W*C - C*W", "spin .* not objective"),
        (HOOKEAN, "-C/lam", "no state of rest"),
        (HOOKEAN, "eye(3)", "no state of rest"),
        (HOOKEAN, f"{MAXWELL}/(lam - 3)", "a relaxation time must be above zero"),
        (HOOKEAN, "(C - eye(3))/lam", "no stable state of rest"),
        (HOOKEAN, "0*C", "no stable state of rest"),
        (f"-{HOOKEAN}", MAXWELL, "negative viscosity -6"),
        (f"{HOOKEAN} - D", MAXWELL, "solvent has a negative viscosity"),
        (HOOKEAN, "-(C - 1)/lam", "conformation.C: the matrices and numbers in 'C - 1' do not fit"),
        (HOOKEAN, "-1/lam", "conformation.C: it must be a 3 x 3 matrix"),
        (HOOKEAN, "-tau/G", "conformation.C: .*cannot name tau"),
    ],
)
def test_a_law_that_poses_no_problem_is_refused(stress, relaxation, message):
    with pytest.raises(rf.InputError, match=message):
        fluid_of(stress, relaxation).check()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rf.Law(viscosity="1", conformation={"C": MAXWELL}), "gives its stress"),
        (lambda: rf.Law(stress="D", conformation=MAXWELL), "a relaxation for each name"),
        (lambda: rf.Law(stress="D", conformation={"T": MAXWELL}), "'T' is a reserved name"),
        (lambda: fluid_of(state={"C": 1}), "also the name of a state"),
        (lambda: fluid_of(state={"m": "tau - m"}), "state.m: an elastic stress has no one size"),
        (lambda: at_rest(fluid_of(state={"m": "C[0,0] - m"})), "state.m: it is not objective"),
        (lambda: fluid_of().replace(C=1), "'C' is a conformation of the law"),
        (lambda: fluid_of().stress(D), "has the conformation 'C'"),
        (lambda: fluid_of().tangent(D), "has the conformation 'C'"),
        (lambda: fluid_of().law.kernel(), "has the conformation 'C'"),
        (lambda: fluid_of().law.export(), "has the conformation 'C'"),
        (lambda: fluid_of().law.tangent_expression, "has the conformation 'C'"),
    ],
)
def test_a_misuse_is_refused(call, message):
    with pytest.raises(rf.InputError, match=message):
        call()


def test_a_case_file_gives_conformations_and_shares_a_part(tmp_path, capsys):
    case = tmp_path / "case.toml"
    case.write_text(
        '[fluid]\nstress = "G*S"\nconformation.C = "-S/lam"\n'
        'parameters = { G = 2, lam = 3, S = "A - eye(3)", A = "C*C" }\n'
    )
    law = read_fluid(case).law
    assert_allclose(value(relaxation_entries(law, "C"), lam=3), (EYE - C @ C) / 3)
    for target in ([], ["--target", "c"]):
        assert cli.main(["generate", "oldroyd-b", *target, "-o", str(tmp_path)]) == 2
        assert "has the conformation 'C'" in capsys.readouterr().err
