"""A velocity that conserves mass at every point, and crosses no wall.

In the coordinates xi of each simplex, with J = dx / dxi, a particle obeys

    d xi / dt = w / rho,    w = rho J^-1 u,    rho = |det J|, times 2 pi y about an axis.

The flux w is the polynomial nearest to the reconstructed velocity for which div w = 0 and the
normal part on each facet is given: a Brezzi-Douglas-Marini field. That normal part is zero on a
wall. Elsewhere it is the mean of both sides' velocities, shifted so that each face carries the
solved flow rate and each simplex balances. Such a flow keeps volumes, so it has no sinks in which
particles could gather.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import factorial

import numpy as np

from rheoforge.abi import exponents
from rheoforge.arrays import Bools, Floats, Ints, Ragged, distinct
from rheoforge.errors import InputError
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.following import dual_normals
from rheoforge.runtime.mesh.geometry import cache_chunks
from rheoforge.runtime.mesh.lagrange import MAX_ORDER, barycentric, lattice, shape_functions
from rheoforge.runtime.mesh.quadrature import simplex_rule
from rheoforge.runtime.paths.borders import Borders
from rheoforge.runtime.paths.tiling import Tiling, facet_gradients, facet_nodes

_BATCH = 1024  # simplices at a time
_ROUNDING = 1e-10
_LEAK = 1e-12  # makes a cell's Laplacian definite


@dataclass(frozen=True, eq=False)
class Flux:
    """Polynomials of xi in n simplices, as coefficients of the monomials of `abi.exponents`."""

    degree: int  # of `motion`
    order: int  # of `shape`
    motion: Floats  # (n, monomials, dim + 1): w, then rho
    strain: Floats  # (n, monomials, deviators)
    shape: Floats  # (n, monomials, dim): the position


def conservative_flux(
    basis: Polynomials, fields: Fields, tiling: Tiling, borders: Borders, is_one_way: Bools
) -> Flux:
    """Return the flux of a solved flow. It crosses no facet both ways where a face `is_one_way`."""
    _refuse_mixed_facets(basis, tiling, borders)
    mesh, dim, n = basis.mesh, basis.mesh.dimension, len(tiling.simplices)
    degree = min(basis.spec.degree + 1 + (mesh.order > 1) + mesh.axisymmetric, MAX_ORDER)
    strain_degree = min(max(basis.spec.degree, mesh.order), degree)
    on_facets, batches = (
        facet_nodes(dim, degree),
        [np.arange(n)[s] for s in cache_chunks(n, _BATCH)],
    )
    motion = np.empty((n, len(lattice(dim, degree)), dim + 1))
    normal, widths = np.empty((2, n, *on_facets.shape))
    strain = np.empty((n, len(lattice(dim, strain_degree)), fields.strain.shape[1]))
    for rows in batches:
        motion[rows], normal[rows], widths[rows] = _sampled(
            basis, fields, tiling, borders, rows, degree
        )
        rates = _evaluate(
            basis, fields.strain, tiling.cells[rows], tiling.nodes(rows, strain_degree)
        )
        strain[rows] = _to_monomials(dim, strain_degree) @ rates

    weights = _facet_weights(dim, degree)
    areas, outflows = ((values * weights).sum(axis=2) for values in (widths, normal))
    balanced = _balanced(tiling, borders, outflows, areas)
    normal += widths * ((balanced - outflows) / np.where(areas > 0, areas, np.inf))[..., None]
    own = (tiling.faces >= 0) & is_one_way[tiling.faces] & (areas > 0)
    means = widths[own] * (balanced[own] / areas[own])[:, None]
    normal[own] = _without_backflow(dim, degree, normal[own], means, np.nonzero(own)[1])
    # Along the axis the whole flux vanishes with rho, and not just its normal part.
    on_axis = (areas == 0) @ np.arange(1, dim + 2) if mesh.axisymmetric else np.zeros(n, np.int64)
    for rows in batches:
        for facet in distinct(on_axis[rows]):
            own = rows[on_axis[rows] == facet]
            given = np.hstack(
                [array.reshape(len(own), -1) for array in (motion[own, :, :dim], normal[own])]
            )
            motion[own, :, :dim] = (given @ _projector(dim, degree, facet - 1)).reshape(
                len(own), -1, dim
            )
        motion[rows] = _to_monomials(dim, degree) @ motion[rows]
    nodes = tiling.nodes(np.arange(n), mesh.order)
    shape = _to_monomials(dim, mesh.order) @ (nodes - nodes[:, :1])
    shape[:, 0] = nodes[:, 0]
    return Flux(degree, mesh.order, motion, strain, shape)


def monomials(degree: int, places: Floats) -> Floats:
    """Return the monomials (n, monomials) at `places` (n, dim)."""
    powers = np.array(exponents(places.shape[1], degree))
    values = np.ones((len(places), len(powers)))
    for column, own in zip(places.T, powers.T, strict=True):
        values *= np.vander(column, degree + 1, increasing=True)[:, own]
    return values


def _refuse_mixed_facets(basis: Polynomials, tiling: Tiling, borders: Borders) -> None:
    """Refuse a facet that covers faces of different kinds, since it can be only of one."""
    kinds = (borders.is_closed + 2 * (borders.cells[:, 1] < 0))[tiling.overlaps]
    if len(mixed := tiling.overlaps[kinds[:, 0] != kinds[:, 1], 0]):
        raise InputError(
            f"paths cannot be traced through {basis.describe(basis.mesh.face_cells[mixed[0], 0])}, "
            "which is not convex and has a flat side that is only partly a wall or an opening; "
            "split that cell"
        )


def _sampled(
    basis: Polynomials, fields: Fields, tiling: Tiling, borders: Borders, rows: Ints, degree: int
) -> tuple[Floats, Floats, Floats]:
    """Return w and rho at the nodes of some simplices, and two arrays at their facets' nodes.

    These are the outward flux, and the measure, both for a unit of the facet's own coordinates.
    """
    dim, cells, faces = basis.mesh.dimension, tiling.cells[rows], tiling.faces[rows]
    nodes, tangents = tiling.nodes(rows, degree), tiling.tangents(rows, degree)
    duals = dual_normals(tangents.reshape(-1, dim, dim).T).T.reshape(tangents.shape)
    duals = duals * np.sign(tiling.determinants[rows])[:, None, None, None]
    if basis.mesh.axisymmetric:
        duals *= 2 * np.pi * nodes[..., 1, None, None]
    velocity = _evaluate(basis, fields.velocity, cells, nodes)
    flux = np.einsum("nadc,nac->nad", duals, velocity)
    density = np.einsum("nac,nac->na", duals[:, :, 0], tangents[:, :, 0])

    on_facets = facet_nodes(dim, degree)
    normals = -np.einsum("nfadc,fd->nfac", duals[:, on_facets], facet_gradients(dim))
    velocity, pairs = velocity[:, on_facets], borders.cells[faces]
    beyond = np.where(faces >= 0, pairs.sum(axis=2) - cells[:, None], -1)
    shared = (beyond >= 0) & tiling.is_matched[rows]
    there = nodes[:, on_facets][shared] + borders.shifts[faces[shared], None]
    velocity[shared] += _evaluate(basis, fields.velocity, beyond[shared], there)
    velocity[shared] /= 2
    velocity[(faces >= 0) & borders.is_closed[faces]] = 0
    widths = np.sqrt(np.einsum("nfac,nfac->nfa", normals, normals))
    return np.dstack([flux, density]), np.einsum("nfac,nfac->nfa", normals, velocity), widths


def _evaluate(basis: Polynomials, coefficients: Floats, cells: Ints, nodes: Floats) -> Floats:
    """Return a field (n, nodes, components) at the `nodes` (n, nodes, dim) of each cell."""
    values = basis.evaluate(
        coefficients, cells.repeat(nodes.shape[1]), nodes.reshape(-1, nodes.shape[2])
    )
    return values.reshape(*nodes.shape[:2], coefficients.shape[1])


def _balanced(tiling: Tiling, borders: Borders, outflows: Floats, areas: Floats) -> Floats:
    """Return `outflows` (n, dim + 1), changed to the faces' own rates and to sum to 0 in a row."""
    mesh, outflows, is_matched = tiling.mesh, outflows.copy(), tiling.is_matched
    faces = tiling.faces[is_matched]
    is_second = mesh.face_cells[faces, 0] != tiling.cells[np.nonzero(is_matched)[0]]
    slots, wanted = 2 * faces + is_second, np.outer(borders.flow_rates, [1, -1]).ravel()
    lacking = wanted - np.bincount(slots, outflows[is_matched], len(wanted))
    covered = np.bincount(slots, areas[is_matched], len(wanted))
    outflows[is_matched] += (
        areas[is_matched] * (lacking / np.where(covered > 0, covered, np.inf))[slots]
    )

    is_free = ~is_matched & ~((tiling.faces >= 0) & borders.is_closed[tiling.faces])
    twins = tiling.twins // outflows.shape[1]
    is_inner = is_free & (twins >= 0) & (tiling.cells[twins] == tiling.cells[:, None])
    conductances = np.where(is_free, areas, 0.0)
    levels = _levels(tiling, conductances, is_inner, outflows.sum(axis=1))
    return outflows - conductances * (levels[:, None] - np.where(is_inner, levels[twins], 0))


