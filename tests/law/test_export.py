"""Exported laws, compiled or evaluated, against the kernels and against closed forms."""

import math
import re
import shutil
import subprocess

import numpy as np
import pytest

import rheoforge as rf
from benchmarks.export.agreement import C_FLAGS, TOLERANCE, build, catalogue, errors
from rheoforge import cli

AWKWARD = {"int": 1, "T": 2, "t": 3, "η": 4, "eta": 5, "NAN": 6, "y0": 7, "a*/\\ ??/ '\"!&": 8}
TABLE = rf.Law.from_table([1, 10, 100], viscosities=[8, 4, 2])
# With mu = 2, each law has these shear stresses at these rates.
SOLVED = {
    "cubic": ("relation", "tau + tau^3 - gdot*(mu + 8*gdot)", {1: 2, 1e-30: 2e-30}),
    "square": ("relation", "sqrt(mu*gdot) + 1 - sqrt(tau)", {2: 9, 1e-80: 1}),
    "yielding": ("shear_rate", "(tau - 3)/mu", {0.25: 3.5, 1e-30: 3}),
    "folded": ("shear_rate", "tau*((tau - mu)^2 + 0.5)", {1.375: 0.5, 4.5: 3}),
    "jump": ("shear_rate", "Piecewise((tau, tau < mu), (10*tau, True))", {1: 1, 7: 2, 30: 3}),
}


@pytest.fixture(scope="module", params=["c", "fortran"])
def library(request, tmp_path_factory):
    if request.param == "fortran" and not shutil.which("gfortran"):
        pytest.skip("gfortran is not installed")
    formula = " + ".join(f"`{name}`*gdot^{power}" for power, name in enumerate(AWKWARD))
    cases = catalogue() | {
        name: (rf.Law(**{form: text}), {"mu": 2}) for name, (form, text, _) in SOLVED.items()
    }
    cases |= {
        "gdot": (rf.Law(viscosity=formula), AWKWARD),
        "eta": (rf.Law(viscosity="b*exp(a*p) + z"), dict(a=2, b=3, p=0.5, z=7)),
        "parameters": (TABLE, {}),
        "slow_cross": (rf.laws["cross"], dict(eta0=5, eta_inf=1, lam=2, m=0.02)),
        "slow_ellis": (rf.laws["ellis"], dict(eta0=5, tau_half=2, alpha=1.06)),
        "sharp": (rf.laws["carreau-yasuda"], dict(eta0=5, eta_inf=0, lam=1, a=100, n=0.5)),
        "thickening": (rf.laws["power-law"], dict(K=2, n=1.05)),
        "singular": (rf.Law(stress="2*mu*D + D*D/sqrt(D[0,1]^2)"), {"mu": 2}),
        "n" * 32: (rf.Law(shear_rate=f"tau*(1 + {'k' * 200}*tau)"), {"k" * 200: 1}),
    }
    return build(cases, request.param, tmp_path_factory.mktemp(request.param), "-O0")


def test_the_catalogue_agrees_with_its_kernels(library):
    worst = {name: errors(library, name).max() for name in catalogue()}
    assert {name: error for name, error in worst.items() if not error < TOLERANCE} == {}


@pytest.mark.parametrize(
    ("name", "viscosity", "slope"),
    [
        ("bingham", 2 + 3 * 0.9, -3 * 0.9**2 / 2),
        ("powell_eyring", 5, 0),
        ("cubic", 2, 8),
        ("n" * 32, 1, -1),
        ("slow_cross", 5, None),
        ("slow_ellis", 5, None),
        ("thickening", 0, None),
    ],
)
def test_the_limits_at_rest(library, name, viscosity, slope):
    found = library.scalars(name, 0)
    assert found[0] == pytest.approx(viscosity, rel=1e-14, abs=0)
    assert slope is None or found[1] == pytest.approx(slope, rel=1e-14, abs=1e-90)


@pytest.mark.parametrize("name", SOLVED)
def test_a_law_that_does_not_give_the_stress_is_solved(library, name):
    for rate, stress in SOLVED[name][2].items():
        viscosity, slope = library.scalars(name, rate)
        assert viscosity * rate == pytest.approx(stress, rel=1e-13, abs=0)
        above, below = (library.scalars(name, rate * step)[0] for step in (1 + 1e-6, 1 - 1e-6))
        assert slope * rate == pytest.approx((above - below) / 2e-6, abs=1e-7 * viscosity)


def test_awkward_names_the_order_of_entries_and_a_table(library):
    assert library.scalars("gdot", 10)[0] == 87654321
    assert library.scalars("eta", 1)[0] == pytest.approx(3 * math.e + 7, rel=1e-15)
    for rate in (1e-3, 5, 1e4):
        viscosity = 8 * rate ** -math.log10(2)
        wanted = viscosity, -math.log10(2) * viscosity / rate
        assert library.scalars("parameters", rate) == pytest.approx(wanted, rel=1e-13)


