"""A model of the condensed system that needs no kernels, with its own dense or sparse solution."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from rheoforge.arrays import owners, starts, take_rows
from rheoforge.runtime.linear.ordering import Ordering
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.saddle import Embedding, Saddle
from rheoforge.runtime.linear.system import Reassemble


@dataclass
class System:
    saddle: Saddle
    matrices: list  # each cell's, without the penalty
    weights: np.ndarray

    @property
    def pattern(self):
        return self.saddle.pattern

    def cells(self):
        start, block = self.pattern.slot_start, self.pattern.block
        for first, last in zip(start[:-1], start[1:], strict=True):
            nodes = self.pattern.slot_nodes[first:last]
            unknowns = (block * nodes[:, None] + np.arange(block)).ravel()
            yield unknowns, self.saddle.divergence[first:last].ravel()

    def values(self, penalty):
        block, parts = self.pattern.block, [np.empty(0)]
        for (_, row), matrix, weight in zip(self.cells(), self.matrices, self.weights, strict=True):
            slots = len(row) // block
            whole = matrix + penalty * weight * np.outer(row, row)
            blocks = whole.reshape(slots, block, slots, block).swapaxes(1, 2)
            parts.append(blocks[np.tril_indices(slots)].ravel())
        return np.concatenate(parts)

    def operators(self):
        """A and B."""
        unknowns, rows = zip(*self.cells(), strict=True)
        flat, size = np.concatenate(unknowns), self.pattern.block * self.pattern.n_nodes
        gather = sparse.csr_array(
            (np.ones(len(flat)), (np.arange(len(flat)), flat)), (len(flat), size)
        )
        a = gather.T @ sparse.block_diag(self.matrices) @ gather
        return a.tocsr(), (sparse.block_diag([row[None] for row in rows]) @ gather).tocsr()

    def reference(self, f, g):
        """SciPy's pivoting LU on the saddle point, with one pressure of each closed part at 0."""
        a, b = self.operators()
        parts, first = np.unique(self.saddle.closed_part, return_index=True)
        kept = np.setdiff1d(np.arange(len(g)), first[parts >= 0])
        whole = sparse.block_array([[a, b[kept].T], [b[kept], None]], format="csc")
        scale = np.concatenate([a.diagonal() ** -0.5, np.sqrt(self.weights[kept])])
        scaled = sparse.diags_array(scale) @ whole @ sparse.diags_array(scale)
        x = scale * spsolve(scaled.tocsc(), scale * np.concatenate([f.ravel(), g[kept]]))
        p = np.zeros(len(g))
        p[kept] = x[f.size :]
        for part in parts[parts >= 0]:
            inside = self.saddle.closed_part == part
            p[inside] -= np.average(p[inside], weights=1 / self.weights[inside])
        return x[: f.size].reshape(f.shape), p

    def solve(self, backend, f, g, tolerance):
        while True:
            try:
                backend.factorise(self.values(backend.penalty), self.weights)
                return backend.solve(f, g, tolerance)
            except Reassemble:
                continue

    def energy(self, u):
        return np.sqrt(u.ravel() @ self.operators()[0] @ u.ravel())


def _saddle(block, n_nodes, slot_start, slot_nodes, divergence, centres, *rest):
    pattern = Pattern(block, n_nodes, slot_start, slot_nodes)
    return Saddle(pattern, Ordering(pattern, centres), divergence, centres, *rest)


def _embedding(mesh, free):
    """A face's one velocity is the mean over its corners."""
    start, entries = take_rows(mesh.face_start, np.flatnonzero(free))
    fixed = np.zeros(len(mesh.points), bool)
    fixed[mesh.face_points[~free[owners(mesh.face_start)]]] = True
    shares = 1 / np.diff(start)[owners(start), None]
    classes = np.arange(len(fixed))
    return Embedding(
        mesh.points,
        start,
        mesh.face_points[entries],
        shares,
        fixed,
        classes,
        np.ones(len(start) - 1),
        np.zeros(len(start) - 1, bool),
        np.arange(len(start) - 1),
        *np.zeros((2, len(start) - 1), bool),
    )


