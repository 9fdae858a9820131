"""The properties that the paper proves, on the operators that the kernels really use."""

from itertools import product
from math import comb, factorial, prod

import numpy as np
import pytest
from scipy import linalg
from scipy.spatial import ConvexHull

import rheoforge as rf
from rheoforge.abi import DEVIATORS, MANDEL_AXES, CellSpec, padded
from rheoforge.kernels.cells import cell_kernels
from rheoforge.runtime.hho.quadrature import box_rule, simplex_rule
from rheoforge.runtime.hho.space import Space

CASES = [(2, 1), (2, 2), (3, 1)]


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


class Local:
    """One cell's operators, on the paper's unknowns: each face's, then the cell's velocity."""

    def __init__(self, space, cell=0):
        self.space, self.cell, spec, mesh = space, cell, space.spec, space.mesh
        self.faces = mesh.cell_faces[mesh.cell_start[cell] : mesh.cell_start[cell + 1]]
        on_faces, own = len(self.faces) * spec.block, spec.dimension * spec.cell_modes
        self.size = size = on_faces + own
        strains = spec.deviators * spec.cell_modes
        record = space._shapes[space._shape_start[cell] + spec.head_size :]
        rows = record[: (strains + 1 + on_faces) * padded(size)].reshape(-1, padded(size))[:, :size]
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
        work = np.empty(library.call("rf_work_size", len(self.faces), space._most_simplices, 0))
        model = space._models[space._order == cell]
        head = 0, 1, work, space.numbered(np.arange(slots), slots, library), np.array([cell]), model
        interior = slots * spec.block + cell * spec.interior + np.arange(spec.interior)
        tied = slots * spec.block + n * spec.interior + cell * spec.cell_modes
        places = np.r_[place + np.arange(on_faces), interior, tied + np.arange(1, spec.cell_modes)]
        vector = np.zeros(slots * spec.block + n * (spec.interior + spec.cell_modes))
        own, rich = (
            np.zeros((n, spec.dimension * m)) for m in (spec.cell_modes, spec.reconstruction_modes)
        )
        own_rows, rich_columns = [], []
        for unit in np.eye(own.shape[1]):
            own[cell] = unit
            library.call("rf_load", *head, own, vector, vector)
            own_rows.append(vector[places])
        for unit in np.eye(on_faces + spec.interior, len(places)):
            vector[places] = unit
            library.call("rf_velocities", *head, vector, own, rich)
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


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_gauss_rules_are_exact_to_their_degree(dimension):
    simplex, box = simplex_rule(dimension, 3), box_rule(dimension, 3)
    for powers in (p for p in product(range(6), repeat=dimension) if sum(p) <= 5):
        exact = (
            factorial(dimension) * prod(map(factorial, powers)) / factorial(sum(powers) + dimension)
        )
        means = [(rule[:, :-1] ** powers).prod(axis=1) @ rule[:, -1] for rule in (simplex, box)]
        assert means == pytest.approx([exact, 1 / prod(n + 1 for n in powers)], rel=1e-13)


@pytest.mark.parametrize(("dimension", "degree"), CASES)
@pytest.mark.parametrize("seed", range(5))
def test_g_commutes_with_interpolation(dimension, degree, seed):
    local = Local(space_of(random_cell(dimension, seed), degree))
    velocity = Polynomial(dimension, degree + 3, seed)

    def mandel(points, _):
        gradient = np.pad(velocity.gradient(points), [(0, 0), *[(0, 3 - dimension)] * 2])
        strain = (gradient + gradient.swapaxes(1, 2)) / 2
        return np.column_stack(
            [strain[:, i, j] * (1 if i == j else 2**0.5) for i, j in MANDEL_AXES]
        )

    expected = local.space.project(mandel, degree + 4)[0]
    assert local.strain() @ local.interpolate(velocity) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(("dimension", "degree"), CASES)
