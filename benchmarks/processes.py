"""Run and time whole processes, of rheoforge or of a peer, for the benchmarks."""

from __future__ import annotations

import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import rheoforge

WORKLOADS = Path(__file__).with_name("workloads")
PEERS = Path(__file__).with_name("peers")
GEOMETRY = Path(__file__).parents[1] / "tests" / "data" / "parts"
PEER_MODULES = ("peer_launcher", "ngsolve_cholesky")


@dataclass(frozen=True)
class Timed:
    """The wall time, peak memory and output of one process."""

    seconds: float
    peak_mb: float
    output: Any  # what it printed, as JSON


def timed(command: Sequence[object], **environment: str) -> Timed:
    """Run a command with these extra environment variables. Exit if it fails."""
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        started = time.perf_counter()
        words = list(map(str, command))
        process = subprocess.Popen(words, stdout=out, stderr=err, env=os.environ | environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        out.seek(0), err.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(words)} failed:\n{err.read().decode()[-2000:]}")
        text = out.read().decode()
    output = json.loads(text[text.index("{") :]) if "{" in text else None
    return Timed(seconds, usage.ru_maxrss / 1024, output)


def run_case(
    case: Path, threads: int, *settings: str, launcher: Sequence[object] = (), **environment: str
) -> Timed:
    """Time `rheoforge run` on a case. Each setting is the KEY=VALUE of a `--set` option."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*launcher, sys.executable, "-m", "rheoforge", "run", case, "-o", folder]
        command += ["--json", "--threads", threads, *(f"--set={each}" for each in settings)]
        return timed(command, **environment)


def make_mesh(geometry: Path, mesh: Path, **numbers: float) -> Path:
    """Mesh a .geo file, with other values for its constants, and return the mesh's path."""
    # Gmsh gets a process of its own, since a timed child inherits this one's peak memory.
    gmsh = [sys.executable, "-c", "import gmsh, sys; gmsh.initialize(sys.argv, run=True)"]
    options = [word for pair in numbers.items() for word in ("-setnumber", *pair)]
    timed([*gmsh, geometry, *options, "-3", "-format", "msh41", "-v", "1", "-o", mesh])
    return mesh


def make_cylinder_mesh() -> Path:
    """Mesh peers/cylinder.geo into peers/cylinder.msh, and return the mesh's path."""
    return make_mesh(PEERS / "cylinder.geo", PEERS / "cylinder.msh")


class Peer:
    """Runs the peers' scripts under one interpreter, from a copy that holds their bytecode."""

    def __init__(self, python: Path, cylinder_mesh: Path | None, **environment: str) -> None:
        self._python, self._folder = python, tempfile.TemporaryDirectory()
        # FEniCSx looks there for its compiler.
        self._environment = environment | {"PATH": f"{python.parent}:/usr/bin:/bin"}
        own = (Path(__file__).with_name(f"{name}.py") for name in PEER_MODULES)
        for file in (*PEERS.glob("*.py"), *own):
            shutil.copyfile(file, Path(self._folder.name, file.name))
        if cylinder_mesh:
            shutil.copyfile(cylinder_mesh, Path(self._folder.name, "cylinder.msh"))
        timed([python, "-m", "compileall", "-q", self._folder.name])

    def run(self, module: str, *arguments: object) -> Timed:
        """Time the `main` function of a peer's module."""
        launcher = Path(self._folder.name, "peer_launcher.py")
        return timed([self._python, launcher, module, *arguments], **self._environment)


def compile_bytecode() -> None:
    """Compile rheoforge's bytecode, as pip does for any install that is not editable."""
    package = Path(rheoforge.__file__).parent
    for folder in (package, *(child for child in package.iterdir() if child.is_symlink())):
        compileall.compile_dir(folder, quiet=1, force=True)


def table(head: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Return the rows as a Markdown table."""
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"
