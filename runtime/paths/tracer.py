"""The calls of `templates/paths/paths.c`, which moves particles through a `Flux`."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from rheoforge.abi import exponents
from rheoforge.arrays import Bools, Floats, Ints, starts
from rheoforge.runtime.mesh.geometry import cache_chunks
from rheoforge.runtime.mesh.lagrange import MAX_ORDER
from rheoforge.runtime.native.library import Library, Struct, load_library, template_text
from rheoforge.runtime.native.pool import in_ranges
from rheoforge.runtime.paths.borders import Borders
from rheoforge.runtime.paths.flux import Flux
from rheoforge.runtime.paths.tiling import Tiling

MAX_STEPS = 200_000  # of one particle
_MOST_ROWS, _SHORTEST, _LONGEST = 1_000_000, 16, 4096  # the points kept of all paths, and of one
_BATCH = 256  # particles in one call, during which no interrupt is seen


class Traces(NamedTuple):
    """The paths of n particles."""

    start: Ints  # (n + 1,): where each begins in `rows`
    rows: Floats  # (points, dim + 2): the position, the time and the strain
    exits: Ints  # (n,): the face by which each left, or a negative number
    is_cut_short: Bools  # (n,): whether it used up its steps


class Tracer:
    """Moves particles until they reach one of the faces that `is_exit` (n_faces,) marks."""

    def __init__(self, tiling: Tiling, borders: Borders, flux: Flux, is_exit: Bools) -> None:
        mesh, self._dim = tiling.mesh, tiling.mesh.dimension
        self._library = _paths_library(self._dim, flux.strain.shape[2])
        listed = exponents(self._dim, MAX_ORDER)
        axes = np.argmax(listed, axis=1)
        lower = (np.array(listed) - np.eye(self._dim, dtype=np.int64)[axes]).clip(0)
        self._flow = Struct(
            self._library,
            "rf_flow",
            **{name: getattr(flux, name) for name in ("motion", "strain", "shape")},
            motion_terms=flux.motion.shape[1],
            strain_terms=flux.strain.shape[1],
            shape_terms=flux.shape.shape[1],
            parents=np.array([listed.index(tuple(powers)) for powers in lower]),
            axes=axes,
            **{n: getattr(tiling, n) for n in ("start", "cells", "simplices", "twins", "faces")},
            cell_start=mesh.cell_start,
            cell_faces=mesh.cell_faces,
            face_cells=borders.cells,
            shifts=borders.shifts,
            is_closed=borders.is_closed.astype(np.int64),
            is_exit=is_exit.astype(np.int64),
        )

    def place(self, cells: Ints, points: Floats) -> tuple[Ints, Floats]:
        """Return the simplices (n,) and places xi (n, dim) of `points` that lie in `cells`."""
        simplices, places = np.empty(len(cells), dtype=np.int64), np.empty(points.shape)
        arguments = self._flow, cells, np.ascontiguousarray(points), simplices, places
        in_ranges(self._library, "rf_place", len(cells), 256, *arguments)
        return simplices, places

    def trace(self, simplices: Ints, places: Floats, max_time: float) -> Traces:
        """Follow particles from their places xi (n, dim) in some simplices (n,)."""
        room = min(max(_MOST_ROWS // len(places), _SHORTEST), _LONGEST) // 2 * 2
        lines = np.empty((len(places), room, self._dim + 2))
        lengths, exits = np.empty((2, len(places)), dtype=np.int64)
        for part in cache_chunks(len(places), _BATCH):
            given = self._flow, simplices[part], np.ascontiguousarray(places[part]), max_time
            arguments = *given, MAX_STEPS, room, lines[part], lengths[part], exits[part]
            in_ranges(self._library, "rf_trace", len(exits[part]), 2, *arguments)
        rows = lines[np.arange(room) < lengths[:, None]]
        return Traces(starts(lengths), rows, exits, exits == self._library.lib.RF_OUT_OF_STEPS)


@cache
def _paths_library(dimension: int, deviators: int) -> Library:
    files = {name: template_text(f"paths/{name}") for name in ("paths.h", "paths.c")}
    flags = (f"-DDIM={dimension:d}", f"-DDEVIATORS={deviators:d}")
    return load_library("paths", files, files["paths.h"], flags)
