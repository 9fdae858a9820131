"""This module has Gmsh, in a separate process, turn a geometry or a foreign mesh into a .msh."""

from __future__ import annotations

import json
import re
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from rheoforge.errors import InputError, finite_number, located
from rheoforge.files import text
from rheoforge.runtime.mesh.formats import msh
from rheoforge.runtime.mesh.formats.numbers import contents
from rheoforge.runtime.mesh.limits import largest_data
from rheoforge.runtime.mesh.raw import RawMesh

_PROGRAM = Path(__file__).with_name("gmsh_program.py")
_HIGHEST_ORDER = 5
_BYTES_OF_A_CELL = 100  # in Gmsh's file


@dataclass(frozen=True)
class Meshing:
    """How Gmsh is to mesh a geometry. Whatever is None is left to the file."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    size: float | None = None
    order: int | None = None

    @staticmethod
    def checked(parameters: object, size: object, order: object) -> Meshing:
        """Return these arguments of `read_mesh` as plain numbers, or refuse them."""
        parameters = {} if parameters is None else parameters
        if not isinstance(parameters, Mapping):
            raise InputError(f"parameters: expected numbers by name, not {parameters!r:.60}")
        numbers = {}
        for name, value in parameters.items():
            with located(f"parameters: {name!r:.60}"):
                numbers[str(name)] = finite_number(value)
        with located("size"):
            if (
                length := None if size is None else finite_number(size)
            ) is not None and length <= 0:
                raise InputError(f"expected a positive length, not {length:g}")
        with located("order"):
            degree = None if order is None else finite_number(order)
            if degree is not None and degree not in range(1, _HIGHEST_ORDER + 1):
                raise InputError(f"expected a whole number from 1 to {_HIGHEST_ORDER}, not {order}")
        return Meshing(numbers, length, None if degree is None else int(degree))


def read_cad(path: Path, meshing: Meshing, suffix: str) -> RawMesh:
    """Mesh a STEP, IGES or BREP file. `suffix` tells Gmsh which of these it is."""
    if meshing.parameters:
        raise InputError("parameters: only a .geo file has parameters")
    with TemporaryDirectory() as folder:
        # A copy, because Gmsh also runs any script NAME.opt that lies beside a file.
        (copy := Path(folder, f"shape{suffix}")).write_bytes(contents(path))
        return run_gmsh(copy, "mesh", "a CAD file", meshing, curve=True, cad=True)


def read_unv(path: Path) -> RawMesh:
    """Read an I-DEAS universal file, as Salome writes it. Groups of elements keep their names."""
    data = contents(path)
    if not re.search(rb"\n\s*-1\s*\Z", data[-200:]):
        raise InputError("the file is truncated: its last dataset is not closed by -1")
    with TemporaryDirectory() as folder:
        # A copy, because Gmsh also runs any script NAME.opt that lies beside a file.
        (copy := Path(folder, "shape.unv")).write_bytes(data)
        raw = run_gmsh(copy, "read", "an I-DEAS universal (.unv) file", Meshing())
    # A group's header is eight integers and its name. Gmsh passes over groups of nodes.
    datasets = re.findall(rb"(?ms)^ +-1\s+24(?:67|77)\s*?\n(.*?)^ +-1\s*?$", data)
    headers = re.findall(rb"(?m)^(?: +\d+){8}\s*?\n *([^\s\d].*?)\s*?$", b"".join(datasets))
    if b"0" not in headers:  # Gmsh's group for the elements that are in none
        raw.facets.pop("0", None)
        raw.regions.pop("0", None)
    if lost := [name for name in map(text, headers) if name not in raw.facets | raw.regions]:
        raw.notes.append(
            f"the groups {', '.join(map(repr, lost)):.200} hold no cells or faces, and are left "
            "out. To name a side by its nodes, export the mesh as .med"
        )
    return raw


def run_gmsh(
    file: Path, verb: str, kind: str, meshing: Meshing, *, curve: bool = False, cad: bool = False
) -> RawMesh:
    """Return the mesh that Gmsh makes of a file named shape.*, in a folder of its own.

    Messages say that Gmsh was to `verb` a file of this `kind`. With `curve`, a geometry with
    curves gets curved cells even if no order is given. A `cad` file holds shapes and no sizes.
    """
    if (spec := find_spec("gmsh")) is None or spec.origin is None:
        raise InputError(f"Gmsh is needed to {verb} {kind}: run `pip install gmsh`")
    settings = vars(meshing) | {"file": file.name, "curve": curve, "cad": cad}
    settings["most_cells"] = largest_data() // _BYTES_OF_A_CELL
    done = subprocess.run(
        [sys.executable, "-I", _PROGRAM, Path(spec.origin).parent, json.dumps(settings)],
        cwd=file.parent,
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    if not done.returncode and (result := file.with_suffix(".msh")).is_file():
        raw = msh.read(result)
        if file.with_name("twisted").exists():
            raw.notes.append(
                "Gmsh curves twisted layers along a coarse spline, which may miss the true wall "
                "and change the flow by several per cent; use order = 1 with smooth = true"
            )
        return raw
    reason = text(done.stderr).strip().rpartition("\n")[2] or "it stopped without a word"
    if library := re.search(r"(\S+): cannot open shared object file", reason):
        raise InputError(
            f"Gmsh is installed, but cannot start without the system library {library[1]:.80}. "
            "On Debian or Ubuntu, run `apt install libglu1-mesa libgl1 libxcursor1 libxft2 "
            "libxinerama1 libgomp1`; without root, `conda install -c conda-forge python-gmsh`"
        )
    reason = re.sub(r"'[^']*shape\.\w+', ", "", reason)
    raise InputError(f"Gmsh could not {verb} it: {reason:.300}")
