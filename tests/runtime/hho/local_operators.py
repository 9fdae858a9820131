"""The operators of one cell, read from the kernels, in the paper's unknowns."""

from itertools import product

import numpy as np
from scipy.spatial import ConvexHull

import rheoforge as rf
from rheoforge.abi import DEVIATORS, CellSpec, padded
from rheoforge.kernels.cells import cell_kernels
from rheoforge.runtime.hho.basis import run_kernel
from rheoforge.runtime.hho.space import Space


def random_cell(dimension, seed, size=1.0):
    """A polygon that need not be convex, or a stretched polyhedron."""
    rng = np.random.default_rng(seed)
    if dimension == 2:
        n = rng.integers(4, 9)
        angles = 2 * np.pi * (np.arange(n) + 0.6 * rng.random(n)) / n
        points = rng.uniform(0.4, 1, (n, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
        return rf.Mesh.from_arrays(size * points, [list(range(n))])
    points = rng.normal(size=(8, 3))
    points *= [1, 0.7, 1.4] / np.linalg.norm(points, axis=1, keepdims=True)
    return rf.Mesh.from_arrays(size * points, [ConvexHull(points).simplices.tolist()])


class Polynomial:
    def __init__(self, dimension, degree, seed):
        every = product(range(degree + 1), repeat=dimension)
        self.powers = np.array([powers for powers in every if sum(powers) <= degree])
        self.weights = np.random.default_rng(seed).normal(size=(len(self.powers), dimension))

    def __call__(self, points, _=None):
        return (points[:, None] ** self.powers).prod(axis=2) @ self.weights

    def divergence_free(self):
        """Changes the first component so that it is."""
        self.weights[self.powers[:, 0] > 0, 0] = 0
        powers, weights, units = [], [], np.eye(self.powers.shape[1], dtype=int)
        for axis in range(1, len(units)):
            rows = self.powers[:, axis] > 0
            powers.append(self.powers[rows] + units[0] - units[axis])
            slopes = (self.weights * self.powers)[rows, axis]
            weights.append(np.outer(-slopes / powers[-1][:, 0], units[0]))
        self.powers = np.vstack([self.powers, *powers])
        self.weights = np.vstack([self.weights, *weights])
        return self

    def gradient(self, points):
        steps = np.eye(points.shape[1])
        return np.stack([self(points + 1e-30j * step).imag * 1e30 for step in steps], axis=2)


def strain_rows(space, cell):
    """From a cell's record: the rows of the trace-free G, the mean divergence and the residuals."""
    spec, on_faces = space.spec, space.face_counts[cell] * space.spec.block
    size = on_faces + spec.dimension * spec.cell_modes
    count = spec.deviators * spec.cell_modes + 1 + on_faces - spec.redundant
    record = space.records.numbers[space.records.start[cell] + spec.head_size :]
    if spec.dimension == 3 and spec.stabilization == "coupled":
        return _multiplied(spec, space.face_counts[cell], record)
    return record[: count * padded(size)].reshape(count, -1)[:, :size]


def _multiplied(spec, faces, record):
    """The same rows, from the factors that layout.c.j2 describes."""
    modes, on_faces = spec.cell_modes, faces * spec.face_modes
    jumps, size = on_faces - spec.redundant // 3, 3 * (on_faces + modes)
    shapes = [(1, 3 * modes), (modes - 1, modes - 1), (3 * modes + jumps, on_faces + modes)]
    shapes += [(jumps, (c + 1) * jumps) for c in range(3)]
    parts = np.split(record, np.cumsum([rows * padded(width) for rows, width in shapes]))
    places, inverse, scalar, *weights = (
        part.reshape(rows, -1)[:, :width]
        for part, (rows, width) in zip(parts, shapes, strict=False)
    )
    unknowns = np.eye(size)
    of_faces = unknowns[: 3 * on_faces].reshape(faces, 3, -1, size).swapaxes(0, 1)
    interior, higher = np.split(unknowns[3 * on_faces :], [spec.interior])

    def images_with(dependent):
        own = np.vstack([interior, dependent])[places[0].astype(int)]
        return scalar @ np.hstack([of_faces.reshape(3, -1, size), own.reshape(3, -1, size)])

    divergence = sum(images_with(0 * higher)[c, c * modes :][1:modes] for c in range(3))
    images = images_with(inverse @ (higher - divergence))
    gradient = images[:, : 3 * modes].reshape(3, 3, modes, size)
    shears = [(gradient[c, j] + gradient[j, c]) / 2**0.5 for c, j in [(0, 1), (0, 2), (1, 2)]]
    mandel = np.array([gradient[c, c] for c in range(3)] + shears)
    residuals = np.zeros((3 * jumps, size))
    for columns, image in zip(weights, images, strict=True):
        residuals[: columns.shape[1]] += columns.T @ image[3 * modes :]
    deviator = np.einsum("am,mbn->abn", DEVIATORS, mandel).reshape(-1, size)
    return np.vstack([deviator, mandel[:3, 0].sum(axis=0), residuals])


class Local:
    """One cell's operators, on the paper's unknowns: each face's, then the cell's velocity."""

    def __init__(self, space, cell=0):
        self.space, self.cell, spec, mesh = space, cell, space.spec, space.mesh
        self.faces = mesh.cell_faces[mesh.cell_start[cell] : mesh.cell_start[cell + 1]]
        on_faces, own = len(self.faces) * spec.block, spec.dimension * spec.cell_modes
        self.size = size = on_faces + own
        strains = spec.deviators * spec.cell_modes
        rows = strain_rows(space, cell)
        # The kernels' unknowns are the faces', the interior, and the divergence's higher modes.
        own_rows, rich_rows = self._velocity_rows(on_faces)
        change = np.linalg.inv(np.vstack([np.eye(on_faces, size), own_rows]))
        self.deviator, mean, self.residuals = np.split(rows @ change, [strains, strains + 1])
        self.divergence = np.vstack([mean, change[on_faces + spec.interior :]])
        self.reconstruction = rich_rows @ change[: on_faces + spec.interior]

    def _velocity_rows(self, on_faces):
        """The cell's own velocity, from the load; and R, for no higher modes of divergence."""
        space, spec, cell = self.space, self.space.spec, self.cell
        library, place = space.kernels.geometry, space.mesh.cell_start[cell] * spec.block
        n, slots = space.mesh.n_cells, len(space.mesh.cell_faces)
        work = space.geometry_work()
        model = space.records.models[space.records.cells == cell]
        head = space.numbered(np.arange(slots), slots, library), np.array([cell]), model
        interior = slots * spec.block + cell * spec.interior + np.arange(spec.interior)
        higher = slots * spec.block + n * spec.interior + cell * spec.cell_modes
        places = np.r_[
            place + np.arange(on_faces), interior, higher + np.arange(1, spec.cell_modes)
        ]
        vector = np.zeros(slots * spec.block + n * (spec.interior + spec.cell_modes))
        own, rich = (
            np.zeros((n, spec.dimension * m)) for m in (spec.cell_modes, spec.reconstruction_modes)
        )
        own_rows, rich_columns = [], []
        for unit in np.eye(own.shape[1]):
            own[cell] = unit
            run_kernel(library, "rf_load", 1, work, (*head, own, vector, vector), 1)
            own_rows.append(vector[places])
        for unit in np.eye(on_faces + spec.interior, len(places)):
            vector[places] = unit
            run_kernel(library, "rf_velocities", 1, work, (*head, vector, own, rich), 1)
            rich_columns.append(rich[cell].copy())
        return np.array(own_rows), np.array(rich_columns).T

    def interpolate(self, function):
        count = self.space.spec.degree + 4
        rule = self.space.face_points(self.faces, count)
        own = self.space.project(function, count, np.array([self.cell]))
        return np.concatenate([rule.project(function(rule.points)).ravel(), own.ravel()])

    def strain(self):
        """G, as (6 Mandel components, modes, unknowns)."""
        spec = self.space.spec
        deviator = self.deviator.reshape(spec.deviators, spec.cell_modes, -1)
        identity = (np.arange(6) < spec.dimension) / spec.dimension
        trace_free = np.einsum("am,abn->mbn", DEVIATORS[: spec.deviators], deviator)
        return trace_free + identity[:, None, None] * self.divergence

    def values(self, points):
        """The cell's velocity at points, as (points, components, unknowns)."""
        spec, n = self.space.spec, self.space.mesh.n_cells
        modes = np.broadcast_to(np.eye(spec.cell_modes), (n, spec.cell_modes, spec.cell_modes))
        basis = self.space.evaluate(modes, np.full(len(points), self.cell), points)
        own = np.einsum("cd,qb->qcdb", np.eye(spec.dimension), basis)
        own = own.reshape(len(points), spec.dimension, -1)
        return np.pad(own, [(0, 0), (0, 0), (self.size - own.shape[2], 0)])

    def seminorm_terms(self, symmetric=True):
        """Weights and rows, whose weighted powers sum to that of the paper's seminorm."""
        space, spec, mesh = self.space, self.space.spec, self.space.mesh
        rule = next(space.cell_points(spec.degree + 1, np.array([self.cell])))
        step = 1e-4 * mesh.cell_measures[self.cell] ** (1 / spec.dimension)
        shifts = step * np.eye(spec.dimension)
        changes = [self.values(rule.points + s) - self.values(rule.points - s) for s in shifts]
        gradient = np.stack(changes, axis=2) / (2 * step)
        if symmetric:
            gradient = (gradient + gradient.swapaxes(1, 2)) / 2
        terms = [(rule.weights, gradient.reshape(len(rule.weights), -1, self.size))]
        for index, face in enumerate(self.faces):
            rule = space.face_points(np.array([face]), spec.degree + 2)
            corners = mesh.points[mesh.face_points[slice(*mesh.face_start[face : face + 2])]]
            diameter = np.linalg.norm(corners[:, None] - corners, axis=2).max()
            jump = -self.values(rule.points)
            own = np.einsum("cd,qb->qcdb", np.eye(spec.dimension), rule.basis)
            jump[:, :, index * spec.block :][:, :, : spec.block] += own.reshape(*jump.shape[:2], -1)
            terms.append((diameter * rule.weights, jump / diameter))
        return terms


def space_of(mesh, degree, stabilization="coupled"):
    return Space(cell_kernels(CellSpec(mesh.dimension, degree, False, stabilization)), mesh, 1.0)
