"""Each named law against its textbook form, and the C that is shipped for it."""

import os
import re
import subprocess
import sys
from math import asinh, exp, sqrt
from pathlib import Path

import numpy as np
import pytest

import rheoforge as rf
from rheoforge import cli
from rheoforge.law.states import frozen
from rheoforge.runtime.native import library

ROOT = Path(__file__).resolve().parents[2]
SHIFT = exp(4e4 / 8.31446261815324 * (1 / 470 - 1 / 450))
ZERO_SHEAR = 1e12 * exp(-28 * 130 / 181.6)
# The viscosities at edot = 2 of the creep laws edot = 3 e^-2 tau and edot = 2 e^-4 tau^3.
DIFFUSION, DISLOCATION = 1 / (6 * exp(-2)), (2 * exp(-4)) ** (-1 / 3) * 2 ** (-2 / 3) / 2

# Parameters, and the viscosity at the shear rate 4.
EXAMPLES = {
    "newtonian": (dict(mu=2), 2),
    "power-law": (dict(K=3, n=0.5), 1.5),
    "truncated-power-law": (dict(K=3, n=0.5, eta_min=0.01, eta_max=1.25), 1.25),
    "carreau": (dict(eta0=5, eta_inf=1, lam=0.25, n=0.5), 1 + 4 * 2**-0.25),
    "carreau-yasuda": (dict(eta0=5, lam=1, a=0.5, n=0.5), 5 / 3),
    "p-stokes": (dict(mu=2, r=1.25, delta=1), 3**-0.75),
    "cross": (dict(eta0=5, eta_inf=1, lam=4, m=0.5), 1.8),
    "ellis": (dict(eta0=1, tau_half=2, alpha=2.7), 0.5),
    "sisko": (dict(eta_inf=0.1, K=3, n=0.5), 1.6),
    "powell-eyring": (dict(eta0=5, lam=3), 5 * asinh(12) / 12),
    "quemada": (dict(eta_p=2, phi=0.4, k0=4, k_inf=1, gdot_c=1), 2 / 0.36),
    "bingham": (dict(tau_y=3, m=1e4, mu=1), 7 / 4),
    "herschel-bulkley": (dict(tau_y=3, m=1e4, K=1, n=0.5), 5 / 4),
    "casson": (dict(tau_y=3, m=1e4, mu=1), (sqrt(3) + 2) ** 2 / 4),
    "glen": (dict(A=2e-15), 1e5 / 4),
    "carreau-arrhenius": (
        dict(eta0=5, lam=0.3, n=0.5, E=4e4, T=470, T_ref=450),
        5 * SHIFT * (1 + (1.2 * SHIFT) ** 2) ** -0.25,
    ),
    "cross-wlf": (
        dict(D1=1e12, A1=28, T=500, T_ref=370, tau_star=3e4, n=0.3),
        ZERO_SHEAR / (1 + (4 * ZERO_SHEAR / 3e4) ** 0.7),
    ),
    "mantle-creep": (
        dict(eta_min=0.1, A_diff=3, E_diff=4, A_disl=2, E_disl=5, V_disl=1, P=3, n=3, tau_y=8)
        | dict(R=1, T=2),
        0.1 + 1 / (1 / DIFFUSION + 1 / DISLOCATION + 4 / 8),
    ),
    "transversely-isotropic": (dict(eta=3, eta_s=1, nx=1, ny=2), 2),
    "moore": (dict(eta_inf=1, eta0=10, a=1, b=1), 2.8),
    "houska": (dict(tau_y=0.1, dtau_y=0.2, m_reg=1e4, K=1, dK=1, n=0.5, a=1, b=1), 2.54 / 4),
}


@pytest.mark.parametrize("name", [name for name in rf.laws if not rf.laws[name].conformation])
def test_a_named_law(name, agrees):
    law, (values, viscosity) = rf.laws[name], EXAMPLES[name]
    fluid = law(values)
    if law.state:
        assert fluid.viscosity(4) == pytest.approx(viscosity, rel=1e-13)
        fluid = frozen(fluid, {"m": 0.2})
    assert law.kernel().evaluate(4, fluid.values())[0] == pytest.approx(viscosity, rel=1e-13)
    if not law.is_tensor:
        agrees(fluid, 1.37 * np.logspace(-40, 40, 33))
    assert law.description and law.source and law.ranges
    page = (ROOT / "docs/guide/laws.md").read_text(encoding="utf-8")
    assert f"| `{name}` |" in page and law.formula in page and law.source in page


@pytest.mark.slow
def test_generated_is_fresh(tmp_path):
    """If this fails, run `rheoforge generate`."""
    command = [sys.executable, "-m", "rheoforge", "generate", "-o", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    fresh, shipped = (
        {path.name: path.read_bytes() for path in folder.glob("*.*") if path.suffix != ".py"}
        for folder in (tmp_path, ROOT / "generated")
    )
    assert fresh.keys() == shipped.keys()
    assert [name for name in fresh if fresh[name] != shipped[name]] == []


def test_generate_writes_the_c_that_is_compiled(tmp_path, monkeypatch):
    formula = "K/(1 + gdot^0.61)"
    (tmp_path / "laws.py").write_text(
        f"import rheoforge\nmine = rheoforge.Law(viscosity={formula!r})"
    )
    assert cli.main(["generate", f"{tmp_path}/laws.py:mine", "-o", str(tmp_path / "c")]) == 0
    compiled, compile_files = {}, library._compile

    def record(name, files, flags):
        compiled.update(files)
        return compile_files(name, files, flags)

    monkeypatch.setenv("RHEOFORGE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(library, "_compile", record)
    rf.Law(viscosity=formula).kernel()
    assert "law.c" in compiled and (tmp_path / "c/flow.c").exists()
    assert {name: (tmp_path / "c" / name).read_text() for name in compiled} == compiled


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["careau"], "carreau"),
        (["carreau", "--degree", "0"], "--degree must be from 1"),
        (["carreau", "--dimension", "3", "--axisymmetric"], "needs --dimension 2"),
    ],
)
def test_generate_refuses_bad_options_and_writes_nothing(words, message, tmp_path, capsys):
    assert cli.main(["generate", *words, "-o", str(tmp_path / "c")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "c").exists()


def test_sympy_is_imported_once_for_a_new_law_and_never_for_a_named_one(tmp_path):
    script = """
import sys, rheoforge as rf
def generator(): return sorted({"sympy", "jinja2"} & sys.modules.keys())
K = float(sys.argv[1])
rf.laws["carreau"](eta0=K, lam=1, n=0.5).check()
assert not generator()
fluid = rf.Law(shear_stress="K*gdot^0.7")(K=K)
rf.Exact(["K*y^2", 0], "x").fields(fluid, 2).force([[0.5, 0.5]])
print(*generator())
"""

    def run(value):
        environment = os.environ | {"RHEOFORGE_CACHE": str(tmp_path)}
        command = [sys.executable, "-c", script, value]
        printed = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
        return printed.split(), sorted(tmp_path.iterdir())

    imported, entries = run("1")
    assert imported == ["jinja2", "sympy"]
    assert run("2") == ([], entries)


def test_the_examples_in_the_manual_run():
    page, names = (ROOT / "docs/guide/laws.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert np.isfinite(names["fields"].force([[0.3, 0.4]])).all()
    examples = re.findall(r"^\| [^`]+ \| `(viscosity|stress) = (.*)` \|$", page, re.MULTILINE)
    assert len(examples) == 4
    for form, formula in examples:
        law = rf.Law(**{form: formula})
        assert law.kernel().evaluate(2, dict.fromkeys(law.inputs, 0.5))[0] > 0
