"""This module reads OpenFOAM's polyMesh folders, in text or binary, gzipped or not."""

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


class _File:
    """This reads one file of a polyMesh folder, list after list."""

    def __init__(self, folder: Path, name: str) -> None:
        path = _existing(folder, name)
        if path is None:
            raise InputError(f"the polyMesh has no file {name!r}")
        self.name, self.data = name, contents(path)
        header = re.search(rb"FoamFile\s*\{([^}]*)\}", self.data)
        if header is None:
            raise damaged(name, "it has no FoamFile header")
        self.header, self.position = header[1], header.end()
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


def _existing(folder: Path, name: str) -> Path | None:
    """Return the path of the named file or of its gzipped form, or None."""
    return next((path for path in (folder / name, folder / f"{name}.gz") if path.is_file()), None)


def read(path: Path) -> RawMesh:
    """Read a polyMesh folder, or the one in a case. Cell zones become regions."""
    folders = (path, path / "polyMesh", path / "constant" / "polyMesh")
    folder = next((folder for folder in folders if _existing(folder, "points")), None)
    if folder is None:
        raise InputError("it is a folder, but not an OpenFOAM case or polyMesh with its `points`")
    points = _File(folder, "points").numbers(np.float64, 3).reshape(-1, 3)
    faces = _faces(_File(folder, "faces"))
    owner, neighbour = (_File(folder, name).numbers(np.int64) for name in ("owner", "neighbour"))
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
    for name, (first, count) in _patches(_File(folder, "boundary")).items():
        if count and not len(neighbour) <= first <= len(faces) - count:
            raise damaged("boundary", f"patch {name!r:.60} is not among the boundary faces")
        raw.patches[name] = side_of_face[first : first + count]
    if sum(map(len, raw.patches.values())) != len(faces) - len(neighbour):
        raise damaged("boundary", "its patches do not add up to the boundary faces")
    if _existing(folder, "cellZones"):
        raw.regions = _zones(_File(folder, "cellZones"), len(raw.shells))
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


def _patches(file: _File) -> dict[str, tuple[int, int]]:
    """Return each patch's first face and number of faces."""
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
        first, count = (
            re.search(k + rb"\s+(\d{1,18})\s*;", body) for k in (b"startFace", b"nFaces")
        )
        if first is None or count is None:
            raise damaged("boundary", f"patch {name!r:.60} lacks startFace or nFaces")
        result[name] = int(first[1]), int(count[1])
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
