"""Starting places on an inlet, each of which stands for an equal share of the inflow."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, ranks
from rheoforge.runtime.mesh.geometry import cache_chunks
from rheoforge.runtime.paths.flux import Flux, monomials
from rheoforge.runtime.paths.tiling import facet_gradients

_PER_PARTICLE, _PER_FACET = 16, 16  # the trial places, from which the starts are chosen
_NUDGE = 1e-5  # a short way along a path, as a share of the simplex
# Multiples of these fill an interval and a square evenly.
_GOLDEN, _PLASTIC = (5**0.5 - 1) / 2, 1.324717957244746 ** -np.arange(1.0, 3.0)


def inflows(flux: Flux, rows: Ints, facets: Ints) -> Floats:
    """Return about how much enters by each facet, without taking off what leaves by it."""
    which, _, densities = _trials(flux, rows, facets, np.full(len(rows), _PER_FACET))
    return np.bincount(which, densities.clip(0), len(rows)) / _PER_FACET


def equal_shares(flux: Flux, rows: Ints, facets: Ints, count: int) -> tuple[Ints, Floats]:
    """Return the simplices (count,) and places xi (count, dim) of particles on some facets.

    An edge is cut into equal shares along its length. A surface is cut by the speed, on which the
    time mostly depends, and successive particles are spread along it.
    """
    rough, dim = inflows(flux, rows, facets), flux.shape.shape[2]
    trials = _PER_PARTICLE * max(count, 1000)
    counts = _PER_FACET + (trials * rough / rough.sum()).astype(np.int64)
    which, places, densities = _trials(flux, rows, facets, counts)
    enters = densities > 0
    which, places, densities = which[enters], places[enters], densities[enters]
    weights, edges = densities / counts[which], flux.shape[rows, 1 : dim + 1]
    points = flux.shape[rows[which], 0] + np.einsum("nd,ndc->nc", places, edges[which])
    along = points[:, np.ptp(points, axis=0).argmax()]
    shares = np.full(count, 0.5)
    if dim == 2:
        order = np.argsort(along, kind="stable")
    else:
        # Rounding leaves the places of a uniform inflow in their facets' order.
        speeds = _speeds(flux, rows[which], places)
        order = np.argsort(np.round(speeds / speeds.max(), 6), kind="stable")
        bands = (np.cumsum(weights[order]) - weights[order] / 2) * count // weights.sum()
        order = order[np.lexsort((along[order], bands))]
        shares = (shares + _GOLDEN * np.arange(count)) % 1
    totals = np.cumsum(weights[order])
    chosen = order[np.searchsorted(totals / totals[-1], (np.arange(count) + shares) / count)]
    return rows[which[chosen]], places[chosen]


def _speeds(flux: Flux, rows: Ints, places: Floats) -> Floats:
    """Return the speed (n,) at `places` (n, dim) of some simplices (n,)."""
    speeds, terms = np.empty(len(rows)), flux.shape.shape[1]
    for part in cache_chunks(len(rows), 2048):
        values = monomials(flux.degree, places[part])
        motion = (values[:, None] @ flux.motion[rows[part]])[:, 0]
        size = abs(motion[:, :-1]).sum(axis=1, keepdims=True)
        moved = monomials(flux.order, places[part] + _NUDGE * motion[:, :-1] / size)
        ways = ((moved - values[:, :terms])[:, None] @ flux.shape[rows[part]])[:, 0]
        speeds[part] = np.linalg.norm(ways, axis=1) * size[:, 0] / (_NUDGE * motion[:, -1])
    return speeds


def _trials(flux: Flux, rows: Ints, facets: Ints, counts: Ints) -> tuple[Ints, Floats, Floats]:
    """Spread places evenly over facets. Return each one's facet, its xi, and the inflow there.

    The inflow is the rate that the whole facet would take in, if it were the same all over.
    """
    dim, (which, rank) = flux.shape.shape[2], ranks(counts)
    if dim == 2:
        cuts = ((rank + 0.5) / counts[which])[:, None]
    else:
        cuts = np.sort((0.5 + np.arange(len(which))[:, None] * _PLASTIC) % 1)
    shares = np.zeros((len(which), dim + 1))
    shares[np.arange(dim + 1) != facets[which, None]] = np.diff(cuts, prepend=0, append=1).ravel()
    inward = np.einsum("nmd,nd->nm", flux.motion[rows, :, :dim], facet_gradients(dim)[facets])
    densities = np.empty(len(which))
    for part in cache_chunks(len(which)):
        values = monomials(flux.degree, shares[part, 1:])
        densities[part] = np.einsum("nm,nm->n", values, inward[which[part]]) / (dim - 1)
    return which, shares[:, 1:], densities
