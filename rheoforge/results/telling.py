"""Ranks a summary's outputs by how likely it is that a run was made for them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

MINOR = 1e-3  # an output below this share of its scale is zero by symmetry, or as good as
STEADY = 1e-6  # one that changes by less than this share of its scale does not vary
ALIKE = 2  # the most outputs of one rank that are shown

_SIDE_SHARE = 0.01  # a side with less than this share of the flow is no opening


def ranks_of(summary: Mapping[str, Any], scales: Mapping[str, float]) -> dict[str, int]:
    """Return the rank of each path that has a scale: 0 for the most telling, or -1 for none."""
    patterns = _patterns(summary, scales)
    return {
        path: next((n for n, own in enumerate(patterns) if re.fullmatch(own, path)), -1)
        for path in scales
    }


def _patterns(summary: Mapping[str, Any], scales: Mapping[str, float]) -> list[str]:
    """Return patterns of the paths that a run was most likely made for, the likeliest first."""
    flows = {
        f"boundaries.{name}": own.get("flow_rate", 0) for name, own in summary["boundaries"].items()
    }
    least = max(
        _SIDE_SHARE * max(map(abs, flows.values())),
        STEADY * max(scales.get(f"{side}.flow_rate", 0) for side in flows),
    )

    def any_of(paths: list[str]) -> str:
        return f"({'|'.join(map(re.escape, paths)) or '(?!)'})"

    inlets = any_of([side for side, flow in flows.items() if flow < -least])
    outlets = any_of([side for side, flow in flows.items() if flow > least])
    walls = any_of([side for side, flow in flows.items() if abs(flow) <= least])
    return [
        any_of([path for path in summary.get("accuracy", {}).get("errors", ()) if "." in path]),
        rf"{inlets}\.pressure",
        rf"{outlets}\.flow_rate",
        r"derivatives\..*",
        r"(integrals|misfits|profiles|errors)\..*",
        rf"heat\.max|{outlets}\.bulk_temperature",
        rf"state\..*\.mean|{outlets}\.bulk_state\..*",
        r"yielded_fraction|residence_time\..*",
        r"probes\[\d+\]\.velocity\[\d\]",
        r"dissipation",
        rf"{walls}\.force\[\d\]",
        r"rms_speed",
    ]