def test_a_sharp_knee_does_not_overflow(library):
    assert library.scalars("sharp", 1e4) == pytest.approx([0.05, -2.5e-6], rel=1e-13, abs=0)


def test_a_tensor_law_that_is_singular_at_rest(library):
    stress, tangent = library.tensors("singular", np.zeros((3, 3)))
    assert not stress.any() and np.isfinite(tangent).all()


def test_two_laws_link_into_a_program_of_either_language(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text('[fluid]\nlaw = "power-law"\nparameters = { n = 0.5, K = 6 }\n')
    for law, name in ((case, "melt"), ("ellis", "paste")):
        arguments = ["generate", str(law), "--target", "c", "--name", name]
        assert cli.main([*arguments, "-o", str(tmp_path)]) == 0
    assert (tmp_path / "paste.c").read_text() == rf.laws["ellis"].export("c", name="paste")
    assert re.findall(r"parameters\[\d]  (.*)", (tmp_path / "melt.h").read_text()) == [
        *("K = 6.0", "n = 0.5")
    ]
    (tmp_path / "main.c").write_text(
        '#include "melt.h"\n#include "paste.h"\n'
        "int main(void) { const double melt[] = melt_VALUES, paste[] = {2, 8, 4};\n"
        "return (int)(10 * melt_viscosity(4, melt) + paste_viscosity(1, paste) + 0.5); }\n"
    )
    commands = [["cc", *C_FLAGS, "main.c", "melt.c", "paste.c", "-lm"]]
    if shutil.which("c++"):  # one law as C and one as C++
        sources = ["-x", "c", "melt.c", "-x", "c++", "paste.c", "main.c"]
        commands.append(["c++", *C_FLAGS[1:], *sources])
    for command in commands:
        subprocess.run(command, cwd=tmp_path, check=True)
        assert subprocess.run([tmp_path / "a.out"], check=False).returncode == 34


def test_ufl_agrees_with_the_kernels():
    ufl = pytest.importorskip("ufl", reason="UFL is not installed")
    strain = np.array([[0.3, 0.7, -0.2], [0.7, 0.1, 0.4], [-0.2, 0.4, -0.4]])
    cases = catalogue() | {"table": (TABLE, {})}
    del cases["ellis"]
    for name, (law, values) in cases.items():
        module = {}
        exec(law.export("ufl"), module)
        for size in (1e-14, 0.05, 30):
            mandel = (
                size * strain[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] * np.sqrt([1] * 3 + [2] * 3)
            )
            wanted = law.kernel().tensor([mandel], values)[0][0, 3] / math.sqrt(2)
            found = module["stress"](ufl.as_matrix((size * strain).tolist()), values)[0, 1]
            assert found((0, 0, 0)) == pytest.approx(wanted, rel=1e-12, abs=0), name
    assert module["viscosity"](0.0, floor=10)(()) == pytest.approx(4)
    with pytest.raises(ValueError, match="no parameter 'K'"):
        module["viscosity"](1.0, {"K": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *((["carreau", "--target", "c", "--name", name], "the name") for name in
          ("2fast", "a-b", "../a", "", "a__b", "é", "a\n", "n" * 33, "exp", "lambda", "Math")),
        (["ellis", "--target", "ufl"], "a shear_rate law is solved by iteration"),
        (["2 + floor(gdot)", "--target", "ufl"], "UFL has no floor"),
        (["transversely-isotropic", "--target", "openfoam"], "a tensor law"),
        (["mu*exp(p)", "--target", "openfoam"], "the pressure"),
        (["--target", "c"], "--target needs a LAW"),
        (["carreau", "--name", "melt"], "--name needs --target"),
    ],
)  # fmt: skip
def test_what_is_refused_writes_nothing(arguments, message, tmp_path, capsys):
    assert cli.main(["generate", *arguments, "-o", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_default_name_and_an_unknown_target():
    assert "carreau_yasuda_viscosity(" in rf.laws["carreau-yasuda"].export()
    assert "module law\n" in rf.Law(viscosity="mu", name="2 */").export("fortran")
    with pytest.raises(rf.InputError, match="did you mean 'fortran'"):
        rf.laws["carreau"].export("fortan")


def test_the_openfoam_model_names_its_files_and_reads_its_parameters(tmp_path):
    """benchmarks/export/channel.py builds and runs such a model."""
    assert cli.main(["generate", "carreau", "--target", "openfoam", "-o", str(tmp_path)]) == 0
    assert (tmp_path / "Make/files").read_text().split()[0] == "carreau.C"
    reads = re.findall(
        r'parameters_\[(\d)] = values.*"(\w+)"', (tmp_path / "carreau.C").read_text()
    )
    assert reads == [("0", "eta0"), ("1", "eta_inf"), ("2", "lam"), ("3", "n")]
