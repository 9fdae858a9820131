"""This module reads OpenFOAM's polyMesh folders, in text or binary, gzipped or not.

A case keeps its first mesh in constant/polyMesh. When the mesh moves or is refined, the files that
changed are written to TIME/polyMesh, and the others are found at an earlier time.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Ints, Ragged, starts
from rheoforge.errors import InputError
from rheoforge.files import text
from rheoforge.runtime.mesh.formats.numbers import (
    contents,
    counted_lists,
    damaged,
    parse,
    truncated,
)
from rheoforge.runtime.mesh.raw import RawMesh, check_indices
from rheoforge.runtime.mesh.shells import Shells

_COMMENT = rb"//[^\n]*|/\*.*?(?:\*/|\Z)"
_LIST = re.compile(rb"(?:\s|//[^\n]*\n|/\*.*?\*/)*+(\d{1,18})\s*([({])", re.DOTALL)
_ENTRY = re.compile(rb"(?<![^\s(){}])([^\s(){}]++)\s*\{")
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")
_TIME = re.compile(r"-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
# OpenFOAM's constraint types, which fix a patch's condition. Cyclic and processor have variants.
_CONSTRAINT = re.compile(r"empty|wedge|symmetry|symmetryPlane|overset|.*([cC]yclic|[pP]rocessor).*")
_RECONSTRUCT = "join the pieces with reconstructParMesh or reconstructPar, and read the whole case"


class _File:
    """This reads one file of a polyMesh folder, list after list."""

    def __init__(self, folders: list[Path], name: str) -> None:
        path = _existing(folders, name)
        if path is None:
            raise InputError(f"the polyMesh has no file {name!r}")
        self.name, self.data = name, contents(path)
        header = re.search(rb"FoamFile\s*\{([^}]*)\}", self.data)
        if header is None:
            raise damaged(name, "it has no FoamFile header")
        self.header, self.position = header[1], header.end()
        if b"decomposedBlockData" in self.header:
            raise InputError(f"it is a decomposed case, in the collated format; {_RECONSTRUCT}")
        self.binary = re.search(rb"format\s+binary", self.header) is not None

    def open_list(self) -> tuple[int, bytes]:
        """Step into the next list, and return its length and its opening bracket."""
        match = _LIST.match(self.data, self.position)
        if match is None:
            raise truncated(self.name)
        self.position = match.end()
        return int(match[1]), match[2]

    def numbers(self, dtype: type, width: int = 1) -> NDArray[Any]:
        """Read the next list as a flat array; each entry has `width` numbers."""
        count, bracket = self.open_list()
        if bracket == b"{":  # `n{value}` stands for n copies of one value
            value = parse(self._until(self.data.find(b"}", self.position)), self.name, dtype)
            values = np.tile(value[:width], min(count, 10**6))
        elif self.binary:
            bits = b"label" if dtype is np.int64 else b"scalar"
            stated = re.search(bits + rb"=(32|64)", self.header)
            size = int(stated[1]) // 8 if stated else 4 if dtype is np.int64 else 8
            code = f"{'>' if b'MSB' in self.header else '<'}{np.dtype(dtype).kind}{size}"
            end = self.position + count * width * size
            raw = self._until(end if self.data[end : end + 1] == b")" else -1)
            values = np.frombuffer(raw, code).astype(dtype)
        elif width > 1:
            values = self.remaining_numbers(dtype)
        else:
            values = parse(self._until(self.data.find(b")", self.position)), self.name, dtype)
        if len(values) != count * width:
            raise truncated(self.name)
        return values

    def remaining_numbers(self, dtype: type) -> NDArray[Any]:
        """Return the numbers from here to the file's last bracket, ignoring any nesting."""
        rest = re.sub(_COMMENT, b"", self.data[self.position :], flags=re.DOTALL)
        if rest.count(b")") != rest.count(b"(") + 1:
            raise truncated(self.name)
        return parse(rest[: rest.rfind(b")")].translate(_NO_BRACKETS), self.name, dtype)

    def _until(self, end: int) -> bytes:
        """Return the bytes up to `end` and step past it; -1 means that the file ends early."""
        if end < 0:
            raise truncated(self.name)
        part, self.position = self.data[self.position : end], end + 1
        return part


