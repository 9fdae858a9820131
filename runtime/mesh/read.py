"""This module recognises the format of a mesh file, and hands the file to its reader."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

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
    (rb"(?im)^[ \t]{0,80}\*(node|heading)\b", "abaqus", "read"),
    (rb"\A# vtk DataFile", "meshio_readers", "read_vtk"),
    (rb"\A\s*-1[ \t\r]*\n\s*\d{2,4}[ \t\r]*\n", "gmsh_process", "read_unv"),
)
# A pattern in the first bytes of each CAD format, and the suffix by which Gmsh knows the format.
_CAD = (
    (rb"\A\s*ISO-10303-21", ".step"),
    (rb"\A.{72}S[ 0]{6}1\r?\n", ".iges"),
    (rb"\A\s*(DBRep_DrawableShape|CASCADE Topology)", ".brep"),
)
_SUFFIXES = {
    ".inp": ("abaqus", "read"),
    ".node": ("polytopal", "read_node_ele"),
    ".ele": ("polytopal", "read_node_ele"),
    ".med": ("meshio_readers", "read_med"),
    ".rmed": ("meshio_readers", "read_med"),
    ".meshb": ("meshio_readers", "read_meshb"),
}
_SUPPORTED = "Gmsh, VTU, VTK, XDMF, Medit, Abaqus, MED, UNV, .typ2, .node/.ele, FVCA6, OpenFOAM"
_CONVERT = "convert it to Gmsh's .msh, to .vtu or to an OpenFOAM polyMesh"
_BY_GMSH = "convert it with `gmsh FILE -save -o mesh.msh`"
_UNSUPPORTED = (
    (rb"\A\s*\(\d+[\s(]", f"Fluent meshes are not supported; {_CONVERT}"),
    (rb"\A\s*\$NOD\b", "Gmsh's format 1 is not supported; save the mesh with `-format msh41`"),
    (rb"(?s)\A\x89HDF.*CGNS|\A.{4}ADF Database", f"CGNS meshes are not supported; {_BY_GMSH}"),
    (rb"\A\x89HDF", f"HDF5 is read only through an .xdmf or as a .med file; {_CONVERT}"),
    (rb"(?m)^(BEGIN BULK|GRID[ *,]+\d)", f"Nastran meshes are not supported; {_BY_GMSH}"),
    (rb"GAMBIT NEUTRAL FILE", f"Gambit's neutral files are not supported; {_BY_GMSH}"),
    (rb"<dolfin\b", "DOLFIN's XML is not supported; save the mesh and its markers with XDMFFile"),
    (rb"(?i)Created by COMSOL", f"COMSOL meshes are not supported; {_CONVERT}"),
    (rb"(?im)^NBLOCK,", f"Ansys meshes (.cdb) are not supported; {_CONVERT}"),
    (rb"(?m)^\*KEYWORD\b", f"LS-DYNA meshes are not supported; {_CONVERT}"),
    (rb"\AMFEM ", "MFEM meshes are not supported; save it as .vtu with Mesh::PrintVTU"),
    (rb"(?im)\A#!TDV|^\s{0,9}VARIABLES\s*=", f"Tecplot files are not supported; {_CONVERT}"),
    (rb"\ACDF[\x01\x02\x05]", f"Exodus meshes are not supported; {_CONVERT}"),
    (rb"(?m)^NDIME=", f"SU2 meshes are not supported; {_CONVERT}"),
    (rb"(?m)^mesh3d\b", f"Netgen meshes are not supported; {_CONVERT}"),
    (rb"\Asolid\b", "STL files hold shapes, not cells; mesh it with Gmsh"),
    (
        rb"\A(\x93NUMPY|PK\x03\x04)",
        "pass NumPy arrays to rheoforge.Mesh.from_arrays, or save a .vtu",
    ),
)
_SIDE_READERS = {
    b"<VTKFile": ("vtu", "grids"),
    b"<Xdmf": ("xdmf", "grids"),
    b"# vtk DataFile": ("meshio_readers", "vtk_grids"),
}
_SIDE_SUFFIXES = (".vtp", ".vtu", ".vtk", ".xdmf", ".xmf")
_FOAM_FILES = ("points", "faces", "owner", "neighbour", "boundary")


def read_mesh(
    path: str | os.PathLike[str],
    *,
    scale: float = 1.0,
    axisymmetric: bool = False,
    sides: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    parameters: Mapping[str, float] | None = None,
    size: float | None = None,
    order: int | None = None,
    smooth: bool = False,
) -> Mesh:
    r"""Read and check a mesh file, or an OpenFOAM case or polyMesh folder.

    The formats are Gmsh (.msh, and .geo if Gmsh is installed), VTU, legacy VTK, XDMF, Medit,
    Abaqus, MED, UNV (through Gmsh), .typ2, .node/.ele, FVCA6 and OpenFOAM. The format is recognised
    from the content where possible, and otherwise from the suffix. Cells that touch through
    duplicate points or hanging nodes are joined, with a warning. Gmsh also meshes STEP, IGES and
    BREP files. The coordinates of a STEP or IGES file are converted to millimetres.

    Args:
        path: The file or folder.
        scale: A factor for the coordinates, such as 1e-3 to turn millimetres into metres.
        axisymmetric: Whether x is an axis of symmetry and y the radius.
        sides: A second file that holds the mesh's named faces, as FEniCS and SimVascular write
            them (XDMF, .vtp, .vtu or .vtk). Each label in it names a side. In a folder or a list
            of several files, each file is one side, named after the file.
        parameters: Values for the names that a .geo file declares with DefineConstant.
        size: The largest size of the cells that Gmsh makes, before `scale`.
        order: The polynomial degree of the cells that Gmsh makes, from 1 to 5. By default it is
            the file's own, or else 2 if the geometry has curves.
        smooth: Whether to recover the round walls of a first-order mesh from its facets. Sharp
            edges stay sharp, and flat faces flat.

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
    sides = () if sides is None else sides
    side_files = [sides] if isinstance(sides, str) or not isinstance(sides, Sequence) else sides
    for file in (path, *side_files):
        if not isinstance(file, str | os.PathLike) or "\0" in str(file):
            raise InputError(f"a mesh file is given by its path, not by {file!r:.60}")
    if not isinstance(smooth, bool | np.bool_):
        raise InputError(f"smooth must be true or false, not {smooth!r:.60}")
    with located(path):
        try:
            raw = _raw_mesh(Path(path), scale, parameters=parameters, size=size, order=order)
            if side_files:
                _add_side_files(raw, [Path(file) for file in side_files])
            if hasattr(raw, "restored") and not side_files:  # see `vtu_names.WrittenMesh`
                mesh: Mesh = raw.restored(str(path), scale, axisymmetric)
            else:
                mesh = build(raw, str(path), scale, axisymmetric)
            if smooth:
                from rheoforge.runtime.mesh.smoothing import smoothed

                if mesh.order == 1:
                    return smoothed(mesh)
                mesh = smoothed(mesh)  # it only warns
            if raw.drawing is None:
                return mesh
            from rheoforge.runtime.mesh.cad import CadModel

            return replace(mesh, cad=CadModel(mesh, raw.drawing, float(scale)))
        except OSError as error:
            other = f" {error.filename}" if error.filename not in (None, str(Path(path))) else ""
            raise InputError(f"cannot read{other or ' it'}: {error.strerror or error}") from None
        except MemoryError:
            raise InputError("the mesh does not fit in this machine's memory") from None


