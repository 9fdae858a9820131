"""This module makes named groups from the integer labels that some formats give their elements."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats, Ints, distinct, joined, run_heads
from rheoforge.runtime.mesh.raw import Block, RawMesh, mesh_of_blocks

MAX_LABELS = 10_000  # an array with more distinct values is taken to number the elements
# What Gmsh, meshio, VMTK, Netgen, OpenGeoSys, Exodus and FEniCS users call the array of labels.
LABEL_ARRAYS = (
    "gmsh:physical",
    "medit:ref",
    "cellentityids",
    "netgen:index",
    "materialids",
    "objectid",
    "name_to_read",
    "region",
    "material",
)


def groups_of(labels: NDArray[Any], positions: Ints) -> dict[str, Ints]:
    """Group `positions` by their `labels`, and name each group by its number.

    There are no groups if all labels are 0, or if there are more than `MAX_LABELS` distinct ones.
    """
    with np.errstate(invalid="ignore"):
        whole = (np.abs(labels) < 2**53) & (labels == np.round(labels))
    labels, positions = labels[whole].astype(np.int64), positions[whole]
    if not labels.any() or len(distinct(labels)) > MAX_LABELS:
        return {}
    order = np.argsort(labels, kind="stable")
    heads = np.flatnonzero(run_heads(labels[order]))
    names = map(str, labels[order[heads]])
    return dict(zip(names, np.split(positions[order], heads[1:]), strict=True))


def labelled_mesh(
    points: Floats,
    blocks: list[Block],
    element_data: dict[str, NDArray[Any]],
    point_data: dict[str, NDArray[Any]],
) -> RawMesh:
    """Make a raw mesh whose groups come from the element array that holds labels.

    That array is recognised by its name. If a file lists faces beside its cells, it does so to
    label them, and then any integer array will do. All arrays also become fields.
    """
    known = [name for label in LABEL_ARRAYS for name in element_data if name.lower() == label]
    dimensions = sorted({block.dimension for block in blocks if len(block.positions)})[-2:]
    if len(dimensions) > 1:
        known += [name for name, data in element_data.items() if data.dtype.kind in "iu"]
    groups: dict[str, Ints] = {}
    for dimension in dimensions if known else ():
        positions = joined([block.positions for block in blocks if block.dimension == dimension])
        for name, members in groups_of(element_data[known[0]][positions], positions).items():
            groups[name] = np.append(groups.get(name, members[:0]), members)
    fields = {name: data.astype(np.float64) for name, data in element_data.items()}
    raw = mesh_of_blocks(points.astype(np.float64), blocks, groups, fields)
    raw.point_fields = {name: data.astype(np.float64) for name, data in point_data.items()}
    return raw
