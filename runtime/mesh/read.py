"""Reading a mesh file, whose format is told from its content where that is possible."""

from __future__ import annotations

import os
import re
from importlib import import_module
from pathlib import Path

import numpy as np

from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.build import build
from rheoforge.runtime.mesh.draft import Draft
from rheoforge.runtime.mesh.formats.numbers import contents
from rheoforge.runtime.mesh.mesh import Mesh

_HEAD = 16384
# How a file starts, and the module and function of `formats` that read it.
_SIGNATURES = (
    (rb"(?m)^\s{0,9}\$(MeshFormat|Comments)\b", "msh", "read"),
    (rb"<VTKFile\b", "vtu", "read"),
    (rb"<Xdmf\b", "xdmf", "read"),
    (rb"Number of control volume", "polytopal", "read_fvca6"),
    (rb"(?m)^[ \t]*MeshVersionFormatted\b", "medit", "read"),
    (rb"(?i)\A\s*vertices\b", "polytopal", "read_typ2"),
    (rb"(?im)^\*(node|heading)\b", "abaqus", "read"),
    (rb"\A# vtk DataFile", "others", "read_vtk"),
)
_SUFFIXES = {
    ".inp": ("abaqus", "read"),
    ".node": ("polytopal", "read_node_ele"),
    ".ele": ("polytopal", "read_node_ele"),
    ".med": ("others", "read_med"),
    ".meshb": ("others", "read_meshb"),
}
_SUPPORTED = "Gmsh, VTU, VTK, XDMF, Medit, Abaqus, MED, .typ2, .node/.ele, FVCA6, OpenFOAM"
_CONVERT = "convert it to Gmsh's .msh, to .vtu or to an OpenFOAM polyMesh"
_UNSUPPORTED = (
    (rb"\A\s*\(\d+[\s(]", f"Fluent meshes are not supported; {_CONVERT}"),
    (rb"\A\s*\$NOD\b", "Gmsh's format 1 is not supported; save the mesh with `-format msh41`"),
    (rb"\A\x89HDF", f"HDF5 is read only through an .xdmf or as a .med file; {_CONVERT}"),
    (rb"\ACDF[\x01\x02\x05]", f"Exodus meshes are not supported; {_CONVERT}"),
    (rb"(?m)^NDIME=", f"SU2 meshes are not supported; {_CONVERT}"),
    (rb"(?m)^mesh3d\b", f"Netgen meshes are not supported; {_CONVERT}"),
    (rb"\A(solid\b|ISO-10303)", "STL and STEP files hold shapes, not cells; mesh it with Gmsh"),
    (
        rb"\A(\x93NUMPY|PK\x03\x04)",
        "pass NumPy arrays to rheoforge.Mesh.from_arrays, or save a .vtu",
    ),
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
    name = path.name.lower().removesuffix(".gz")
    if path.is_dir():
        return _read_with("foam", "read", path)
    head, suffix = _head(path), Path(name).suffix
    if suffix == ".foam" or (name in _FOAM_FILES and b"FoamFile" in head):
        return _read_with("foam", "read", path.parent)
    if not head:
        raise InputError("the file is empty")
    if suffix == ".geo":
        return _read_with("geo", "read", path)
    for signature, module, function in _SIGNATURES:
        if re.search(signature, head):
            return _read_with(module, function, path)
    if suffix in _SUFFIXES:
        return _read_with(*_SUFFIXES[suffix], path)
    for signature, message in _UNSUPPORTED:
        if re.search(signature, head):
            raise InputError(message)
    raise InputError(f"it is not a mesh of a supported format ({_SUPPORTED}), or it is damaged")


def _head(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file")
    with path.open("rb") as file:
        head = file.read(_HEAD)
    return contents(path)[:_HEAD] if head[:2] == b"\x1f\x8b" else head.removeprefix(b"\xef\xbb\xbf")


def _read_with(module: str, function: str, path: Path) -> Draft:
    """Readers load on demand, since start-up time counts in a short run."""
    reader = getattr(import_module(f"rheoforge.runtime.mesh.formats.{module}"), function)
    with np.errstate(over="ignore", invalid="ignore"):  # numbers are checked once they are read
        draft: Draft = reader(path)
    return draft
