"""This module meshes a Gmsh geometry (.geo) by running Gmsh in a separate process.

Gmsh's language can run programs and write files. So Gmsh gets a copy in an empty folder, with
comments and output statements removed and included files inserted, and only if that copy has none
of the keywords that reach outside. Strings are searched too: Gmsh skips over If blocks and macros
without regard to quotes, so it may take a string for code.
"""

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

_MAX_FILES = 100
_SHAPES = (".step", ".stp", ".iges", ".igs", ".brep", ".stl")
_STRING = r""""[^"]*"|'[^']*'"""
_COMMENT = re.compile(rf"({_STRING})|//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_STATEMENT = re.compile(
    rf"(?P<verb>\bInclude|\bMerge|\bShapeFromFile\s*\()\s*(?P<file>{_STRING})(?P<end>\s*[;)])"
    rf"""|(?P<output>\b(?:Save|Print|Printf|Exit)\b(?!\s*[.=])(?:{_STRING}|[^;"'])*+;)|{_STRING}"""
)
# Each is refused as the end of a word too, since a number or a skipped block may run into it.
_REFUSED = re.compile(
    r"(System|SystemCall|OnelabRun|ExternalProcess|CommandLine|Include|Merge|MergeWithBoundingBox"
    r"|StringToName|S2N|Plugin|Solver|Save|Print|Printf|Warning|Error|CreateDir|Rename\w*"
    r"|FileName|Sleep)(?![A-Za-z0-9_])"
)
_MERGE = "\0"  # stands for a checked Merge while the words are searched
_MESHER = """
import gmsh, sys
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
try:
    gmsh.open("shape.geo")
    dimension = gmsh.model.getDimension()
    if dimension > 0 and not len(gmsh.model.mesh.getElementTypes(dimension)):
        gmsh.model.mesh.generate(dimension)
    everything = not gmsh.model.getPhysicalGroups(dimension)
    for name, value in (("MshFileVersion", 4.1), ("Binary", 1), ("SaveAll", everything)):
        gmsh.option.setNumber("Mesh." + name, value)
    gmsh.write("shape.msh")
except Exception as error:
    sys.exit(str(error))
"""


def read(path: Path) -> RawMesh:
    """Mesh a .geo file with Gmsh, and read the result."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "shape.geo").write_text(harmless_copy(path, folder), encoding="utf-8")
        if (spec := find_spec("gmsh")) is None or spec.origin is None:
            raise InputError("meshing a .geo file needs Gmsh: run `pip install gmsh`")
        prelude = "import sys; sys.path.append(sys.argv[1])"
        done = subprocess.run(
            [sys.executable, "-I", "-c", prelude + _MESHER, str(Path(spec.origin).parent)],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if done.returncode or not (folder / "shape.msh").is_file():
            reason = text(done.stderr).strip().rpartition("\n")[2] or "it stopped without a word"
            reason = re.sub(r"'[^']*shape\.geo', ", "", reason)
            raise InputError(f"Gmsh could not mesh it: {reason:.300}")
        return msh.read(folder / "shape.msh")


def harmless_copy(path: Path, folder: Path) -> str:
    """Return the script that Gmsh may run, and copy the CAD files that it names into `folder`."""
    script = _inlined(path, folder, [])
    if word := _REFUSED.search(script):
        line = script[script.rfind("\n", 0, word.start()) + 1 :].partition("\n")[0].strip()
        raise InputError(
            f"{word[1]!r:.40} in {line!r:.80} could make Gmsh run programs or touch files, so it "
            "is refused. Take it out, or run Gmsh yourself and give the .msh file"
        )
    return script.replace(_MERGE, "Merge") + "\n"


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
