"""This module evaluates the map of a file's higher-order elements from their reference shape:

    x(r) = sum over corners c of M_c(r) x_c + sum over nodes a of N_a(r) d_a

The first sum is the first-order element. The offset d_a is how far node a lies from its place on
that element. The N_a are Lagrange functions: complete ones, or for a serendipity element those of
its edges, blended inward. A pyramid's are rational (Bergot, Cohen and Durufle, 2010).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.runtime.mesh.geometry import cache_chunks, round_off, safe_divide
from rheoforge.runtime.mesh.node_orders import CORNERS, GMSH_PARTS, digits, known_orders
from rheoforge.runtime.mesh.raw import Block
from rheoforge.runtime.mesh.shells import SOLID_SIDES

_SAMPLE = 256  # how many elements are looked at to tell the order of a block's nodes


def corner_functions(kind: str, places: Floats) -> Floats:
    """Return the first-order functions M_c (n, corners) at `places` (n, d)."""
    if kind in ("triangle", "tet"):
        return np.column_stack([1 - places.sum(axis=1), places])
    if kind == "quad":
        x, y = places.T
        return np.column_stack([(1 - x) * (1 - y), x * (1 - y), x * y, (1 - x) * y])
    z = places[:, 2:]
    if kind == "pyramid":
        return np.hstack([(1 - z) * corner_functions("quad", safe_divide(places[:, :2], 1 - z)), z])
    base = corner_functions("quad" if kind == "hex" else "triangle", places[:, :2])
    return np.hstack([(1 - z) * base, z * base])


@dataclass(frozen=True, eq=False)
class Elements:
    """This holds higher-order elements of one kind and order.

    Attributes:
        kind: The shape, such as "tet".
        order: The polynomial degree along an edge.
        steps: The places (nodes, d) of the nodes, times `order`.
        cells: The cell (n,) of the mesh that each element is.
        nodes: The coordinates (n, nodes, dim) of the nodes.
    """

    kind: str
    order: int
    steps: Ints
    cells: Ints
    nodes: Floats

    @staticmethod
    def of_block(block: Block, points: Floats) -> Elements | None:
        """Return a block's elements, or None if their nodes are in no known order.

        A file does not say which program's order it uses, and some formats have several. The right
        one puts the nodes nearest to their places on the first-order elements.
        """
        kind, order, size = block.kind, block.order, block.corners.shape[1]
        orders = known_orders(kind, order)
        if block.nodes.shape[1] < len(orders[0]):
            orders = [steps[: size + len(_edges(kind)) * (order - 1)] for steps in orders]
        nodes = points[block.nodes[:, : len(orders[0])]]
        sample = nodes[:: 1 + len(nodes) // _SAMPLE]
        sample = sample - sample[:, :1]
        straight = [corner_functions(kind, steps / order) @ sample[:, :size] for steps in orders]
        best = int(np.argmin([((sample - own) ** 2).sum() for own in straight]))
        # In a wrong order, exchanging some two nodes would bring them nearer.
        products = np.einsum("nac,nbc->ab", sample, straight[best])
        gains = products + products.T - products.diagonal() - products.diagonal()[:, None]
        if (order > 2 or kind == "hex") and gains.max() > 1e-9 * products.max():
            return None
        return Elements(kind, order, orders[best], block.positions, nodes)

    @property
    def corners(self) -> Floats:
        """The coordinates (n, corners, dim) of the corners."""
        return self.nodes[:, : len(CORNERS[self.kind])]

    @cached_property
    def _weights(self) -> Floats:
        """The first-order functions (nodes, corners) at the nodes."""
        return corner_functions(self.kind, self.steps / self.order)

    @cached_property
    def offsets(self) -> Floats:
        """The offsets d_a (n, nodes, dim)."""
        first = self.nodes[:, :1]
        return self.nodes - first - self._weights @ (self.corners - first)

    @property
    def sides(self) -> list[list[int]]:
        """The corners of each side, in the order of the cell's shell."""
        if self.kind in SOLID_SIDES:
            return [list(side) for side in SOLID_SIDES[self.kind]]
        return _edges(self.kind)

    def curved_sides(self) -> Bools:
        """Return which sides (n, sides) have a node off their edges' lines or off their plane.

        Offsets that a file of seven digits explains do not count.
        """
        extent, noise = np.abs(self.nodes).max(), round_off(self.nodes)
        result = np.zeros((len(self.nodes), len(self.sides)), dtype=bool)
        rows = np.flatnonzero((np.abs(self.offsets) > noise).any(axis=(1, 2)))
        corners, offsets = self.corners[rows], self.offsets[rows]
        support = self._weights > 1e-9

        def is_off(distances: Floats, span: Floats) -> Bools:
            limit = np.minimum(1e-5 * np.linalg.norm(span, axis=1), 2e-7 * extent) + noise
            return np.asarray((distances > limit[:, None]).any(axis=1))

        def inside(part: list[int]) -> Bools:
            return np.asarray(support[:, part].all(axis=1) & (support.sum(axis=1) == len(part)))

        for edge in _edges(self.kind):
            span, own = corners[:, edge[1]] - corners[:, edge[0]], offsets[:, inside(edge)]
            along = safe_divide(np.einsum("nac,nc->na", own, span), (span**2).sum(axis=1)[:, None])
            off = is_off(np.linalg.norm(own - along[:, :, None] * span[:, None], axis=2), span)
            result[rows[off]] |= np.array([set(edge) <= set(side) for side in self.sides])
        for i, side in enumerate(self.sides):
            if len(side) > 2 and inside(side).any():
                span = corners[:, side[2]] - corners[:, side[0]]
                normal = np.cross(span, corners[:, side[-1]] - corners[:, side[1]])
                normal = safe_divide(normal, np.linalg.norm(normal, axis=1, keepdims=True))
                heights = np.einsum("nac,nc->na", offsets[:, inside(side)], normal)
                result[rows[is_off(np.abs(heights), span)], i] = True
        return result

    def vertex_places(self, rows: Ints, vertices: Floats) -> Floats:
        """Return the places (n, k, d) in the elements `rows` of their simplices' `vertices`.

        Each of these (n, k, dim) is a corner, the middle of a side or the middle of the element.
        """
        size = len(CORNERS[self.kind])
        means = np.eye(size)
        if self.kind not in ("triangle", "tet"):
            parts = [*(side for side in self.sides if len(side) == 4), list(range(size))]
            means = np.vstack([means, *(means[part].mean(axis=0) for part in parts)])
        nearest = np.empty(vertices.shape[:2], dtype=np.int64)
        for part in cache_chunks(len(rows)):
            gaps = vertices[part, :, None] - (means @ self.corners[rows[part]])[:, None]
            nearest[part] = np.einsum("nkmc,nkmc->nkm", gaps, gaps).argmin(axis=2)
        return np.asarray((means @ CORNERS[self.kind])[nearest])

    def bends(self, rows: Ints, vertices: Floats, shares: Floats) -> Floats:
        """Return how far (n, dim) the elements `rows` lie from points of their straight simplices.

        A point has the barycentric coordinates `shares` (n, k) in the simplex whose vertices have
        the places `vertices` (n, k, d).
        """
        result = np.empty((len(rows), self.nodes.shape[2]))
        inverse = np.linalg.inv(self._basis(self.steps / self.order))
        for part in cache_chunks(len(rows)):
            places, bends = np.einsum("nk,nkd->nd", shares[part], vertices[part]), np.zeros(1)
            if self.kind not in ("triangle", "tet"):
                places, bends = self._nearest(rows[part], vertices[part], shares[part], places)
            functions = self._basis(places) @ inverse
            result[part] = bends + np.einsum("na,nac->nc", functions, self.offsets[rows[part]])
        return result

    def _nearest(
        self, rows: Ints, vertices: Floats, shares: Floats, places: Floats
    ) -> tuple[Floats, Floats]:
        """Move `places` to where the first-order element is nearest to the simplices' points.

        Return them, and the gaps that remain. Without this, the simplices of a quadrilateral that
        is no parallelogram would be bent within their own plane, and follow a wall less closely.
        A place stays in its simplex's plane. The steps are damped (Levenberg and Marquardt), so
        that it hardly moves across a thin element.
        """
        corners = self.corners[rows] - self.corners[rows, :1]

        def at(where: Floats) -> Floats:
            functions = corner_functions(self.kind, where.reshape(-1, where.shape[2]))
            return functions.reshape(*where.shape[:2], -1) @ corners

        target = shares[:, None] @ at(vertices)
        spans, here = vertices[:, 1:] - vertices[:, :1], places[:, None].copy()
        gaps = at(here) - target
        sizes = np.abs(corners).max(axis=(1, 2))[:, None, None]
        if (np.abs(gaps) > 1e-12 * sizes).any():
            metric = (
                0.01 * sizes**2 * (spans @ spans.swapaxes(1, 2) + 1e-9 * np.eye(spans.shape[1]))
            )
            for _ in range(4):
                tangents = (at(here + 1e-6 * spans) - gaps - target) / 1e-6
                matrix = tangents @ tangents.swapaxes(1, 2) + metric
                here -= (
                    np.linalg.solve(matrix, tangents @ gaps.swapaxes(1, 2)).swapaxes(1, 2) @ spans
                )
                gaps = at(here) - target
        return here[:, 0], gaps[:, 0]

    def _basis(self, places: Floats) -> Floats:
        """Return functions (n, nodes) that span the same space as the N_a."""
        if len(self.steps) < len(known_orders(self.kind, self.order)[0]):
            return self._edge_basis(places)
        scale = np.ones((len(places), 1))
        if self.kind == "pyramid":
            scale = (1 - places[:, 2:]) ** self.steps[:, :2].max(axis=1)
            places = np.hstack([safe_divide(places[:, :2], 1 - places[:, 2:]), places[:, 2:]])
        # Products of (p r - i) / (i + 1) over i < step are far better conditioned than powers.
        counts = np.arange(self.order)
        factors = (self.order * places[:, :, None] - counts) / (counts + 1)
        table = np.concatenate([np.ones((*places.shape, 1)), factors.cumprod(axis=2)], axis=2)
        for axis, steps in enumerate(self.steps.T):
            scale = scale * table[:, axis, steps]
        return scale

    def _edge_basis(self, places: Floats) -> Floats:
        """Return the corners' functions, and for each edge those that vanish on all the others."""
        linear, edges = corner_functions(self.kind, places), np.array(_edges(self.kind))
        directions = np.diff(CORNERS[self.kind][edges], axis=1)[:, 0]
        same = (directions[:, None] == directions).all(axis=2).astype(float)
        opposite = (directions[:, None] == -directions).all(axis=2)
        tails, heads = linear[:, edges[:, 0]], linear[:, edges[:, 1]]
        # Parallel edges share one coordinate along them, and divide its bubble between them.
        total, along = (heads + tails) @ (same + opposite), (heads - tails) @ (same - opposite)
        bubbles = safe_divide(heads + tails, total) * (total**2 - along**2)
        return np.hstack([linear, *(bubbles * along**power for power in range(self.order - 1))])


def _edges(kind: str) -> list[list[int]]:
    return [part for part in digits(GMSH_PARTS[kind]) if len(part) == 2]
