"""Export a law for another program, or write the C that a run compiles or the package ships."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path

from rheoforge import generated
from rheoforge.abi import MAX_DEGREE
from rheoforge.errors import InputError
from rheoforge.files import replacing
from rheoforge.kernels.laws import SHIPPED_INDEX, law_files, law_source
from rheoforge.law.catalogue import laws
from rheoforge.law.exporting import TARGETS, exported_files, refuse_export
from rheoforge.law.law import law_spec


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "law",
        nargs="?",
        metavar="LAW",
        help="a catalogue name, a viscosity formula, file.py:name or a case file; "
        "without it, the catalogue's laws and the reference tables",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        help="the folder to write to (with --target: this one; with LAW alone: kernels; "
        "without LAW: the package's own generated/)",
    )
    export = parser.add_argument_group("LAW alone, as one file for another program")
    export.add_argument("--target", choices=TARGETS, help="the language, or OpenFOAM's model")
    export.add_argument("--name", help="the name of the file, and the prefix of its functions")
    cells = parser.add_argument_group("the cell kernels that go with LAW")
    cells.add_argument("--dimension", type=int, choices=(2, 3), default=2, help="default: 2")
    cells.add_argument("--degree", type=int, default=2, help="default: 2")
    cells.add_argument("--axisymmetric", action="store_true")


def run(arguments: argparse.Namespace) -> int:
    """Write the files, and return the exit status."""
    if arguments.target:
        folder, files = Path(arguments.output or "."), _files_of_an_export(arguments)
    elif arguments.name is not None:
        raise InputError("--name needs --target")
    elif arguments.law is None:
        folder, files = Path(arguments.output or generated.__path__[0]), shipped_files()
    else:
        folder, files = Path(arguments.output or "kernels"), _files_of_a_run(arguments)
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with replacing(folder / name) as draft:
            draft.write_bytes(text.encode())
    written = ", ".join(files) if arguments.target else f"{len(files)} files"
    print(f"wrote {written} to {folder}", file=sys.stderr)
    return 0


def shipped_files() -> dict[str, str]:
    """Derive afresh what belongs in generated/, and return it by file name."""
    from rheoforge.codegen.reference import reference_headers
    from rheoforge.codegen.tangent import tangent_module

    specs = {
        f"law_{name}.c".replace("-", "_"): law_spec(law)
        for name, law in laws.items()
        if not law.conformation
    }
    index = json.dumps({spec.key(): file for file, spec in specs.items()}, indent=2) + "\n"
    sources = {file: law_source(spec) for file, spec in specs.items()}
    return sources | {SHIPPED_INDEX: index, "tangent.py": tangent_module()} | reference_headers()


def _files_of_an_export(arguments: argparse.Namespace) -> dict[str, str]:
    from rheoforge.rheometry.subject import find_subject, law_and_values

    if arguments.law is None:
        raise InputError("--target needs a LAW, such as carreau or case.toml")
    law, values = law_and_values(arguments.law)
    refuse_export(law.state)
    subject = find_subject(arguments.law)
    spec = law_spec(subject.law)
    return exported_files(spec, subject.values, arguments.target, arguments.name, subject.law.name)


def _files_of_a_run(arguments: argparse.Namespace) -> dict[str, str]:
    from rheoforge.kernels.cells import cell_files
    from rheoforge.rheometry.subject import law_and_values

    dimension, degree = arguments.dimension, arguments.degree
    if not 1 <= degree <= MAX_DEGREE[dimension]:
        raise InputError(f"--degree must be from 1 to {MAX_DEGREE[dimension]} in {dimension}D")
    if arguments.axisymmetric and dimension != 2:
        raise InputError("--axisymmetric needs --dimension 2")
    law, _ = law_and_values(arguments.law)
    return law_files(law_spec(law)) | cell_files(dimension, degree, arguments.axisymmetric)
