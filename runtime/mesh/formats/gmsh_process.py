"""This module has Gmsh, in a separate process, turn a geometry or a foreign mesh into a .msh."""

from __future__ import annotations

import json
import re
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, finite_number, located
from rheoforge.files import text
from rheoforge.runtime.mesh.formats import msh
from rheoforge.runtime.mesh.formats.numbers import contents
from rheoforge.runtime.mesh.limits import largest_data
from rheoforge.runtime.mesh.raw import Drawing, RawMesh

_PROGRAM = Path(__file__).with_name("gmsh_program.py")
_HIGHEST_ORDER = 5
_BYTES_OF_A_CELL = 100  # in Gmsh's file
_UNREPEATABLE = (
    "Gmsh does not mesh it the same way twice, so {}. Read it again, with General.NumThreads = 1 "
    "if it sets more"
)
# Ways to get a mesh's surfaces again, from the quickest to the most faithful. Meshing the volumes
# may change the surfaces, and so may drawing the helices of twisted layers more finely.
_REPEATS = (
    {"surfaces_only": True, "fine_helices": True},
    {"surfaces_only": False, "fine_helices": True},
    {"surfaces_only": False, "fine_helices": False},
)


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
    settings = vars(meshing) | {"file": file.name, "curve": curve, "cad": cad}
    files = {own.name: own.read_bytes() for own in file.parent.iterdir()}
    _run(settings, file.with_suffix(".msh"), verb, kind)
    raw = msh.read(file.with_suffix(".msh"))
    if file.with_name("twisted").exists():
        raw.notes.append(
            "Gmsh curves twisted layers along a coarse spline, which may miss the true wall "
            "and change the flow by several per cent; use order = 1 with smooth = true"
        )
    if file.with_name("fingerprint").exists():
        raw.drawing = Drawing(files, settings, *_surfaces(file.parent))
    return raw


def surface_elements(drawing: Drawing, order: int, *, fans: bool) -> Floats:
    """Return the triangles, or in 2D the lines, that Gmsh laid on a drawing's surfaces.

    A row (corners + nodes, 3) holds the straight corners, and then the nodes at this `order` in
    Gmsh's sequence. Quadrilaterals are cut along both diagonals and, with `fans`, round the middle.
    """
    for repeat in _REPEATS:
        with _folder_of(drawing.files) as folder:
            settings = drawing.settings | repeat | {"surface_order": order, "fans": fans}
            _run(settings, folder / "elements.npy", "curve", "the walls of a geometry")
            fingerprint, elements = _surfaces(folder)
        if elements is not None and abs(fingerprint - drawing.fingerprint) < 1e-5:
            return elements
    raise InputError(_UNREPEATABLE.format("its walls cannot be curved anew"))


def entities(drawing: Drawing, samples: int, noted: str, *, with_cells: bool) -> dict[str, Any]:
    """Return the points, curves, surfaces and volumes of a drawing, as arrays by name.

    "listed" is JSON, with a row for each: its dimension, tag and kind, whether it is OpenCASCADE's,
    and the rows of its borders and of what is embedded in it. "samples ROW" holds points (..., 3)
    on it, about `samples` across a surface. Each variable whose name has `noted` in it is there.
    `with_cells` adds the mesh's corners, as "points", and its elements, as "cells ROW CORNERS".
    """
    settings = drawing.settings | {"samples": samples, "noted": noted, "with_cells": with_cells}
    for fine_helices in (True, False):
        with _folder_of(drawing.files) as folder:
            file = folder / "entities.npz"
            _run(settings | {"fine_helices": fine_helices}, file, "build", "a .geo file")
            if not with_cells or abs(_surfaces(folder)[0] - drawing.fingerprint) < 1e-5:
                with np.load(file) as arrays:
                    return dict(arrays)
    raise InputError(_UNREPEATABLE.format("its cells cannot be moved"))


@contextmanager
def _folder_of(files: Mapping[str, bytes]) -> Iterator[Path]:
    """Provide a temporary folder that holds these files."""
    with TemporaryDirectory() as name:
        for file, content in files.items():
            Path(name, file).write_bytes(content)
        yield Path(name)


def _surfaces(folder: Path) -> tuple[float, Floats | None]:
    """Return the fingerprint and any elements that `gmsh_program` has left in a folder."""
    fingerprint, file = float((folder / "fingerprint").read_bytes()), folder / "elements.npy"
    return fingerprint, np.load(file) if file.exists() else None


def _run(settings: Mapping[str, object], result: Path, verb: str, kind: str) -> None:
    """Run `gmsh_program` in the folder of `result`, which it is to write."""
    if (spec := find_spec("gmsh")) is None or spec.origin is None:
        raise InputError(f"Gmsh is needed to {verb} {kind}: run `pip install gmsh`")
    settings = {**settings, "most_cells": largest_data() // _BYTES_OF_A_CELL}
    done = subprocess.run(
        [sys.executable, "-I", _PROGRAM, Path(spec.origin).parent, json.dumps(settings)],
        cwd=result.parent,
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    if not done.returncode and result.exists():
        return
    reason = text(done.stderr).strip().rpartition("\n")[2] or "it stopped without a word"
    if library := re.search(r"(\S+): cannot open shared object file", reason):
        raise InputError(
            f"Gmsh is installed, but cannot start without the system library {library[1]:.80}. "
            "On Debian or Ubuntu, run `apt install libglu1-mesa libgl1 libxcursor1 libxft2 "
            "libxinerama1 libgomp1`; without root, `conda install -c conda-forge python-gmsh`"
        )
    reason = re.sub(r"'[^']*shape\.\w+', ", "", reason)
    raise InputError(f"Gmsh could not {verb} it: {reason:.300}")
