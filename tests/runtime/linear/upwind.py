"""Condensed matrices of the upwinded HHO method for one scalar, built with NumPy alone."""

from dataclasses import dataclass
from itertools import product
from math import factorial

import numpy as np
from scipy import sparse

from rheoforge.arrays import owners, starts, take_rows
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.mesh.quadrature import simplex_rule


@dataclass
class Scalars:
    pattern: Pattern
    centres: np.ndarray
    matrices: list  # each cell's
    count: int = 1

    @property
    def values(self):
        return np.concatenate([matrix.ravel() for matrix in self.matrices])

    @property
    def unknowns(self):
        block = self.pattern.block
        return (block * self.pattern.slot_nodes[:, None] + np.arange(block)).ravel()

    def matrix(self):
        flat = self.unknowns
        gather = sparse.csr_array((np.ones(len(flat)), (np.arange(len(flat)), flat)))
        cells = sparse.block_diag([own for own in self.matrices if own.size])
        return sparse.csr_array(gather.T @ cells @ gather)

    def scaled(self, rows, columns):
        """The system with its rows and columns, each (n_nodes, block), times these factors."""
        cells = np.split(self.unknowns, self.pattern.block * self.pattern.slot_start[1:-1])
        pairs = zip(cells, self.matrices, strict=True)
        matrices = [rows.flat[own][:, None] * matrix * columns.flat[own] for own, matrix in pairs]
        return Scalars(self.pattern, self.centres, matrices, self.count)


def through(x):
    """A wavy flow from the left to the right."""
    return np.stack([1 + 0 * x[..., 0], 0.4 * np.cos(6 * x[..., 0]), 0 * x[..., 0]], -1)


def duct(x):
    """A flow along the x axis that is still at the walls."""
    return np.stack([4 * x[..., 1] * (1 - x[..., 1]), 0 * x[..., 0], 0 * x[..., 0]], -1)


def vortex(x):
    """A flow whose streamlines are closed."""
    a, b = 2 * x[..., 0] - 1, 2 * x[..., 1] - 1
    return np.stack([b * (1 - a * a), -a * (1 - b * b), 0 * a], -1)


def _powers(dim, degree):
    every = (p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree)
    return np.array(sorted(every, key=sum))


def _monomials(x, powers):
    return (x[..., None, :] ** powers).prod(-1)


def _points(corners, count):
    """The points and weights of a rule on each simplex."""
    rule, edges = simplex_rule(corners.shape[1] - 1, count), corners[:, 1:] - corners[:, :1]
    size = np.sqrt(abs(np.linalg.det(edges @ edges.mT))) / factorial(edges.shape[1])
    return corners[:, :1] + rule[:, :-1] @ edges, size[:, None] * rule[:, -1]


def _integrals(weights, a, b, start):
    return np.add.reduceat((weights[..., None] * a).mT @ b, start[:-1])