@pytest.mark.parametrize("seed", range(5))
def test_r_reproduces_one_more_degree_on_which_the_stabilisation_vanishes(dimension, degree, seed):
    local = Local(space_of(random_cell(dimension, seed), degree))
    points = np.random.default_rng(seed).uniform(-0.3, 0.3, (20, dimension))
    for extra, is_exact in ((1, True), (2, False)):
        velocity = Polynomial(dimension, degree + extra, seed).divergence_free()
        unknowns = local.interpolate(velocity)
        coefficients = (local.reconstruction @ unknowns).reshape(1, dimension, -1)
        values = local.space.evaluate(coefficients, np.zeros(20, dtype=np.int64), points)
        for error in (values - velocity(points), local.residuals @ unknowns):
            assert abs(error).max() < 1e-11 if is_exact else abs(error).max() > 1e-4


class Stabilisation:
    """The paper's s_T, from the stress kernel."""

    def __init__(self, mesh, r):
        fluid = rf.laws["p-stokes"](mu=1, r=r)
        problem = rf.Problem(mesh, fluid, {"default": rf.Velocity(0)}, 1, stabilization="face")
        self.equations = problem._prepared.equations(None, print)
        self.equations.regularise(1e-30)
        self.local = Local(self.equations.space)

    def __call__(self, u, v):
        equations, count = self.equations, len(self.local.residuals)
        strain, stress = np.zeros((2, equations.space.strain_start[-1]))
        strain[-count:] = self.local.residuals @ u
        arguments = equations.materials.struct, strain, None, 0.0, stress, np.empty(3)
        assert equations.space.each_cell("rf_stress", equations.nodes.struct, *arguments) == -1
        return stress[-count:] @ self.local.residuals @ v


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("r", [1.5, 2.75])
def test_the_stabilisation_is_stable_and_bounded_whatever_the_cell_size(dimension, r):
    for seed in range(3):
        ratios = []
        for size in (1.0, 2.0**-12):
            s = Stabilisation(random_cell(dimension, seed, size), r)
            local, terms = s.local, s.local.seminorm_terms()
            rule = next(local.space.cell_points(5))
            cells = np.zeros(len(rule.weights), dtype=np.int64)
            for v in np.random.default_rng(seed).normal(size=(10, local.size)):
                strain = local.space.evaluate((local.strain() @ v)[None], cells, rule.points)
                energy = rule.weights @ np.linalg.norm(strain, axis=1) ** r + s(v, v)
                norm = sum(
                    weights @ np.linalg.norm(rows @ v, axis=1) ** r for weights, rows in terms
                )
                ratios.append((energy / norm) ** (1 / r))
        assert 0.3 < min(ratios) < max(ratios) < 6
        assert ratios[:10] == pytest.approx(ratios[10:], rel=1e-7)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("r", [1.5, 2.75])
def test_the_stabilisation_is_consistent_holder_continuous_and_strongly_monotone(dimension, r):
    s, low = Stabilisation(random_cell(dimension, 7), r), min(r, 2)
    rng = np.random.default_rng(0)
    # The constants of the function |x|^(r - 2) x.
    holder, monotone = max(r - 1, 2 ** (2 - r)), min(r - 1, 2 ** (2 - r))
    polynomial = s.local.interpolate(Polynomial(dimension, 2, 1))
    for closeness in np.geomspace(1e-3, 10, 40):
        u, v, e = rng.normal(size=(3, s.local.size)) * [[1], [1], [closeness]]
        w = u - e
        both = s(u, u) + s(w, w)
        bound = both ** ((r - low) / r) * s(e, e) ** ((low - 1) / r) * s(v, v) ** (1 / r)
        assert abs(s(u, v) - s(w, v)) <= holder * bound
        gain = (s(u, e) - s(w, e)) * both ** ((2 - low) / r)
        assert gain >= monotone * s(e, e) ** ((r + 2 - low) / r)
        assert abs(s(polynomial, v)) < (1e-12) ** (r - 1) * s(v, v) ** (1 / r)


