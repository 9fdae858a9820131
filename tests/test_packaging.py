"""A wheel, built from the source distribution, holds the whole program and runs anywhere."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("rheoforge", "codegen", "runtime", "templates", "generated", "examples")


@pytest.mark.slow
def test_the_wheel_is_whole_and_solves_an_example(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    litter = shutil.ignore_patterns("__pycache__", ".*", "*-results", "*.png")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, symlinks=True, ignore=litter)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    expected = {
        Path(folder, name).relative_to(source).as_posix()
        for folder, _, names in os.walk(source / "rheoforge", followlinks=True)
        for name in names
    }

    def python(*words):
        environment = os.environ | {"PYTHONPATH": str(site)}
        command = [sys.executable, *words]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    python("-m", "build", "--no-isolation", "source")
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if "dist-info" not in name} == expected
        wheel.extractall(site)
    assert python("-c", "import rheoforge.runtime as r; print(r.__file__)").startswith(str(site))
    python("-m", "rheoforge", "example", "cavity")
    assert json.loads(python("-m", "rheoforge", "run", "cavity/case.toml", "--json"))["converged"]
