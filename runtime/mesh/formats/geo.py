"""This module meshes a Gmsh geometry (.geo) by running Gmsh in a separate process.

Gmsh's language can run programs and write files. So Gmsh gets a copy in an empty folder, with
comments and output statements removed and included files inserted, and only if that copy has none
of the keywords that reach outside. Strings are searched too: Gmsh skips over If blocks and macros
without regard to quotes, so it may take a string for code. The names of groups and variables that
hold such a word are therefore spelt differently in the copy.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import numpy as np

from rheoforge.errors import InputError, did_you_mean
from rheoforge.files import text
from rheoforge.runtime.mesh.formats.gmsh_process import Meshing, entities, run_gmsh
from rheoforge.runtime.mesh.formats.numbers import contents
from rheoforge.runtime.mesh.raw import Drawing, RawMesh

_MAX_FILES = 100
_SHAPES = (".step", ".stp", ".iges", ".igs", ".brep", ".stl")
_STRING = r""""[^"]*"|'[^']*'"""
_COMMENT = re.compile(rf"({_STRING})|//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_STATEMENT = re.compile(
    rf"(?P<verb>\bInclude|\bMerge|\bShapeFromFile\s*\()\s*(?P<file>{_STRING})(?P<end>\s*[;)])"
    rf"""|(?P<output>\b(?:Save|Print|Printf|Warning|Exit)\b(?!\s*[.=])(?:{_STRING}|[^;"'])*+;)|{_STRING}"""
)
# Each is refused as the end of a word too, since a number or a skipped block may run into it.
_REFUSED = re.compile(
    r"(System|SystemCall|OnelabRun|ExternalProcess|CommandLine|Include|Merge|MergeWithBoundingBox"
    r"|StringToName|S2N|Plugin|Solver|Save|Print|Printf|Warning|Error|CreateDir|Rename|RenameFile"
    r"|FileName|Sleep)(?![A-Za-z0-9_])"
)
_MERGE = "\0"  # stands for a checked Merge while the words are searched
# Added to a name that ends like a keyword, such as RunnerSystem, so that Gmsh cannot run it.
_DEFUSED = "_0x0_"
_NOTED = "_0x1_"  # added to a constant's name, for a variable that keeps its value
_DEFINITION = re.compile(rf"""\bDefineConstant\s*[\[(](?:{_STRING}|[^;"'])*+;|{_STRING}""")
_ASSIGNED = re.compile(r"(?<![\w.])([A-Za-z_]\w*)\s*(?:\[\s*\]\s*|\(\s*\)\s*)?=(?!=)")
_SETS_ORDER = re.compile(r"\bMesh\s*\.\s*ElementOrder\s*=(?!=)|\bSetOrder\b")
_LONGEST_EDGE = 3  # times the size; Gmsh's tetrahedra stay below this


def read(path: Path, meshing: Meshing) -> RawMesh:
    """Mesh a .geo file with Gmsh, and read the result."""
    with TemporaryDirectory() as folder:
        script = Path(folder, "shape.geo")
        script.write_text(code := harmless_copy(path, script.parent), encoding="utf-8")
        meshing = replace(meshing, parameters=_respelt(code, meshing.parameters))
        raw = run_gmsh(script, "mesh", "a .geo file", meshing, curve=not _SETS_ORDER.search(code))
    if meshing.size:
        edges = raw.points[raw.shells.sides.flat] - raw.points[raw.shells.sides.following()]
        if (longest := np.linalg.norm(edges, axis=1).max()) > _LONGEST_EDGE * meshing.size:
            raw.notes.append(
                f"size is {meshing.size:g}, but edges are up to {longest:.3g} long. It does not "
                "change the counts of cells that Transfinite and Layers give"
            )
    raw.facets = {name.replace(_DEFUSED, ""): faces for name, faces in raw.facets.items()}
    raw.regions = {name.replace(_DEFUSED, ""): cells for name, cells in raw.regions.items()}
    return raw