def _without_backflow(dim: int, degree: int, normal: Floats, means: Floats, facets: Ints) -> Floats:
    """Move the `normal` fluxes (n, nodes) of facets just so far to their `means` that signs agree.

    Beside a wall a polynomial may dip below zero, and send particles straight back out of an inlet.
    """
    places = barycentric(dim - 1, 4 * degree)
    for facet in range(dim + 1):
        own, shapes = facets == facet, _on_facet(degree, places, facet)
        values, levels = normal[own] @ shapes.T, means[own] @ shapes.T
        is_backward = values * levels < -_ROUNDING * (levels**2).max(axis=1, keepdims=True)
        shares = np.divide(values, values - levels, out=np.zeros(values.shape), where=is_backward)
        normal[own] += shares.max(axis=1, keepdims=True) * (means[own] - normal[own])
    return normal


def _levels(tiling: Tiling, conductances: Floats, is_inner: Bools, excess: Floats) -> Floats:
    """Return potentials (n,) whose differences carry off each simplex's `excess` within its cell.

    Beyond a facet that has a conductance but no twin, the potential is 0.
    """
    levels, totals = np.zeros(len(excess)), conductances.sum(axis=1)
    for _, members in Ragged(tiling.start, np.arange(len(excess))).by_size():
        size = len(members)
        for part in cache_chunks(members.shape[1], 1 + (1 << 20) // size**2):
            own = members.T[part]
            matrices = np.zeros((len(own), size, size))
            diagonal = np.where(totals[own] > 0, (1 + _LEAK) * totals[own], 1.0)
            matrices[:, np.arange(size), np.arange(size)] = diagonal
            cell, row, facet = np.nonzero(is_inner[own])
            column = tiling.twins[own[cell, row], facet] // is_inner.shape[1] - own[cell, 0]
            matrices[cell, row, column] = -conductances[own[cell, row], facet]
            # What a sealed cell as a whole has left over stays, or it would swamp the differences.
            is_sealed = ~((conductances[own] > 0) & ~is_inner[own]).any(axis=(1, 2))
            loads = excess[own] - (is_sealed * excess[own].mean(axis=1))[:, None]
            levels[own] = np.linalg.solve(matrices, loads[..., None])[..., 0]
    return levels


@cache
def _to_monomials(dim: int, degree: int) -> Floats:
    """Return the matrix that turns values at the Lagrange nodes into coefficients."""
    return np.asarray(np.linalg.inv(monomials(degree, lattice(dim, degree))))


@cache
def _facet_weights(dim: int, degree: int) -> Floats:
    """Return the weights (dim + 1, nodes of a facet) that integrate over each facet."""
    rule = simplex_rule(dim - 1, degree // 2 + 1)
    shares = np.column_stack([1 - rule[:, :-1].sum(axis=1), rule[:, :-1]])
    weights = [rule[:, -1] @ _on_facet(degree, shares, facet) for facet in range(dim + 1)]
    return np.array(weights) / factorial(dim - 1)


def _on_facet(degree: int, shares: Floats, facet: int) -> Floats:
    """Return the functions (n, nodes) of a facet's nodes at its barycentric `shares` (n, dim)."""
    places = np.insert(shares, facet, 0, axis=1)[:, 1:]
    return shape_functions(degree, places)[:, 0, facet_nodes(shares.shape[1], degree)[facet]]


@cache
def _projector(dim: int, degree: int, axis: int) -> Floats:
    """Return the matrix that takes a row of nodal w and normal fluxes to the conservative w.

    The divergence is made constant, and so zero if the fluxes balance. `axis` is the facet on which
    all of w must vanish, or -1.
    """
    gradients, on_facets = facet_gradients(dim), facet_nodes(dim, degree)
    nodal, rule = np.eye(len(lattice(dim, degree))), simplex_rule(dim, degree + 1)
    normal = np.vstack(
        [np.kron(nodal[own], -g) for own, g in zip(on_facets, gradients, strict=True)]
    )
    slopes = shape_functions(degree, lattice(dim, max(degree - 1, 1)))[:, 1:]
    divergence = slopes.swapaxes(1, 2).reshape(len(slopes), -1)
    resting = np.kron(nodal[on_facets[axis] if axis >= 0 else []], np.eye(dim))
    conditions = np.vstack([normal, divergence[1:] - divergence[0], resting])
    # Nearness is measured on a regular simplex, so that it does not depend on the corners' order.
    values = shape_functions(degree, rule[:, :-1])[:, 0]
    mass = np.kron(values.T @ (rule[:, -1:] * values), gradients.T @ gradients)
    root = np.linalg.inv(np.linalg.cholesky(mass)).T
    correction = root @ np.linalg.pinv(conditions @ root, 1e-11)
    return np.hstack([np.eye(len(mass)) - correction @ conditions, correction[:, : len(normal)]]).T
