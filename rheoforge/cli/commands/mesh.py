"""`rheoforge mesh`: describe a mesh's size, its named sides and regions, and its quality."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from rheoforge.arrays import Ints
from rheoforge.case.reading import faces_of_side, read_case_mesh, read_case_side
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.info import describe
from rheoforge.runtime.mesh.mesh import Mesh, true_measures
from rheoforge.runtime.mesh.read import read_mesh


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    info = actions.add_parser("info", help="check a mesh, and show its measures and names")
    faces = actions.add_parser("faces", help="list a side's faces in their order, as CSV")
    for action in (info, faces):
        action.add_argument(
            "file", metavar="FILE", help="a mesh file, an OpenFOAM folder or a case file"
        )
        action.add_argument(
            "--sides",
            nargs="+",
            default=[],
            metavar="FILE",
            help="files or a folder of named faces",
        )
    info.add_argument("--json", action="store_true", help="print JSON")
    faces.add_argument("side", metavar="SIDE", help="the name of the side")


def run(arguments: argparse.Namespace) -> int:
    """Read the mesh of a mesh file or a case file, and print its description or a side's faces."""
    file, is_case = arguments.file, arguments.file.lower().endswith(".toml")
    if is_case and arguments.sides:
        raise InputError("--sides: a case file gives these as `sides` under [mesh]")
    if is_case and arguments.action == "faces":
        return _print_faces(*read_case_side(file, arguments.side))
    mesh = read_case_mesh(file) if is_case else read_mesh(file, sides=arguments.sides)
    if arguments.action == "faces":
        with located(file):
            return _print_faces(mesh, faces_of_side(mesh, arguments.side))
    report = describe(mesh)
    if arguments.json:
        print(json.dumps(report, indent=2, allow_nan=False))
    else:
        print("\n".join(f"{label:<16}{text}" for label, text in _rows(report)))
    return 0


def _print_faces(mesh: Mesh, faces: Ints) -> int:
    centres = mesh.face_centres[faces]
    measures = true_measures(mesh, mesh.face_measures[faces], centres)
    rows = np.column_stack([np.arange(len(faces)), centres, measures])
    header = ",".join(["index", *"xyz"[: mesh.dimension], "measure"])
    np.savetxt(sys.stdout, rows, "%.12g", ",", header=header, comments="")
    return 0


def _rows(report: dict[str, Any]) -> Iterator[tuple[str, object]]:
    quality, solid = report["quality"], report["dimension"] == 3 or report["axisymmetric"]
    yield "dimension", f"{report['dimension']}{', axisymmetric' * report['axisymmetric']}"
    parts = f" in {report['parts']} separate parts" * (report["parts"] > 1)
    yield "cells", f"{report['cells']}{parts}"
    if report["curved_cells"]:
        yield "curved cells", f"{report['curved_cells']}, of order {report['order']}"
    yield "faces", f"{report['faces']}, of which {report['boundary_faces']} on the boundary"
    yield "bounds", " x ".join(f"[{low:.8g}, {high:.8g}]" for low, high in report["bounds"])
    yield "volume" if solid else "area", f"{report['measure']:.8g}"
    yield "surface" if solid else "perimeter", f"{report['boundary_measure']:.8g}"
    for key in ("boundaries", "interfaces", "regions"):
        # Quoted, which shows spaces and keeps control codes from the terminal.
        measures = {repr(name): measure for name, measure in report[key].items()}
        if key == "boundaries" and report["unnamed_boundary_measure"]:
            measures["(no name)"] = report["unnamed_boundary_measure"]
        width = max(map(len, measures), default=0)
        for i, (name, measure) in enumerate(measures.items()):
            yield "" if i else key, f"{name:<{width}}  {measure:.8g}"
    for key in ("cell_fields", "point_fields"):
        if report[key]:
            yield key.replace("_", " "), ", ".join(map(repr, report[key]))
    yield "cell size", f"{quality['smallest_cell']:.3g} to {quality['largest_cell']:.3g}"
    place = ", ".join(f"{value:.8g}" for value in quality["most_stretched_at"])
    yield "aspect ratio", f"up to {quality['aspect_ratio']:.4g}, at ({place})"
    yield "faces a cell", f"up to {quality['most_faces']}"
    yield "smallest face", f"{quality['smallest_face_share']:.2g} of its cell's boundary"