def _stokes(mesh, viscosity=1.0, open_sides=()):
    """A scheme with one velocity on each face, and the Laplacian for its viscous term."""
    dim = mesh.dimension
    free = mesh.face_cells[:, 1] >= 0
    for side in open_sides:
        free[mesh.boundaries[side]] = True
    viscosity = np.broadcast_to(viscosity, mesh.n_cells)
    matrices, rows, slots = [], [], []
    for cell, volume in enumerate(mesh.cell_measures):
        faces = mesh.cell_faces[mesh.cell_start[cell] : mesh.cell_start[cell + 1]]
        areas, kept = mesh.face_measures[faces], free[faces]
        sign = np.where(mesh.face_cells[faces, 0] == cell, 1, -1)
        normals = (sign * areas)[:, None] * mesh.face_normals[faces]
        offsets = mesh.face_centres[faces] - areas @ mesh.face_centres[faces] / areas.sum()
        gradient = normals.T / volume
        jump = np.eye(len(faces)) - areas / areas.sum() - offsets @ gradient
        scalar = volume * gradient.T @ gradient + jump.T * (areas**2 / volume) @ jump
        matrices.append(viscosity[cell] * np.kron(scalar[np.ix_(kept, kept)], np.eye(dim)))
        rows.append(-normals[kept])
        slots.append((np.cumsum(free) - 1)[faces[kept]])
    saddle = _saddle(
        dim,
        int(free.sum()),
        starts(np.array([len(nodes) for nodes in slots])),
        np.concatenate(slots),
        np.concatenate(rows),
        mesh.cell_centres,
        np.full(mesh.n_cells, -1 if open_sides else 0),
        lambda: _embedding(mesh, free),
    )
    return System(saddle, matrices, viscosity / mesh.cell_measures)


def _random_system(seed, n_cells, n_nodes, block):
    """Any graph: nodes in one cell or two, twice in one cell, cells with none, separate parts."""
    random = np.random.default_rng(seed)
    first = random.integers(n_cells, size=n_nodes)
    second = (first + random.integers(0, 9, n_nodes)) % n_cells
    shared = random.random(n_nodes) < 0.85
    cells = np.concatenate([first, second[shared]])
    nodes = np.concatenate([np.arange(n_nodes), np.flatnonzero(shared)])
    counts = np.bincount(cells, minlength=n_cells)
    saddle = _saddle(
        block,
        n_nodes,
        starts(counts),
        nodes[np.argsort(cells, kind="stable")],
        random.normal(size=(len(nodes), block)),
        random.random((n_cells, 2)),
        np.full(n_cells, -1),
    )
    roots = [random.normal(size=(count * block, 2 * count * block + 2)) for count in counts]
    return System(saddle, [root @ root.T for root in roots], np.ones(n_cells))


def _side_by_side(first, second):
    a, b, c, d = first.pattern, second.pattern, first.saddle, second.saddle
    saddle = _saddle(
        a.block,
        a.n_nodes + b.n_nodes,
        np.concatenate([a.slot_start[:-1], b.slot_start + a.slot_start[-1]]),
        np.concatenate([a.slot_nodes, b.slot_nodes + a.n_nodes]),
        np.concatenate([c.divergence, d.divergence]),
        np.concatenate([c.centres, d.centres]),
        np.concatenate(
            [c.closed_part, d.closed_part + (d.closed_part >= 0) * (1 + c.closed_part.max())]
        ),
    )
    weights = np.concatenate([first.weights, second.weights])
    return System(saddle, first.matrices + second.matrices, weights)


@pytest.fixture
def stokes():
    return _stokes


@pytest.fixture
def random_system():
    return _random_system


@pytest.fixture
def side_by_side():
    return _side_by_side
