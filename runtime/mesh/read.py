"""This module recognises the format of a mesh file, and hands the file to its reader."""

from __future__ import annotations

import os
import re
from importlib import import_module
from pathlib import Path

import numpy as np

from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.build import build
from rheoforge.runtime.mesh.formats.numbers import contents
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.raw import RawMesh

_HEAD = 16384
# A pattern in the first bytes of each format, and the module and function that read the format.
_SIGNATURES = (
    (rb"(?m)^\s{0,9}\$(MeshFormat|Comments)\b", "msh", "read"),
    (rb"<VTKFile\b", "vtu", "read"),
    (rb"<Xdmf\b", "xdmf", "read"),
    (rb"Number of control volume", "polytopal", "read_fvca6"),
    (rb"(?m)^[ \t]*MeshVersionFormatted\b", "medit", "read"),
    (rb"(?i)\A\s*vertices\b", "polytopal", "read_typ2"),
    (rb"(?im)^\*(node|heading)\b", "abaqus", "read"),
    (rb"\A# vtk DataFile", "meshio_readers", "read_vtk"),
    (rb"\A\s*-1[ \t\r]*\n\s*\d{2,4}[ \t\r]*\n", "gmsh_process", "read_unv"),
)
_SUFFIXES = {
    ".inp": ("abaqus", "read"),
    ".node": ("polytopal", "read_node_ele"),
    ".ele": ("polytopal", "read_node_ele"),
    ".med": ("meshio_readers", "read_med"),
    ".meshb": ("meshio_readers", "read_meshb"),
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
    r"""Read and check a mesh file, or an OpenFOAM case or polyMesh folder.

    The formats are Gmsh (.msh, and .geo if Gmsh is installed), VTU, legacy VTK, XDMF, Medit,
    Abaqus, MED, .typ2, .node/.ele, FVCA6 and OpenFOAM. The format is recognised from the content
    where possible, and otherwise from the suffix. Cells that touch through duplicate points or
    hanging nodes are joined, with a warning.

    Args:
        path: The file or folder.
        scale: A factor for the coordinates, such as 1e-3 to turn millimetres into metres.
        axisymmetric: Whether x is an axis of symmetry and y the radius.

    Raises:
        InputError: If the file cannot be read, or its cells are degenerate, tangled or overlapping.

    Example:
        >>> import pathlib, tempfile
        >>> import rheoforge as rf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "triangle.typ2")
        ...     _ = path.write_text("Vertices 3  0 0  1 0  0 1\ncells 1  3 1 2 3\n")
        ...     mesh = rf.read_mesh(path, scale=2)
        >>> mesh.cell_measures.tolist()
        [2.0]
    """
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"a mesh file is given by its path, not by {path!r:.60}")
    with located(path):
        try:
            return build(_raw_mesh(Path(path)), str(path), scale, axisymmetric)
        except OSError as error:
            other = f" {error.filename}" if error.filename not in (None, str(Path(path))) else ""
            raise InputError(f"cannot read{other or ' it'}: {error.strerror or error}") from None
        except MemoryError:
            raise InputError("the mesh does not fit in this machine's memory") from None


def _raw_mesh(path: Path) -> RawMesh:
    """Read the file with the reader that its first bytes, or else its suffix, call for."""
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
    """Return the first bytes of the file, unpacked if it is gzipped."""
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file")
    with path.open("rb") as file:
        head = file.read(_HEAD)
    return contents(path)[:_HEAD] if head[:2] == b"\x1f\x8b" else head.removeprefix(b"\xef\xbb\xbf")


def _read_with(module: str, function: str, path: Path) -> RawMesh:
    """Import a reader and call it. Importing all the readers would slow a short run."""
    reader = getattr(import_module(f"rheoforge.runtime.mesh.formats.{module}"), function)
    with np.errstate(over="ignore", invalid="ignore"):  # numbers are checked once they are read
        raw: RawMesh = reader(path)
    return raw