def geometry(
    drawing: Drawing, parameters: Mapping[str, float], samples: int, *, with_cells: bool = False
) -> tuple[dict[str, float], dict[str, Any]]:
    """Return all the constants, and the `entities`, with some `parameters` changed."""
    code = drawing.files["shape.geo"].decode()
    given = cast("dict[str, float]", drawing.settings["parameters"]) | _respelt(code, parameters)

    def noting(match: re.Match[str]) -> str:  # the script may assign to a constant later
        return match[0] + "".join(f"{own}{_NOTED}={own};" for own in _constants(match[0]).values())

    files = drawing.files | {"shape.geo": _DEFINITION.sub(noting, code).encode()}
    drawing = replace(drawing, files=files, settings=drawing.settings | {"parameters": given})
    arrays = entities(drawing, samples, _NOTED, with_cells=with_cells)
    values = {name: arrays.get(own + _NOTED) for name, own in _constants(code).items()}
    return {name: float(own[0]) for name, own in values.items() if own is not None}, arrays


def _respelt(script: str, parameters: Mapping[str, float]) -> dict[str, float]:
    """Return the parameters under their names in the script, and refuse any that it lacks."""
    known = _constants(script)
    for name in (name for name in parameters if name not in known):
        raise InputError(
            f"parameters: no DefineConstant sets {name!r:.60}; {did_you_mean(name, known, 1)}"
        )
    return {known[name]: value for name, value in parameters.items()}


def _constants(script: str) -> dict[str, str]:
    """Return the numbers that DefineConstant declares: each name as typed, and as respelt."""
    script = re.sub(_STRING, '""', script)
    names = []
    for block in re.findall(r"\bDefineConstant\s*[\[(]([^;]*)", script):
        # A number's attributes, in braces, have no equals signs.
        names += re.findall(r'(?:^|,)\s*([A-Za-z_]\w*)\s*=(?!=|[\s{]*")', block)
    return {name.replace(_DEFUSED, ""): name for name in names}


def harmless_copy(path: Path, folder: Path) -> str:
    """Return the script that Gmsh may run, and copy the CAD files that it names into `folder`."""
    script = _with_names_defused(_inlined(path, folder, []))
    if word := _REFUSED.search(script):
        line = script[script.rfind("\n", 0, word.start()) + 1 :].partition("\n")[0].strip()
        line = line.replace(_DEFUSED, "")
        raise InputError(
            f"{word[1]!r:.40} in {line!r:.80} could make Gmsh run programs or touch files, so it "
            "is refused. Take it out, or run Gmsh yourself and give the .msh file"
        )
    return script.replace(_MERGE, "Merge") + "\n"


def _with_names_defused(script: str) -> str:
    """Respell the refused words that are only part of a plain string, or of a variable's name."""
    variables = {name for name in _ASSIGNED.findall(script) if not _REFUSED.fullmatch(name)}

    def respelt(match: re.Match[str]) -> str:
        token = match[0]
        is_plain_string = token[0] in "\"'" and ";" not in token
        if is_plain_string or token in variables:
            return _REFUSED.sub(rf"\g<0>{_DEFUSED}", token)
        return token

    return re.sub(rf"{_STRING}|(?<![\w.])\w+", respelt, script)


def _inlined(path: Path, folder: Path, seen: list[Path]) -> str:
    """Return a script with its includes inserted, and without comments or output statements.

    `seen` collects the files that were named, to limit their number.
    """

    def rewritten(match: re.Match[str]) -> str:
        if match["output"]:
            return " " + "\n" * match[0].count("\n")
        if not match["verb"]:
            return match[0]
        seen.append(source := path.parent / match["file"][1:-1])
        if len(seen) > _MAX_FILES:
            raise InputError(
                f"it includes more than {_MAX_FILES} files, or they include each other"
            )
        if source.suffix.lower() == ".geo" or match["verb"] == "Include":
            return " " + _inlined(source, folder, seen).replace("\n", " ") + " "
        if source.suffix.lower() not in _SHAPES:
            raise InputError(
                f"only .geo, {', '.join(_SHAPES)} files are merged, not {source.name!r:.60}"
            )
        # A copy, because Gmsh also runs any script NAME.opt that lies beside a file.
        copy = folder / f"part{len(seen)}{source.suffix.lower()}"
        copy.write_bytes(contents(source, as_is=True))
        return f'{match["verb"].replace("Merge", _MERGE)} "{copy.name}"{match["end"]}'

    script = text(contents(path))
    if _MERGE in script:
        raise InputError(f"{path.name} is not a text file")
    script = _COMMENT.sub(lambda match: match[1] or " " + "\n" * match[0].count("\n"), script)
    return _STATEMENT.sub(rewritten, script)