def _raw_mesh(path: Path, scale: float, **options: object) -> RawMesh:
    """Read a mesh, or have Gmsh make one of a geometry with these `options`."""
    module, function, path = _reader(path)
    if module != "geo" and function != "read_cad":
        for key in (key for key, value in options.items() if value not in (None, {})):
            raise InputError(
                f"{key}: this file is a mesh already, and {key} applies only to a geometry that "
                "Gmsh meshes (.geo, STEP, IGES or BREP)"
            )
        raw: RawMesh = _call(module, function, path)
        return raw
    from rheoforge.runtime.mesh.formats import geo
    from rheoforge.runtime.mesh.formats.gmsh_process import Meshing, read_cad

    meshing = Meshing.checked(**options)
    if module == "geo":
        return geo.read(path, meshing)
    raw = read_cad(path, meshing, suffix := _cad_suffix(_head(path)))
    if suffix != ".brep" and scale == 1:
        raw.notes.append(
            "the coordinates are in millimetres, whatever unit the file was saved in; "
            "scale = 1e-3 gives metres"
        )
    return raw


def _cad_suffix(head: bytes) -> str:
    """Return the usual suffix of a CAD file that begins with `head`, or "" for any other file."""
    return next((suffix for mark, suffix in _CAD if re.search(mark, head)), "")


