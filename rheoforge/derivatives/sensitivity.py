"""The derivatives of some outputs by some inputs, by the adjoint or, if cheaper, the tangent."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.derivatives.kinks import kink_notes
from rheoforge.derivatives.slopes import Slope, Slopes
from rheoforge.derivatives.stencils import STEP, Line, on_any_side
from rheoforge.discretisation import Discretisation
from rheoforge.errors import InputError, excerpt, located
from rheoforge.inputs.input import Input, Inputs
from rheoforge.results.results import Origin
from rheoforge.results.summary import numbers_of
from rheoforge.results.weights import OutputWeights, Weight
from rheoforge.runtime.adjoint.arrays import Arrays, by_place, paired, relative_size, shifted
from rheoforge.runtime.adjoint.linearised import Unsolved

Table = dict[str, dict[str, Floats]]  # by path, then by key

_LOCAL = 1e-5  # the share of a field's effect that may lie outside its own cells, as rounding does


class Sensitivity:
    """The derivatives of the outputs at `paths`. `notes` gains what a user should know of them."""

    def __init__(self, origin: Origin, inputs: Inputs, paths: Sequence[str]) -> None:
        self._origin, self._inputs, self._paths = origin, inputs, paths
        self._model, self._flow = origin.model, origin.flow
        self._weights = OutputWeights(origin.model, origin.flow)
        self._anchors = self._weights.anchors
        values = numbers_of(self._model, self._flow, paths, self._anchors)
        self._shapes = [np.shape(values[path]) for path in paths]
        self._values = np.concatenate([np.ravel(values[path]) for path in paths])
        self.notes = list(kink_notes(origin.model))

    def by(self, keys: Sequence[str], discretisation: Discretisation) -> Table:
        """Return the derivatives by the inputs at `keys`, with a path's axes and then a key's."""
        inputs = [self._inputs.find(key) for key in keys]
        lines = [line for own in inputs for line in Line.along(self._inputs, own)]
        use_adjoint = self._needs_adjoint(inputs, len(lines))
        weights: Iterable[Weight] = (own for path in self._paths for own in self._weights.of(path))
        wanted = None
        if use_adjoint and len(self._values) <= len(lines):
            weights = list(weights)
            wanted = {name for weight in weights for name in weight.arrays}
        self._slopes = Slopes(self._origin, discretisation, self.notes, wanted)
        try:
            if use_adjoint:
                columns = self._by_adjoint(weights, lines)
            else:
                columns = [*map(self._by_tangent, lines)]
        except Unsolved:
            raise InputError(
                "the linearised equations could not be solved; the flow may be near a limit or a "
                'branch, or else try linear = "direct"'
            ) from None
        table: Table = {path: {} for path in self._paths}
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])[:-1]
        for own in inputs:
            mine = [c for line, c in zip(lines, columns, strict=True) if line.input is own]
            parts = np.split(np.column_stack(mine), ends)
            for path, shape, part in zip(self._paths, self._shapes, parts, strict=True):
                table[path][own.key] = part.reshape(shape + own.value.shape)
        return table

    def _needs_adjoint(self, inputs: Sequence[Input], n_lines: int) -> bool:
        lacking = next((path for path in self._paths if not self._weights.has(path)), None)
        field = next((own.key for own in inputs if own.is_field), None)
        if lacking and field:
            raise InputError(
                f"{excerpt(lacking)} has derivatives by numbers, but none by a field, such as "
                f"{excerpt(field)}; ask for an integral in its place"
            )
        return bool(field) or (not lacking and len(self._values) <= n_lines)

    def _slope(self, line: Line) -> Slope:
        with located(line.input.key):
            return self._slopes.along(line)

    def _by_tangent(self, line: Line) -> Floats:
        """Return every output's derivative by one number."""
        slope = self._slope(line)
        changes = self._slopes.linear.respond(slope.change)
        return self._along(slope, changes) / float(line.scale.max())

    def _by_adjoint(self, weights: Iterable[Weight], lines: Sequence[Line]) -> list[Floats]:
        """Return for each line the derivatives (outputs,), or for a field (outputs, entries)."""
        adjoints = enumerate((own, self._slopes.linear.adjoint(own.arrays)) for own in weights)
        slopes = ((n, *self._with_direct(self._slope(line))) for n, line in enumerate(lines))
        # Only the fewer of the two kinds are held at once. Slopes that come first need no matrix.
        if len(self._values) < len(lines):
            held = list(adjoints)
            pairs = ((adjoint, slope) for slope in slopes for adjoint in held)
        else:
            kept = list(slopes)
            pairs = ((adjoint, slope) for adjoint in adjoints for slope in kept)
        shapes = (line.scale.shape if line.input.is_field else () for line in lines)
        columns = [np.zeros((len(self._values), *shape)) for shape in shapes]
        for (row, (weight, adjoint)), (column, slope, direct) in pairs:
            if slope.line.input.is_field:
                columns[column][row] = self._by_entries(weight, adjoint, slope) / slope.line.scale
                continue
            total = self._through_law(weight, slope) if direct is None else direct[row]
            total -= self._slopes.linear.work(adjoint, slope.change)
            columns[column][row] = total / slope.line.scale.max()
        return columns

    def _with_direct(self, slope: Slope) -> tuple[Slope, Floats | None]:
        """Add the outputs' change at a fixed state, where that takes the stencil's models."""
        is_needed = slope.stencil and not slope.line.input.is_field
        return slope, self._along(slope, slope.change.arrays) if is_needed else None

    def _through_law(self, weight: Weight, slope: Slope) -> float:
        """Return an output's change at a fixed state, by a number that only laws read."""
        own = slope.line.input
        direct = weight.by_parameter(own.parameter, own.holders)
        total = 0.0 if direct is None else float(direct.sum() * slope.line.scale.max())
        return total + paired(weight.arrays, slope.change.arrays)

    def _by_entries(self, weight: Weight, adjoint: Floats, slope: Slope) -> Floats:
        """Share out among a field's entries the change that shifting them all at once gives."""
        own, (found, stray, size) = slope.line.input, self._shared_out(weight, adjoint, slope)
        if slope.half:
            rough = self._shared_out(weight, adjoint, slope.half)[0]
            stray += abs(rough[slope.half.line.scale == 0]).sum()
        if stray > _LOCAL * size:
            raise InputError(
                f"{own.key}: the field acts beyond its own {own.layout}, as through a mean or a "
                f"total, so ask for its entries one by one, as in {own.key}[0]"
            )
        if own.parameter and (read := weight.by_parameter(own.parameter, own.holders)) is not None:
            found += slope.line.scale * own.by_entry(read)
        return found

    def _shared_out(
        self, weight: Weight, adjoint: Floats, slope: Slope
    ) -> tuple[Floats, float, float]:
        """Return an output's change by each entry, the part that none has, and the terms' size."""
        own, linear, change = slope.line.input, self._slopes.linear, slope.change
        meshes = self._model.mesh, self._model.whole_mesh, self._model.fluid_part
        index = int(own.layout == "faces")
        direct = by_place(weight.arrays, change.arrays, *meshes)[index]
        work = linear.local_work(adjoint, change)[index]
        total = paired(weight.arrays, change.arrays) - linear.work(adjoint, change)
        found = own.by_entry(direct - work)
        return found, abs(found.sum() - total), abs(direct).sum() + abs(work).sum() + abs(total)

    def _along(self, slope: Slope, changes: Arrays) -> Floats:
        """Return the outputs' change along a line, on which the arrays change as given."""
        line, stencil, size = slope.line, slope.stencil, relative_size(self._flow, changes)
        step = stencil.step if stencil else STEP
        # The outputs may be far less linear than the equations, for which the step was chosen.
        if size and not slope.bases and (size * step > 10 * STEP or (line.is_zero and not stencil)):
            step = STEP / size
        with located(line.input.key):
            if not stencil:
                stencil = on_any_side(partial(line.stencil, step))
            elif step != stencil.step:
                stencil = line.stencil(step, stencil.sides)
            total = np.zeros(len(self._values))
            ends = stencil.models, stencil.offsets, stencil.weights, slope.bases or ({}, {})
            for model, offset, weight, bases in zip(*ends, strict=True):
                flow = shifted(self._flow, changes, offset, bases)
                values = numbers_of(model, flow, self._paths, self._anchors).values()
                total += weight * (np.concatenate([*map(np.ravel, values)]) - self._values)
        return total
