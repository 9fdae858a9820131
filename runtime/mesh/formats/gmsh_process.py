"""This module has Gmsh, in a separate process, turn a geometry or a foreign mesh into a .msh."""

from __future__ import annotations

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from rheoforge.errors import InputError
from rheoforge.files import text
from rheoforge.runtime.mesh.formats import msh
from rheoforge.runtime.mesh.formats.numbers import contents
from rheoforge.runtime.mesh.raw import RawMesh

_SCRIPT = """
import sys
sys.path.insert(0, sys.argv[1])
import gmsh
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
try:
    gmsh.open(sys.argv[2])
    dimension = gmsh.model.getDimension()
    if dimension > 0 and not len(gmsh.model.mesh.getElementTypes(dimension)):
        gmsh.model.mesh.generate(dimension)
    # A geometry's groups choose what is meshed, but a mesh keeps the cells that have no group.
    everything = sys.argv[2] != "shape.geo" or not gmsh.model.getPhysicalGroups(dimension)
    for name, value in (("MshFileVersion", 4.1), ("Binary", 1), ("SaveAll", everything)):
        gmsh.option.setNumber("Mesh." + name, value)
    gmsh.write("shape.msh")
except Exception as error:
    sys.exit(str(error))
"""


def read_unv(path: Path) -> RawMesh:
    """Read an I-DEAS universal file, as Salome writes it. Groups of elements keep their names."""
    data = contents(path)
    if not re.search(rb"\n\s*-1\s*\Z", data[-200:]):
        raise InputError("the file is truncated: its last dataset is not closed by -1")
    with TemporaryDirectory() as folder:
        # A copy, because Gmsh also runs any script NAME.opt that lies beside a file.
        (copy := Path(folder, "shape.unv")).write_bytes(data)
        raw = run_gmsh(copy, "read", "an I-DEAS universal (.unv) file")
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


def run_gmsh(file: Path, verb: str, kind: str) -> RawMesh:
    """Return the mesh that Gmsh makes of a file named shape.*, in a folder of its own.

    Messages say that Gmsh was to `verb` a file of this `kind`.
    """
    if (spec := find_spec("gmsh")) is None or spec.origin is None:
        raise InputError(f"Gmsh is needed to {verb} {kind}: run `pip install gmsh`")
    done = subprocess.run(
        [sys.executable, "-I", "-c", _SCRIPT, str(Path(spec.origin).parent), file.name],
        cwd=file.parent,
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    if not done.returncode and (result := file.with_suffix(".msh")).is_file():
        return msh.read(result)
    reason = text(done.stderr).strip().rpartition("\n")[2] or "it stopped without a word"
    if library := re.search(r"(\S+): cannot open shared object file", reason):
        raise InputError(
            f"Gmsh is installed, but cannot start without the system library {library[1]:.80}. "
            "On Debian or Ubuntu, run `apt install libglu1-mesa libgl1 libxcursor1 libxft2 "
            "libxinerama1 libgomp1`; without root, `conda install -c conda-forge python-gmsh`"
        )
    reason = re.sub(r"'[^']*shape\.\w+', ", "", reason)
    raise InputError(f"Gmsh could not {verb} it: {reason:.300}")
