"""Reading a mesh file, whose format is told from its content where that is possible."""

from __future__ import annotations

import os
import re
from importlib import import_module
from pathlib import Path

from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.build import build
from rheoforge.runtime.mesh.draft import Draft
from rheoforge.runtime.mesh.mesh import Mesh

# How a file starts, and the module and function of `formats` that read its bytes.
_SIGNATURES = (
    (rb"(?m)^\s{0,9}\$(MeshFormat|Comments)\b", "msh", "read"),
    (rb"<VTKFile\b", "vtu", "read"),
    (rb"Number of control volume", "polytopal", "read_fvca6"),
    (rb"(?m)^[ \t]*MeshVersionFormatted\b", "medit", "read"),
    (rb"(?i)\A\s*vertices\b", "polytopal", "read_typ2"),
)
_CONVERT = "convert it to Gmsh's .msh, to .vtu or to an OpenFOAM polyMesh"
_UNSUPPORTED = (
    (rb"\A\s*\(\d+[\s(]", f"Fluent meshes are not supported; {_CONVERT}"),
    (rb"\A\s*\$NOD\b", "Gmsh's format 1 is not supported; save the mesh with `-format msh41`"),
)
_FOAM_FILES = ("points", "faces", "owner", "neighbour", "boundary")


def read_mesh(
    path: str | os.PathLike[str], *, scale: float = 1.0, axisymmetric: bool = False
) -> Mesh:
    """Read and check a mesh file, or an OpenFOAM case or polyMesh folder.

    `scale` multiplies the coordinates. In an `axisymmetric` mesh x is the axis and y the radius.
    """
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"a mesh file is given by its path, not by {path!r:.60}")
    with located(path):
        try:
            return build(_draft(Path(path)), str(path), scale, axisymmetric)
        except OSError as error:
            other = f" {error.filename}" if error.filename not in (None, str(Path(path))) else ""
            raise InputError(f"cannot read{other or ' it'}: {error.strerror or error}") from None
        except MemoryError:
            raise InputError("the mesh does not fit in this machine's memory") from None


def _draft(path: Path) -> Draft:
    if path.is_dir():
        return _read_with("foam", "read", path)
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file")
    data, suffix = path.read_bytes().removeprefix(b"\xef\xbb\xbf"), path.suffix.lower()
    if suffix == ".foam" or path.name.removesuffix(".gz") in _FOAM_FILES:
        return _read_with("foam", "read", path.parent)
    if not data or data.isspace():
        raise InputError("the file is empty")
    if suffix == ".geo":
        return _read_with("geo", "read", path)
    head = data[:4096]
    for signature, module, function in _SIGNATURES:
        if re.search(signature, head):
            return _read_with(module, function, data)
    for signature, message in _UNSUPPORTED:
        if re.search(signature, head):
            raise InputError(message)
    if suffix == ".inp":
        return _read_with("abaqus", "read", path)
    if suffix in (".node", ".ele"):
        return _read_with("polytopal", "read_node_ele", path)
    return _read_with("others", "read", path)


def _read_with(module: str, function: str, source: bytes | Path) -> Draft:
    """Readers load on demand, since start-up time counts in a short run."""
    reader = getattr(import_module(f"rheoforge.runtime.mesh.formats.{module}"), function)
    draft: Draft = reader(source)
    return draft
