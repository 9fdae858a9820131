"""The share of a volume in which a field is not negative.

The cells' simplices are split where the field may change sign. In each piece that is left the field
is taken to be linear, and the part beyond its zero is measured exactly.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.model.simplices import simplices_of, split
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample, needs_inset
from rheoforge.runtime.mesh.bending import stretches
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.geometry import cache_chunks
from rheoforge.runtime.mesh.mesh import true_measures

_FEWEST_PIECES = 200  # a coarser mesh is split everywhere, as corners alone may miss a sign
_SPLITS = (2_000, 200_000)  # the least and the most pieces that splitting may add, in 2D


def volume_share(
    results: Results,
    cells: Ints,
    field: Callable[[Sample], Floats],
    splits: list[Ints] | None = None,
) -> float:
    """Return the share of the volume of `cells` in which `field` is zero or more.

    An empty list of `splits` is filled with the pieces that are split in each round. A filled one
    is followed, so that the share changes smoothly with the field.
    """
    given, made = iter(list(splits or ())), [] if splits or splits is None else splits
    mesh = results.mesh
    rows, owners = simplices_of(mesh.cell_simplex_start, cells)
    corners, cells = mesh.points[mesh.cell_simplices[rows]], cells[owners]
    measures = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    # A parameter may jump at a face, so the corners are moved into their own cell.
    corners += 1e-8 * (mesh.cell_centres[cells, None] - corners)
    # The pieces are those of the straight simplices, which `bends` takes to the curved ones.
    bends, which, inset = Bends(mesh, rows), np.arange(len(rows)), needs_inset(results)
    count, n_parts = mesh.dimension + 1, 2**mesh.dimension
    budget = int(np.clip(4 * len(cells), _SPLITS[0] * (n_parts // 4) ** 3, _SPLITS[1]))
    inside = outside = 0.0
    fraction = 1.0  # of its simplex that a piece fills
    is_coarse = len(cells) < _FEWEST_PIECES
    while len(cells):
        values = np.empty((len(cells), count))
        for part in cache_chunks(len(cells), 65536):
            straight, own = corners[part].reshape(-1, mesh.dimension), which[part].repeat(count)
            inner = bends.follow(own, straight, inset=True) if inset else None
            sample = Sample(results, cells[part].repeat(count), bends.follow(own, straight), inner)
            values[part] = field(sample).reshape(-1, count)
        values.sort(axis=1)
        centres, volumes, curved = corners.mean(axis=1), measures.copy(), bends.is_curved[which]
        if curved.any():
            volumes[curved] = stretches(bends.tangents(which[curved], centres[curved])) * fraction
        volumes = true_measures(mesh, volumes, bends.follow(which, centres))
        low, high = values[:, 0], values[:, -1]
        # Positive where the field changes sign, or would if it varied by half as much again.
        doubt = np.where(is_coarse, 1.0, np.minimum(high, -low) / (high - low + 1e-300) + 0.5)
        chosen = np.flatnonzero(doubt > 0)
        chosen = chosen[np.argsort(-doubt[chosen], kind="stable")[: budget // n_parts]]
        made.append(chosen := next(given, chosen))
        shares, volumes = np.delete(_linear_shares(values), chosen), np.delete(volumes, chosen)
        inside, outside = inside + volumes @ shares, outside + volumes @ (1 - shares)
        corners, parents = split(corners[chosen])
        cells, measures = cells[chosen[parents]], measures[chosen[parents]] / n_parts
        which, fraction = which[chosen[parents]], fraction / n_parts
        budget -= len(cells)
        is_coarse &= len(cells) < _FEWEST_PIECES
    return float(inside / (inside + outside))


def _linear_shares(values: Floats) -> Floats:
    """Return the share of each simplex in which a linear field is not negative.

    `values` (n, dim + 1) holds the field at the corners, in rising order.
    """
    above = (values >= 0).sum(axis=1)
    shares = (above == values.shape[1]).astype(float)
    tip = values[above == 1]
    shares[above == 1] = (tip[:, -1:] / (tip[:, -1:] - tip[:, :-1])).prod(axis=1)
    all_but_one = above == values.shape[1] - 1
    tip = values[all_but_one]
    shares[all_but_one] = 1 - (tip[:, :1] / (tip[:, :1] - tip[:, 1:])).prod(axis=1)
    if values.shape[1] == 4:  # the zero may also cut a tetrahedron into two wedges
        wedges = abs(values[above == 2])
        c, d, a, b = (wedges / wedges.max(axis=1, keepdims=True)).T
        size = (a * b) ** 2 + a * b * (a + b) * (c + d) + (a * a + a * b + b * b) * c * d
        shares[above == 2] = size / ((a + c) * (a + d) * (b + c) * (b + d))
    return np.asarray(np.nan_to_num(shares))
