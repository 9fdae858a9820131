"""The intervals of a run's most telling outputs, as a table for the terminal and the report."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np

from rheoforge.output.answer import quantity_of
from rheoforge.output.digest import Table, printable, shown
from rheoforge.output.units import Units
from rheoforge.results.outputs import further_outputs, outputs_of, scales_of
from rheoforge.results.telling import ALIKE, MINOR, STEADY, ranks_of
from rheoforge.runtime.mesh.mesh import Mesh

_MOST_ROWS = 6


def interval_table(summary: Mapping[str, Any], mesh: Mesh, units: Units | None = None) -> Table:
    """Return the table, in SI unless there are `units`. It is empty if no output is uncertain."""
    units, intervals = units or Units({}, mesh), summary["intervals"]
    outputs = outputs_of(summary) | further_outputs(summary)
    scales = scales_of(outputs, mesh)
    ranks = ranks_of(summary, scales)
    uncertain = [
        path
        for path, (low, high) in intervals.items()
        if ranks.get(path, -1) >= 0
        and high - low > STEADY * scales[path]
        and max(-low, high) > MINOR * scales[path]
    ]
    uncertain.sort(key=lambda path: (ranks[path], -abs(outputs[path].value) / (scales[path] or 1)))
    paths = [path for _, alike in groupby(uncertain, ranks.get) for path in [*alike][:ALIKE]]
    rows = []
    for path in paths[:_MOST_ROWS]:
        quantity, numbers = quantity_of(path), np.array([outputs[path].value, *intervals[path]])
        value, low, high = map(shown, units.convert(quantity, numbers).tolist())
        rows.append([units.label(quantity, printable(path)), value, f"{low} to {high}"])
    return [["output", "value", "95 % interval, from the law's uncertainty"], *rows] if rows else []
