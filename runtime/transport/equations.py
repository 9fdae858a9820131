"""The discrete equations of transported scalars. For each scalar v and every test function q,

    sum over cells of   int kappa G v . G q  +  gamma mean(kappa) S v . S q
                      + int (c dv/dt + (c - C) u . grad v_T - source) q_T
                      + int C (q' u . grad v' - v' u . grad q') / 2
                      + int over its faces of  C [u.n ((v_F - V) q_T - v' q' / 2)
                                                  + w (v_T - v_F) (q_T - q_F)]
    =  int over the boundary of (inward flux) q_F

G and S are the Hybrid High-Order gradient and stabilisation. C and V are the cell's means of the
capacity c and of v, and a prime takes the cell's mean off v_T or q_T. The terms in u are
skew-symmetric, so they make no disturbance grow, although u is free of divergence only against
degree k. They also keep a constant, and conserve the scalar. With w = |u.n| the flux between two
cells is the upwind one, and v_F is the mean of their traces, however the flow runs (Nguyen, Peraire
and Cockburn's flux). On a face whose value is given, w = max(u.n, 0).

A cell by which fluid enters with no given value drops the advection from its own equation. It then
holds the value of developed flow, and passes that on.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.transport.blocks import Table
from rheoforge.runtime.transport.boundary import Flux, ScalarBoundary
from rheoforge.runtime.transport.bounds import Bounds
from rheoforge.runtime.transport.data import PointFormulas, Transported
from rheoforge.runtime.transport.dual import Dual, evaluated, placed, stacked
from rheoforge.runtime.transport.linear import Linear, dot_with
from rheoforge.runtime.transport.nodes import ScalarNodes

Variables = Mapping[str, Dual]

# w is at least this share of the speed along a face, so that it is smooth where u.n changes sign.
_SMOOTHING = 1e-3
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Carrier:
    """The flow, as the scalars of one mesh see it. It is zero in a solid."""

    velocity: Dual  # (dim, n): the cells' own, at the law's points
    face_velocity: Dual  # (dim, n): at the slots' points
    variables: Variables  # (n,) each: all that the formulas name, at the law's points
    least_speed: float  # keeps a face's equation from vanishing at rest
    heating: Dual | None = None  # (n,): the dissipation at the law's points, if a scalar is heated
    wall_heating: Dual | None = None  # the moments of the slip walls' dissipation: a local vector


class ScalarState:
    """The scalars' `unknown` vector, with their `raw` values at the law's points.

    `variables` are what formulas see there, and `in_cells` (scalars, n) are the cells' unknowns.
    """

    def __init__(self, transport: Transport, vector: Floats) -> None:
        nodes, names = transport.nodes, transport.names
        self.unknown = Dual.unknown(vector)
        self.in_cells = self.unknown[nodes.count * nodes.block :].reshape(len(names), -1)
        self.values = self.in_cells.map(nodes.operators.in_cells.expand)
        self.raw = {name: self.values[number] for number, name in enumerate(names)}
        self.variables = transport.as_variables(self.raw)


@dataclass(frozen=True, eq=False)
class ScalarTerms:
    """The residual at one state, with the parts that the matrix and the totals need.

    Arrays have the scalars along their first axis.
    """

    state: ScalarState
    carrier: Carrier
    residual: Dual
    rows: Dual  # local vectors, which sum to that
    capacity: Dual  # at the law's points, as the next three are
    diffusivity: Dual
    source: Dual  # without the heating
    stored: Floats  # c dv/dt
    outflow: Dual  # (n,): u.n at the slots' points
    upwinding: Floats  # w there
    advected: Dual  # local vectors: the terms in u
    passed: Dual  # local vectors: those and the diffusion. A slot's row is minus its outflow.
    fluxes: list[Floats]  # local vectors: the moments of each `Flux`
    inward: Dual | None  # their sum, with the slip walls' heating


class Transport:
    """The equations of the scalars of one `group`, with the data of one time.

    `advects` (scalars, cells) is 0 in the cells that hold a developed value, and 1 elsewhere. With
    a `rate` (shift, past), dv/dt is shift * v + past, where `past` is at the law's points.
    """

    is_tensor = False

    def __init__(self, nodes: ScalarNodes, group: Transported, bounds: list[Bounds]) -> None:
        self.nodes, self.group, self.bounds = nodes, group, bounds
        self.names = [scalar.name for scalar in group.scalars]
        self.is_heat = group.scalars[0].key == "heat"
        self.boundary = ScalarBoundary(nodes, group, bounds)
        self.advects = np.ones((nodes.n_scalars, nodes.space.mesh.n_cells))
        self.rate: tuple[float, Floats] | None = None
        self.penalty = nodes.space.spec.degree + 1.0  # gamma
        operators, scalars = nodes.operators, group.scalars
        at = operators.points, nodes.partition.cells[operators.point_cells]
        with nodes.partition.failing_together():
            self._capacities = [scalar.capacity(*at) for scalar in scalars]
            self._diffusivities = [scalar.diffusivity(*at) for scalar in scalars]
            self.sources = [scalar.source(*at) for scalar in scalars]
            zero = np.zeros(len(at[1]))
            self._added = [s.manufactured(*at) if s.manufactured else zero for s in scalars]
        formulas = *self._capacities, *self._diffusivities, *self.sources
        self.variables = {name for formula in formulas for name in formula.names}
        modes = np.arange(nodes.space.spec.cell_modes)
        self._halves = np.tile((modes > 0) / 2, nodes.space.mesh.n_cells)  # q' is 0 for mode 0
        self._face_modes = nodes.space.spec.face_modes
        self._is_one_sided = operators.spread(self.boundary.is_fixed[nodes.of_slot].T)

    def as_variables(self, raw: Variables) -> dict[str, Dual]:
        """Return the scalars as formulas see them: within their bounds."""
        pairs = zip(self.names, self.bounds, strict=True)
        return {name: bounds.clip(raw[name]) for name, bounds in pairs}

    def on_slots(self, slots: Ints, table: Table, unknown: Dual) -> dict[str, Dual]:
        """Return the scalars' face values at the points of a table on some slots."""
        values = unknown.take(self.nodes.on_nodes(self.nodes.of_slot[slots])).map(table.expand)
        return {name: values[number] for number, name in enumerate(self.names)}

    def evaluate(self, state: ScalarState, carrier: Carrier) -> ScalarTerms:
        """Return the residual at a state. It is not finite where a formula has no value."""
        nodes, operators = self.nodes, self.nodes.operators
        capacity, diffusivity = (
            stacked([evaluated(formula, carrier.variables)[0] for formula in formulas])
            for formulas in (self._capacities, self._diffusivities)
        )
        local = state.unknown.map(nodes.deviations)
        advected, outflow, upwinding = self._advection(local, capacity, carrier)
        passed = advected
        if diffusivity.node or diffusivity.value.any():
            passed = passed + self._diffusion(local, diffusivity)

        source = self.source(state.raw, carrier)
        stored = Dual(np.zeros(source.value.shape))
        if self.rate:
            stored = capacity * (state.values * self.rate[0] + self.rate[1])
        in_cells = stored - source if self.rate else -source
        if carrier.heating:
            in_cells = in_cells - carrier.heating
        rows = passed + self._in_cells(in_cells.map(operators.in_cells.integrate))
        if damping := self.damping(carrier):
            volumes, modes = nodes.space.volumes, nodes.space.spec.cell_modes
            rates = (damping * volumes).repeat(modes)
            rows = rows + self._in_cells(local.take(nodes.in_cells) * rates)
        fluxes = [self._flux(flux, state) for flux in self.boundary.fluxes]
        gains = [*fluxes, *([carrier.wall_heating[None]] if carrier.wall_heating else [])]
        inward = sum(gains[1:], gains[0]) if gains else None
        rows = rows - inward if inward else rows
        return ScalarTerms(
            state,
            carrier,
            rows.map(self.summed),
            rows,
            capacity=capacity,
            diffusivity=diffusivity,
            source=source,
            stored=stored.value,
            outflow=outflow,
            upwinding=upwinding,
            advected=advected,
            passed=passed,
            fluxes=[own.value for own in fluxes],
            inward=inward,
        )

    @property
    def summed(self) -> Linear:
        """The map from local rows to the residual, in which a given value has no row.

        Its transpose takes weights that are whole on each rank.
        """
        nodes, free = self.nodes, self.boundary.without_fixed
        return Linear(lambda rows: free(nodes.gather(rows)), lambda w: nodes.local(free(w.copy())))

    def stays_within(self, scalar: int, terms: ScalarTerms, level: float, sign: int) -> bool:
        """Tell whether nothing would take a scalar below `level`, or above it if `sign` is -1."""
        carrier, name = terms.carrier, self.names[scalar]
        source = _at_level(self.sources[scalar], carrier.variables, name, level)
        gains = [source + self._added[scalar] + (carrier.heating.value if carrier.heating else 0)]
        if carrier.wall_heating:
            gains.append(carrier.wall_heating.value[self.nodes.on_faces][:: self._face_modes])
        return self._have_sign(gains, sign) and self.fluxes_keep(scalar, terms, level, sign)

    def fluxes_keep(self, scalar: int, terms: ScalarTerms, level: float, sign: int) -> bool:
        """Tell the same of the boundary's fluxes alone."""
        gains = []
        for flux in (flux for flux in self.boundary.fluxes if flux.scalar == scalar):
            values = self.as_variables(self.on_slots(flux.slots, flux.table, terms.state.unknown))
            gains.append(_at_level(flux.formula, values, self.names[scalar], level))
        return self._have_sign(gains, sign)

    def _have_sign(self, arrays: list[Floats], sign: int) -> bool:
        holds = all((sign * own >= -_ROUNDING * abs(own).max(initial=0)).all() for own in arrays)
        return not self.nodes.partition.sum(not holds)

    def damping(self, carrier: Carrier) -> Dual | None:
        """Return the rate (cells,) at which each cell's variation is damped, if it is."""
        return None

    def develops(self, scalar: int) -> bool:
        """Tell whether a scalar's source can balance by itself, as it does in developed flow."""
        return not (self.is_heat or self.group.scalars[scalar].needs_inlet)

    def source(self, raw: Variables, carrier: Carrier) -> Dual:
        """Return the sources (scalars, n) at the law's points, without the heating."""
        pairs = zip(self.sources, self._added, strict=True)
        return stacked([self._continued(f, raw, carrier.variables) + added for f, added in pairs])

    def _diffusion(self, local: Dual, diffusivity: Dual) -> Dual:
        operators, table = self.nodes.operators, self.nodes.operators.in_cells
        flux = local.map(operators.gradient.times).map(table.expand) * diffusivity[:, None]
        rows = flux.map(table.integrate).map(operators.gradient.transposed_times)
        counts = np.diff(operators.stabilisation.row_start)
        weights = (diffusivity.map(operators.cell_means) * self.penalty).repeat(counts)
        jumps = local.map(operators.stabilisation.times) * weights
        return rows + jumps.map(operators.stabilisation.transposed_times)

    def _advection(
        self, local: Dual, capacity: Dual, carrier: Carrier
    ) -> tuple[Dual, Dual, Floats]:
        """Return the terms in u as local vectors, and u.n and w at the slots' points."""
        nodes, operators = self.nodes, self.nodes.operators
        in_cells, on_slots = operators.in_cells, operators.on_slots
        means = capacity.map(operators.cell_means)
        outflow, upwinding = self._crossing(carrier)
        at_faces = means.take(nodes.slot_cells).repeat(self._face_modes)
        own, faces = local.take(nodes.in_cells), local.take(nodes.on_faces)
        traces, faces = (v.map(on_slots.expand) for v in (own.map(operators.traces.times), faces))
        penalty = (upwinding * (traces - faces)).map(on_slots.integrate) * at_faces
        carried, leaving = (
            (outflow * v).map(on_slots.integrate) * at_faces for v in (faces, traces)
        )
        inside = means.take(operators.point_cells)
        flux = (inside * own.map(in_cells.expand))[:, None] * carrier.velocity
        slope = (own.map(operators.slopes.times).map(in_cells.expand) * carrier.velocity).sum(1)
        skew = (inside * slope).map(in_cells.integrate) - leaving.map(
            operators.traces.transposed_times
        )
        skew = skew - flux.map(in_cells.integrate).map(operators.slopes.transposed_times)
        rows = (penalty + carried).map(operators.traces.transposed_times) + skew * self._halves
        uneven = capacity - inside
        if uneven.node or (abs(uneven.value) > 1e-13 * inside.value).any():
            rows = rows + (uneven * slope).map(in_cells.integrate)
        if not self.advects.all():
            rows = rows * self.advects.repeat(nodes.space.spec.cell_modes, -1)
        on_faces = placed(penalty, nodes.on_faces, nodes.local_size)
        return self._in_cells(rows) - on_faces, outflow, upwinding.value

    def _crossing(self, carrier: Carrier) -> tuple[Dual, Dual]:
        """Return u.n (n,) and w (scalars, n) at the slots' points."""
        velocity, normals = carrier.face_velocity, self.nodes.operators.slot_normals
        outflow = velocity.map(dot_with(normals))
        speeds = velocity.map(dot_with(velocity.value))  # its change is half that of |u|^2
        size = np.sqrt(outflow.value**2 + _SMOOTHING**2 * speeds.value + carrier.least_speed**2)
        halves = self._is_one_sided / 2  # max(u.n, 0) is the mean of u.n and its size
        by_size = (1 - halves) / size
        slopes = [(outflow, by_size * outflow.value + halves), (speeds, by_size * _SMOOTHING**2)]
        return outflow, Dual.pointwise((1 - halves) * size + halves * outflow.value, slopes)

    def _flux(self, flux: Flux, state: ScalarState) -> Dual:
        """Return the moments of a flux, as local vectors."""
        nodes, raw = self.nodes, self.on_slots(flux.slots, flux.table, state.unknown)
        moments = self._continued(flux.formula, raw, {}).map(flux.table.integrate)
        rows = placed(moments, nodes.entries_of(flux.slots), nodes.local_size)
        return rows * np.eye(nodes.n_scalars)[flux.scalar, :, None]

    def _in_cells(self, moments: Dual) -> Dual:
        nodes = self.nodes
        return placed(moments, nodes.in_cells, nodes.local_size)

    def _continued(self, formula: PointFormulas, raw: Variables, others: Variables) -> Dual:
        """Evaluate a source or a flux. Past a bound b it is continued as 2 f(b) - f(2 b - v).

        It then never sees a value outside the bounds, and yet pulls such a value back.
        """
        if not any(name in raw for name in formula.names):
            return evaluated(formula, others)[0]
        inside = self.as_variables(raw)
        value = evaluated(formula, {**others, **inside})[0]
        if all(np.array_equal(inside[name].value, raw[name].value) for name in self.names):
            return value
        mirrored = self.as_variables({name: inside[name] * 2.0 - raw[name] for name in self.names})
        return value * 2.0 - evaluated(formula, {**others, **mirrored})[0]


def _at_level(formula: PointFormulas, variables: Variables, name: str, level: float) -> Floats:
    """Return a formula's values if one scalar had the same value everywhere."""
    uniform = Dual(np.full(variables[name].value.shape, level))
    return np.asarray(evaluated(formula, {**variables, name: uniform}).value[0])
