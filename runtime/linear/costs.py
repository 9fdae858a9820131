"""Estimates of each backend's time and memory, fitted to runs in 2D and 3D at degrees 1 to 5.

Work is counted in flops of a large matrix product. Nothing here depends on the number of threads,
so neither does the choice of a backend. `benchmarks/costs.py` fits the times anew.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats, Ints, take_rows
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.saddle import Saddle
from rheoforge.runtime.linear.symbolic import Tree
from rheoforge.runtime.mesh.geometry import shown_areas

# These are the counts of a typical nonlinear run.
_FACTORISATIONS, _SOLVES, _ITERATIONS = 5, 12, 80
# A run with a factor in single precision takes this share of the time of one in double.
SINGLE_SHARE = 0.4
# An iterative run's work for each entry of the cells' matrices, for each row of one of their
# blocks, and for each entry that the patch smoother covers.
ITERATIVE_WORK = 1_500, 49_000, 9_000
_LOADING_MULTIGRID = 1.5e10
# The patches' factors take this share of the memory of the cells' matrices.
_PATCH_SHARE = 0.65
_KRYLOV_VECTORS = 40
# With their interior factors and the law's tangents, the cells' matrices grow by this factor.
_TANGENT_SHARE = 2.2
# Newton's method holds about five iterates and steps. With its strain, its residual and the cells'
# forces, each is as long as about eight vectors on the faces.
_NEWTON_VECTORS = 40


@dataclass(frozen=True, eq=False)
class Cost:
    """The work and the memory that a backend takes in a typical nonlinear run."""

    work: float
    step_work: float  # of one factorisation, or one iteration
    bytes: float


def tangent_bytes(pattern: Pattern) -> float:
    """Return the memory that Newton's method takes in addition to any backend's."""
    return 8 * _TANGENT_SHARE * float(pattern.value_start[-1]) + iterate_bytes(pattern)


def iterate_bytes(pattern: Pattern) -> float:
    """Return the part of that memory that is taken only after the first matrix is assembled."""
    return 8.0 * _NEWTON_VECTORS * pattern.n_nodes * pattern.block


def direct_cost(tree: Tree, single: bool = False) -> Cost:
    """Estimate the cost of the direct backend with this assembly tree and precision."""
    work = _FACTORISATIONS * tree.factorise_work + _SOLVES * tree.solve_work
    share, size = (SINGLE_SHARE, 4) if single else (1.0, 8)
    return Cost(share * work, share * tree.factorise_work, size * 1.3 * tree.entries)


def iterative_cost(saddle: Saddle) -> Cost:
    """Estimate the cost of the iterative backend from the size and the shapes of the cells."""
    pattern, (counts, stretched) = saddle.pattern, iterative_counts(saddle)
    work, (_, rows, patched) = float(np.dot(ITERATIVE_WORK, counts)), counts
    doubles = 6 * rows + _PATCH_SHARE * patched + _KRYLOV_VECTORS * pattern.n_nodes * pattern.block
    return Cost(work * (1 + 3 * stretched) + _LOADING_MULTIGRID, work / _ITERATIONS, 8 * doubles)


def iterative_counts(saddle: Saddle) -> tuple[tuple[float, float, float], float]:
    """Return the counts that ITERATIVE_WORK multiplies, and the share of very stretched cells."""
    entries, (patched, stretched) = float(saddle.pattern.value_start[-1]), _awkward_shares(saddle)
    return (entries, entries / saddle.pattern.block, patched * entries), stretched


def amount(size: float) -> str:
    """Return a number of bytes as a message gives it."""
    if not math.isfinite(size):
        return "terabytes"
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{math.ceil(size / 1e6)} MB"


def _awkward_shares(saddle: Saddle) -> tuple[float, float]:
    """Return the shares of cells that need the patch smoother, and that are slow even with it."""
    slots, sides = np.diff(saddle.pattern.slot_start), 2 * saddle.centres.shape[1]
    squares = np.einsum("sb,sb->s", saddle.divergence, saddle.divergence)
    first = saddle.pattern.slot_start[:-1][slots > 0]
    largest = np.maximum.reduceat(squares, first)
    smallest = np.minimum.reduceat(np.where(squares > 0, squares, np.inf), first)
    # The areas of a brick's faces tell its shape, but any polyhedron may have a tiny face.
    bricks = np.sqrt(largest / smallest)[slots[slots > 0] <= sides]
    aspect = np.r_[bricks, _polytope_aspects(saddle, np.flatnonzero(slots > sides))]
    simplices = (slots < sides).mean() > 0.9
    patched = 1.0 if simplices else float((aspect > 3).sum() / len(slots))
    return patched, float((aspect > 15).sum() / len(slots))


def _polytope_aspects(saddle: Saddle, cells: Ints) -> Floats:
    """Return each cell's greatest projected area over its least."""
    if not len(cells):
        return np.empty(0)
    start, slots = take_rows(saddle.pattern.slot_start, cells)
    shown = np.linalg.eigvalsh(shown_areas(start, saddle.normals[slots]))
    return np.asarray(shown[:, -1] / np.maximum(shown[:, 0], 1e-16 * shown[:, -1] + 1e-300))