def _existing(folders: list[Path], name: str) -> Path | None:
    """Return the named file, or its gzipped form, in the first folder that has it, or None."""
    paths = (folder / own for folder in folders for own in (name, f"{name}.gz"))
    return next((path for path in paths if path.is_file()), None)


def _history(case: Path, until: float = np.inf) -> list[Path]:
    """Return the polyMesh folders that make up a case's mesh at a time, the latest first."""
    times = [
        own for own in case.iterdir() if _TIME.fullmatch(own.name) and float(own.name) <= until
    ]
    times.sort(key=lambda own: -float(own.name))
    folders = []
    for folder in (own / "polyMesh" for own in (*times, case / "constant")):
        if _existing([folder], "points") or _existing([folder], "boundary"):
            folders.append(folder)
        if _existing([folder], "faces"):
            break
    return folders


def _folders(path: Path) -> tuple[list[Path], list[str]]:
    """Return the folders in which to look for each file, and notes on any meshes passed over."""
    for folder in (path, path / "polyMesh"):
        if _existing([folder], "points"):
            time = folder.resolve().parent
            if _TIME.fullmatch(time.name) and not _existing([folder], "faces"):
                return [folder, *_history(time.parent, float(time.name))], []
            return [folder], []
    folders, notes = _history(path), []
    regions = ", ".join(
        f"constant/{own.parent.name}" for own in sorted(path.glob("constant/*/polyMesh"))
    )
    if not folders:
        if any(path.glob("processor*[0-9]")):
            raise InputError(f"it is a decomposed case, with no whole mesh; {_RECONSTRUCT}")
        if regions:
            raise InputError(f"the case has a mesh for each region; name one of {regions}")
        raise InputError("it is a folder, but not an OpenFOAM case or polyMesh with its `points`")
    if (time_name := folders[0].parent.name) != "constant":
        notes.append(
            f"the mesh of the latest time, {time_name}, is read; "
            "for another, name its polyMesh folder"
        )
    if regions:
        notes.append(f"the meshes of the regions are left out; to read one, name it: {regions}")
    return folders, notes


def _outdated(case: Path, n_cells: int) -> list[str]:
    """Return a note if the case was remeshed in parallel, so that its pieces hold another mesh."""
    try:
        pieces = [_history(own) for own in case.glob("processor[0-9]*") if own.is_dir()]
        total = sum(int(np.append(*_cells_of_faces(own)).max(initial=-1)) + 1 for own in pieces)
    except (InputError, OSError):  # the whole mesh does not depend on the pieces
        return []
    if total in (0, n_cells):
        return []
    return [
        f"its processor folders hold another mesh, of {total} cells and not {n_cells}; "
        f"to use that one, {_RECONSTRUCT}"
    ]


def _cells_of_faces(folders: list[Path]) -> tuple[Ints, Ints]:
    """Return the owner of each face, and the neighbour of each interior face."""
    return _File(folders, "owner").numbers(np.int64), _File(folders, "neighbour").numbers(np.int64)


