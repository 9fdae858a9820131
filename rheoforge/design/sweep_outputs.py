"""Takes a sweep's outputs from each summary, and chooses those that its table and plot show."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rheoforge.errors import InputError
from rheoforge.results.outputs import Output, further_outputs, outputs_of, scales_of
from rheoforge.results.paths_of_summary import value_at
from rheoforge.results.telling import ALIKE, MINOR, STEADY, ranks_of
from rheoforge.runtime.mesh.mesh import Mesh

_MOST_ENTRIES = 9  # of a derivative that gets columns


class Found(NamedTuple):
    """One output of one case."""

    value: float
    scale: float  # the typical size of such a value
    rank: int = 0  # 0 for the most telling; -1 for one that only the files hold


def asked_outputs(summary: Mapping[str, Any], paths: Sequence[str]) -> dict[str, Found]:
    """Return the outputs that a summary has at these paths. A list gives one for each entry."""
    found = {}
    for path in paths:
        with suppress(InputError):  # another law or condition may have it
            for index, value in np.ndenumerate(np.asarray(value_at(summary, path), dtype=float)):
                if math.isfinite(value):
                    found[path + "".join(f"[{own}]" for own in index)] = Found(float(value), 0.0)
    return found


def default_outputs(summary: Mapping[str, Any], mesh: Mesh) -> dict[str, Found]:
    """Return all the outputs that describe a flow, and its derivatives but those by a field."""
    outputs = outputs_of(summary) | further_outputs(summary)
    slopes = [
        f"derivatives.{of}.{by}"
        for of, row in summary.get("derivatives", {}).items()
        for by, own in row.items()
        if np.size(own) <= _MOST_ENTRIES
    ]
    for path, own in asked_outputs(summary, slopes).items():
        outputs[path] = Output("derivative", own.value)
    scales = scales_of(outputs, mesh)
    ranks = ranks_of(summary, scales)
    return {
        path: Found(value, scales[path], ranks[path])
        for path, (_, value) in outputs.items()
        # A side's `pressure` is the one that a pump gives.
        if not re.fullmatch(r"boundaries\..*\.mean_pressure", path)
    }


def chosen_paths(rows: Sequence[Mapping[str, Found]]) -> list[str]:
    """Return the paths that matter and, unless none does, vary. The most telling come first."""
    found: dict[str, list[Found]] = {}
    for outputs in rows:
        for path, own in outputs.items():
            found.setdefault(path, []).append(own)
    shares = {
        path: max(abs(own.value) / (own.scale or 1.0) for own in each)
        for path, each in found.items()
    }
    major = [path for path in found if shares[path] > MINOR]
    varying = [
        path
        for path in major
        if np.ptp([own.value for own in found[path]])
        > STEADY * min(own.scale for own in found[path])
    ]

    def place(path: str) -> tuple[float, float]:
        rank = min((own.rank for own in found[path] if own.rank >= 0), default=math.inf)
        return rank, 0.0 if math.isinf(rank) else -round(shares[path], 3)

    return sorted(varying or major, key=place)


def telling_paths(rows: Sequence[Mapping[str, Found]], paths: Sequence[str]) -> list[str]:
    """Return those of the chosen paths that are worth a place on the terminal or in the plot."""
    ranks = {path: own.rank for row in rows for path, own in row.items() if own.rank >= 0}
    seen: Counter[int] = Counter()
    telling = []
    for path in filter(ranks.__contains__, paths):
        seen[ranks[path]] += 1
        telling += [path] * (seen[ranks[path]] <= ALIKE)
    return telling or list(paths)