def korn_and_inf_sup(mesh):
    space = space_of(mesh, 1)
    spec, inner = space.spec, mesh.face_cells[:, 1] >= 0
    own = spec.dimension * spec.cell_modes
    n = mesh.n_faces * spec.block + mesh.n_cells * own
    strain, gradient = np.zeros((2, n, n))
    divergence = np.zeros((mesh.n_cells, spec.cell_modes, n))
    for cell in range(mesh.n_cells):
        local = Local(space, cell)
        on_faces = (local.faces[:, None] * spec.block + np.arange(spec.block)).ravel()
        places = np.r_[on_faces, mesh.n_faces * spec.block + cell * own + np.arange(own)]
        for matrix, symmetric in ((strain, True), (gradient, False)):
            total = np.zeros((local.size, local.size))
            for weights, rows in local.seminorm_terms(symmetric):
                rows = (weights[:, None, None] ** 0.5 * rows).reshape(-1, local.size)
                total += rows.T @ rows
            matrix[np.ix_(places, places)] += total
        divergence[cell][:, places] = space.volumes[cell] ** 0.5 * local.divergence
    free = np.flatnonzero(np.r_[inner.repeat(spec.block), np.ones(mesh.n_cells * own)])
    strain, gradient = (matrix[np.ix_(free, free)] for matrix in (strain, gradient))
    divergence = divergence.reshape(-1, n)[:, free]
    korn = linalg.eigvalsh(gradient, strain, subset_by_index=[len(free) - 1] * 2)[0]
    schur = linalg.eigvalsh(divergence @ linalg.solve(strain, divergence.T, assume_a="pos"))
    assert abs(schur[0]) < 1e-10  # the constant pressure
    return korn**0.5, schur[1] ** 0.5


@pytest.mark.parametrize(("dimension", "sizes"), [(2, (3, 6, 10)), (3, (2, 3))])
def test_the_korn_and_inf_sup_constants_stay_bounded(dimension, sizes):
    meshes = (rf.box("voronoi", [n] * dimension) for n in sizes)
    korn, inf_sup = np.array([korn_and_inf_sup(mesh) for mesh in meshes]).T
    assert korn.max() < 3
    assert inf_sup.min() > 0.4
    assert korn[-1] < 1.15 * korn[-2]
    assert inf_sup[-1] > 0.8 * inf_sup[-2]


@pytest.mark.parametrize("r", [1.5, 2.75])
def test_the_solution_scales_with_the_force_as_the_a_priori_bounds_do(r):
    mesh, fluid = rf.box("voronoi", [5, 5]), rf.laws["p-stokes"](mu=1, r=r)
    walls, points = {"default": rf.Velocity(0)}, mesh.cell_centres
    weak, strong = (
        rf.Problem(mesh, fluid, walls, 1, force=[f"{size}*y^2", 0], stabilization="face").solve()
        for size in (1, 1000)
    )
    for field, power in (("velocity", 1 / (r - 1)), ("pressure", 1)):
        expected = 1000**power * getattr(weak, field)(points)
        assert abs(getattr(strong, field)(points) - expected).max() < 1e-6 * abs(expected).max()


@pytest.mark.parametrize(("dimension", "degree"), CASES)
def test_the_size_of_the_condensed_system(dimension, degree):
    mesh = rf.box("voronoi", [3] * dimension)
    problem = rf.Problem(mesh, rf.laws["newtonian"](mu=1), {"default": rf.Velocity(0)}, degree)
    pattern = problem._prepared.equations(None, print).nodes.pattern
    inner = int((mesh.face_cells[:, 1] >= 0).sum())
    faces = dimension * inner * comb(degree + dimension - 1, dimension - 1)
    assert (pattern.n_nodes * pattern.block, pattern.n_cells) == (faces, mesh.n_cells)
    assert problem.solve().summary()["unknowns"] == {"face": faces, "pressure": mesh.n_cells}
