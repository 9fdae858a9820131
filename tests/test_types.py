"""What a type checker knows of the public names."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import rheoforge as rf

ROOT = Path(__file__).parents[1]
PROGRAM = """\
import rheoforge as rf

mesh, fluid = rf.box("quad", [4, 4]), rf.Law(viscosity="mu")(mu=1)
problem = rf.Problem(mesh, fluid, {"default": rf.Velocity(0)}, 2, force=[0, "x"], probes=[[0, 0]])
rf.Problme
rf.Problem(mesh, fluid, {}, degre=2)
rf.Problem(mesh, fluid, {}, tolerance="tight")
problem.solve().velocty([0.5, 0.5])
"""


def test_every_public_name_is_declared_for_type_checkers():
    nodes = ast.walk(ast.parse(Path(rf.__file__).read_bytes()))
    imports = [n for n in nodes if isinstance(n, ast.ImportFrom) and "rheoforge" in n.module]
    assert sorted(alias.name for node in imports for alias in node.names) == sorted(rf.__all__)


@pytest.mark.slow
def test_mypy_finds_misspelt_names_and_wrong_arguments_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "program.py").write_text(PROGRAM)
    options = "--follow-imports=silent", "--no-site-packages", "--ignore-missing-imports"
    command = [
        sys.executable,
        "-m",
        "mypy",
        *options,
        f"--cache-dir={tmp_path}",
        tmp_path / "program.py",
    ]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    errors = [line.split(":")[1] for line in report.splitlines() if ": error:" in line]
    assert errors == ["5", "6", "7", "8"], report
