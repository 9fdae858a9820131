"""Particle paths as lines that ParaView opens, and as a table with a row for each particle."""

from __future__ import annotations

import os

import numpy as np

from rheoforge.arrays import starts
from rheoforge.files import writing
from rheoforge.output.tables import inert, write_columns
from rheoforge.output.vtk_xml import Grid, write_grid
from rheoforge.results.fields import AXES
from rheoforge.results.paths import Paths

_POLYLINE = 4  # VTK's number for this shape


def write_paths(paths: Paths, path: str | os.PathLike[str]) -> None:
    """Write the lines or the table, as the file's suffix asks."""
    with writing(path, (".vtu", ".csv")) as draft:
        (write_paths_csv if draft.suffix.lower() == ".csv" else write_paths_vtu)(paths, draft)


def write_paths_vtu(paths: Paths, path: str | os.PathLike[str]) -> None:
    """Write a line for each particle, with the time and the strain along it and at its end."""
    rows, start = np.concatenate(paths.lines), starts(np.array(list(map(len, paths.lines))))
    grid = Grid(rows[:, :-2], start, np.arange(len(rows)), np.full(len(paths.lines), _POLYLINE))
    on_lines = {
        "residence_time": paths.times,
        "total_strain": paths.strains,
        "finished": (paths.exits != "").astype(np.uint8),
    }
    write_grid(path, grid, {"time": rows[:, -2], "strain": rows[:, -1]}, on_lines, {})


def write_paths_csv(paths: Paths, path: str | os.PathLike[str]) -> None:
    """Write each particle's start, end, time, strain, share of the flow and side of exit."""
    places = {
        f"{name}_{axis}": values
        for name, points in (("start", paths.starts), ("end", paths.ends))
        for axis, values in zip(AXES, points.T, strict=False)
    }
    totals = {"time": paths.times, "strain": paths.strains, "weight": paths.weights}
    exits = np.array([inert(name) for name in paths.exits.tolist()])
    write_columns(places | totals | {"exit": exits}, path)