def upwind(mesh, degree, flow=through, diffusivity=1.0, reaction=0.0, given=("left",)):
    """The system for u . grad(phi) - div(diffusivity grad(phi)) + reaction phi."""
    dim, faces, cells = mesh.dimension, mesh.cell_faces, owners(mesh.cell_start)
    powers, n = _powers(dim, degree + 1), len(_powers(dim, degree))
    by_slot, simplices = take_rows(mesh.face_simplex_start, faces)
    by_cell, slot = by_slot[mesh.cell_start], owners(by_slot)
    corners, centres = mesh.points[mesh.face_simplices[simplices]], mesh.cell_centres[cells[slot]]
    normals = mesh.face_normals[faces] * np.where(cells == mesh.face_cells[faces, :1].T, 1, -1).T
    width = mesh.cell_measures[cells[slot], None, None] ** (1 / dim)

    def basis(x):
        local = (x - centres[:, None]) / width
        lowered = (np.maximum(powers - axis, 0) for axis in np.eye(dim, dtype=int))
        slopes = np.stack([_monomials(local, own) for own in lowered], -1) * powers
        return _monomials(local, powers), slopes / width[..., None]

    x, w = _points(np.concatenate([centres[:, None], corners], 1), degree + 2)
    phi, slopes = basis(x)
    mass = _integrals(w, phi, phi, by_cell)
    stiffness = sum(_integrals(w, own, own, by_cell) for own in np.moveaxis(slopes, -1, 0))
    carried = _integrals(w, (slopes @ flow(x)[..., :dim, None])[..., 0], phi, by_cell)

    x, w = _points(corners, degree + 2)
    phi, slopes = basis(x)
    tangents = np.linalg.svd(mesh.face_normals[:, None])[2][faces[slot], 1:]
    along = (x - mesh.face_centres[faces[slot], None]) @ tangents.mT
    psi = _monomials(along, _powers(dim - 1, degree))
    areas, m = mesh.face_measures[faces, None, None], psi.shape[-1]
    psi = psi @ np.linalg.inv(np.linalg.cholesky(_integrals(w, psi, psi, by_slot) / areas)).mT[slot]
    both, speed = np.concatenate([phi, psi], -1), flow(x)[..., :dim] @ normals[slot, :, None]
    fluxes = _integrals(w, (slopes @ normals[slot, None, :, None])[..., 0], both, by_slot)
    traces = _integrals(w, psi, phi, by_slot) / areas
    upstream = np.concatenate([np.maximum(speed, 0) * phi, np.minimum(speed, 0) * psi], -1)
    crossing = _integrals(w, np.concatenate([phi, -psi], -1), upstream, by_slot)
    leaving = _integrals(w, psi, np.maximum(speed, 0) * psi, by_slot)
    leaving[mesh.face_cells[faces, 1] >= 0] = 0
    is_given = np.zeros(mesh.n_faces, bool)
    for side in given:
        is_given[mesh.boundaries[side]] = True

    matrices, counts = [None] * mesh.n_cells, np.diff(mesh.cell_start)
    diffusivity = np.broadcast_to(diffusivity, mesh.n_cells)
    for count in set(counts):
        own, size = np.flatnonzero(counts == count), n + count * m
        slots, unit = mesh.cell_start[own] + np.arange(count)[:, None], np.eye(size)
        picks = [unit[n + i * m :][:m] for i in range(count)]
        load = stiffness[own, :, :n] @ unit[:n]
        for s, pick in zip(slots, picks, strict=True):
            load += fluxes[s, :, -m:] @ pick - fluxes[s, :, :n] @ unit[:n]
        higher = np.zeros_like(load)
        higher[:, 1:] = np.linalg.solve(stiffness[own, 1:, 1:], load[:, 1:])
        diffusion, kappa = load.mT @ higher, diffusivity[own, None, None]
        higher[:, :n] += unit[:n] - np.linalg.solve(mass[own, :n, :n], mass[own, :n] @ higher)
        whole = unit[:n].T @ (reaction * mass - carried)[own, :n, :n] @ unit[:n]
        for s, pick in zip(slots, picks, strict=True):
            jump = pick - traces[s] @ higher
            diffusion += areas[s] ** 2 / mesh.cell_measures[own, None, None] * jump.mT @ jump
            spread = np.concatenate([np.eye(len(powers), n) @ unit[:n], pick])
            whole += spread.T @ crossing[s] @ spread + pick.T @ leaving[s] @ pick
        whole += kappa * diffusion
        interior = np.linalg.solve(whole[:, :n, :n], whole[:, :n, n:])
        condensed = whole[:, n:, n:] - whole[:, n:, :n] @ interior
        fixed = is_given[faces[slots.T]].repeat(m, 1)[..., None]
        diagonal = abs(condensed).max((1, 2), keepdims=True) * np.eye(count * m)
        for cell, matrix in zip(own, np.where(fixed, diagonal, condensed), strict=True):
            matrices[cell] = matrix
    return Scalars(Pattern(m, mesh.n_faces, mesh.cell_start, faces), mesh.cell_centres, matrices)


def coupled(first, second, share):
    """Two scalars, of which the first feeds the second, and the second drains the first."""
    pattern, matrices = first.pattern, []
    for a, b in zip(first.matrices, second.matrices, strict=True):
        link = share * np.diag(np.minimum(abs(a.diagonal()), abs(b.diagonal())))
        slots, m = len(a) // pattern.block, pattern.block
        whole = np.block([[a, link], [-link, b]]).reshape(2, slots, m, 2, slots, m)
        matrices.append(whole.transpose(1, 0, 2, 4, 3, 5).reshape(2 * len(a), -1))
    wider = Pattern(2 * pattern.block, pattern.n_nodes, pattern.slot_start, pattern.slot_nodes)
    return Scalars(wider, first.centres, matrices, 2)


def arbitrary(seed, n_cells, n_nodes, block):
    """Any graph: nodes in one cell or two, twice in one cell, cells with none, separate parts."""
    random = np.random.default_rng(seed)
    first = random.integers(n_cells, size=n_nodes)
    shared = np.flatnonzero(random.random(n_nodes) < 0.85)
    cells = np.r_[first, (first[shared] + random.integers(0, 9, len(shared))) % n_cells]
    nodes = np.r_[np.arange(n_nodes), shared][np.argsort(cells, kind="stable")]
    counts = np.bincount(cells, minlength=n_cells)
    matrices = [random.normal(size=(n, n)) + 3 * n**0.5 * np.eye(n) for n in counts * block]
    pattern = Pattern(block, n_nodes, starts(counts), nodes)
    return Scalars(pattern, random.random((n_cells, 2)), matrices)