def _reader(path: Path) -> tuple[str, str, Path]:
    """Return the module and the function that read a file, and the path to give them."""
    name = path.name.lower().removesuffix(".gz")
    if path.is_dir():
        return "foam", "read", path
    head, suffix = _head(path), Path(name).suffix
    if suffix == ".foam" or (name in _FOAM_FILES and b"FoamFile" in head):
        return "foam", "read", path.parent
    if not head:
        raise InputError("the file is empty")
    if suffix == ".geo":
        return "geo", "read", path
    if _cad_suffix(head):
        return "gmsh_process", "read_cad", path
    for signature, module, function in _SIGNATURES:
        if re.search(signature, head):
            return module, function, path
    if suffix in _SUFFIXES:
        return *_SUFFIXES[suffix], path
    raise InputError(
        _unsupported(head) or f"it is not a mesh of a supported format ({_SUPPORTED}); {_CONVERT}"
    )


def _add_side_files(raw: RawMesh, given: list[Path]) -> None:
    """Name the mesh's faces by the labels in one file, or after each of several files."""
    from rheoforge.runtime.mesh.formats.sides import add_sides

    files = []
    for path in given:
        inside = [file for file in sorted(path.glob("*")) if file.suffix.lower() in _SIDE_SUFFIXES]
        if path.is_dir() and not inside:
            raise InputError(f"sides: {path} holds no {', '.join(_SIDE_SUFFIXES)} file")
        files += inside or [path]
    by_label = len(given) == 1 and files == given
    for file in files:
        with located(f"sides: {file}"):
            head = _head(file)
            reader = next((own for mark, own in _SIDE_READERS.items() if mark in head), None)
            if reader is None:
                raise InputError(_unsupported(head) or "sides are read from XDMF and VTK files")
            grids = _call(*reader, file)
            # DOLFINx writes the cells again before their tags.
            for grid in [grid for grid in grids if grid.dimension == raw.dimension - 1] or grids:
                if lost := add_sides(raw, grid, file.stem, by_label=by_label):
                    raise InputError(
                        f"{lost} of its {grid.n_elements} faces are no faces of the mesh's cells. "
                        "Save both files from the same mesh, in the same units"
                    )


def _unsupported(head: bytes) -> str | None:
    """Return the name and the remedy for a format that is known but not read."""
    return next((message for mark, message in _UNSUPPORTED if re.search(mark, head)), None)


def _head(path: Path) -> bytes:
    """Return the first bytes of the file, unpacked if it is gzipped."""
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file")
    with path.open("rb") as file:
        head = file.read(_HEAD)
    return contents(path)[:_HEAD] if head[:2] == b"\x1f\x8b" else head.removeprefix(b"\xef\xbb\xbf")


def _call(module: str, function: str, path: Path) -> Any:
    """Import a reader and call it. Importing all the readers would slow a short run."""
    reader = getattr(import_module(f"rheoforge.runtime.mesh.formats.{module}"), function)
    with np.errstate(over="ignore", invalid="ignore"):  # numbers are checked once they are read
        return reader(path)