def read(path: Path) -> RawMesh:
    """Read a polyMesh folder, or the latest mesh of a case. Cell zones become regions."""
    folders, notes = _folders(path)
    points = _File(folders, "points").numbers(np.float64, 3).reshape(-1, 3)
    faces = _faces(_File(folders, "faces"))
    owner, neighbour = _cells_of_faces(folders)
    neighbour = neighbour[: np.append(neighbour >= 0, False).argmin()]  # old files pad it with -1
    if not 0 < len(owner) == len(faces) >= len(neighbour):
        raise damaged("owner", "it does not have one cell for each face")
    check_indices(faces.flat, len(points), "a face refers to point")
    cell = np.append(owner, neighbour)
    check_indices(cell, len(faces), "a face refers to cell")
    order = np.argsort(cell, kind="stable")
    sides = faces.take(order % len(faces)).reversed(order >= len(faces))
    raw = RawMesh(points, 3, Shells.of_sides(starts(np.bincount(cell)), sides))
    side_of_face = np.argsort(order)
    raw.notes += notes + _outdated(path, len(raw.shells))
    for name, entries in _patches(_File(folders, "boundary")).items():
        first, count = int(entries["startFace"]), int(entries["nFaces"])
        if count and not len(neighbour) <= first <= len(faces) - count:
            raise damaged("boundary", f"patch {name!r:.60} is not among the boundary faces")
        raw.patches[name] = side_of_face[first : first + count]
        if count and _CONSTRAINT.fullmatch(entries.get("type", "")):
            raw.patch_types[name] = entries["type"]
            if "neighbourPatch" in entries:
                raw.patch_partners[name] = entries["neighbourPatch"]
    if any("processor" in own.lower() for own in raw.patch_types.values()):
        raw.notes.append(f"this is only one piece of a decomposed case; {_RECONSTRUCT}")
    if sum(map(len, raw.patches.values())) != len(faces) - len(neighbour):
        raise damaged("boundary", "its patches do not add up to the boundary faces")
    if _existing(folders, "cellZones"):
        raw.regions = _zones(_File(folders, "cellZones"), len(raw.shells))
    return raw


def _faces(file: _File) -> Ragged:
    """Return the points of each face, from a faceList or a faceCompactList."""
    if b"Compact" not in file.header and not file.binary:
        count, _ = file.open_list()
        return counted_lists(file.remaining_numbers(np.int64), count, "faces")
    start, flat = file.numbers(np.int64), file.numbers(np.int64)
    if not len(start) or start[0] or start[-1] != len(flat) or (start[1:] < start[:-1]).any():
        raise damaged("faces", "its offsets do not cut up its labels")
    return Ragged(start, flat)


def _patches(file: _File) -> dict[str, dict[str, str]]:
    """Return each patch's entries of one word, which include startFace and nFaces."""
    file.open_list()
    data = re.sub(_COMMENT, b"", file.data[file.position :], flags=re.DOTALL)
    result, position = {}, 0
    while entry := _ENTRY.search(data, position):
        depth, position = 1, len(data)
        for brace in re.compile(rb"[{}]").finditer(data, entry.end()):
            if not (depth := depth + (1 if brace[0] == b"{" else -1)):
                position = brace.end()
                break
        body, name = data[entry.end() : position], text(entry[1].strip(b'"'))
        while (outer := re.sub(rb"\{[^{}]*\}", b";", body)) != body:  # drop inner dictionaries
            body = outer
        pairs = re.findall(rb'(?<![^\s;])(\w+)\s+"?([^\s;"]+)"?\s*;', body)
        result[name] = entries = {text(key): text(value) for key, value in pairs}
        if not all(
            re.fullmatch("[0-9]{1,18}", entries.get(k, "")) for k in ("startFace", "nFaces")
        ):
            raise damaged("boundary", f"patch {name!r:.60} lacks startFace or nFaces")
    return result


def _zones(file: _File, n_cells: int) -> dict[str, Ints]:
    """Return the cells of each cell zone that is not empty."""
    result = {}
    labels = re.compile(rb"cellLabels\s+(List<label>)?")
    while entry := _ENTRY.search(file.data, file.position):
        if not (match := labels.search(file.data, entry.end())):
            break
        file.position = match.end()
        if re.compile(rb"\s*0\s*;").match(file.data, file.position):
            continue  # a binary file writes an empty zone without brackets
        if len(cells := file.numbers(np.int64)):
            check_indices(cells, n_cells, "a zone holds cell")
            result[text(entry[1].strip(b'"'))] = cells
    return result
