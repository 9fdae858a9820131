"""The weights of what the summary says of the temperature and the states."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.model.model import Model
from rheoforge.results.extremes import extremes_of
from rheoforge.results.integrals import Term, in_whole
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.results.scalars import heat_signs, is_one_way, surfaces_of
from rheoforge.results.sides import along_axis
from rheoforge.results.weights.pointwise import Slopes, beyond_bounds
from rheoforge.results.weights.weight import Weight
from rheoforge.runtime.adjoint.arrays import Arrays
from rheoforge.runtime.hho.basis import FacePoints
from rheoforge.runtime.mesh.mesh import boundary_faces
from rheoforge.runtime.transport.fields import SolvedScalar


class ScalarWeights:
    """The weights of one scalar's numbers. `name` is "T" or a state's."""

    def __init__(self, model: Model, results: Results, name: str, solved: SolvedScalar) -> None:
        self._model, self._results, self._name, self._solved = model, results, name, solved
        self._field, self._mesh = solved.field, solved.field.basis.mesh
        self._is_heat = solved.field is results.temperature

    def on_surface(self, group: str, surface: str, key: str) -> Weight:
        """Return the weight of the "mean", the "bulk" value or the "heat" flow on some faces."""
        every = surfaces_of(self._results, self._is_heat)
        faces, signs = next(own[2:] for own in every if own[:2] == (group, surface))
        if key == "heat":
            signs = heat_signs(self._results, faces)
            return Weight(self._model, self._by_face("conducted", faces, signs))
        if key == "bulk":
            return self._bulk(faces, signs)
        if not (areas := self._field.basis.areas[faces]).any():
            cells, points, lengths = along_axis(self._mesh, faces)
            return self._at_points(cells, points, lengths / lengths.sum())
        weights = np.zeros(self._field.faces.shape)
        weights[faces, 0] = areas / areas.sum()
        return self._linear("faces", weights)

    def overall(self, key: str) -> Weight:
        """Return the weight of the scalar's "mean", "min" or "max"."""
        if key == "mean":
            weights, volumes = np.zeros(self._field.cells.shape), self._field.basis.volumes
            weights[:, 0] = volumes / volumes.sum()
            return self._linear("cells", weights)
        _, rule, point = extremes_of(self._field)[key == "max"]
        item = rule.items[rule.rows[[point]]]
        if not isinstance(rule, FacePoints):
            return self._at_points(item, rule.points[[point]], np.ones(1))
        weights = np.zeros(self._field.faces.shape)
        weights[item] = rule.basis[point]
        return self._linear("faces", weights)

    def of_balance(self, key: str) -> Weight:
        """Return the weight of one term of the scalar's balance."""
        if key in ("conducted", "diffused"):
            return Weight(self._model, self._by_face("conducted", boundary_faces(self._mesh), 1.0))
        if key == "stored":  # a steady flow stores nothing
            return Weight(self._model, {})
        name = f"{key.removeprefix('viscous_')}:{self._name}"
        return Weight(self._model, {name: np.ones(self._mesh.n_cells)})

    def _bulk(self, faces: Ints, signs: Floats) -> Weight:
        balance = self._solved.balance
        flows = signs * balance.flows[faces]
        shares = signs / flows.sum()
        bulk = float(shares @ balance.flow_weighted[faces])
        arrays = self._by_face("flow_weighted", faces, shares)
        arrays |= self._by_face("flows", faces, -bulk * shares)
        return self._clipped(bulk, arrays) if is_one_way(flows) else Weight(self._model, arrays)

    def _at_points(self, cells: Ints, points: Floats, shares: Floats) -> Weight:
        """Return the weight of a sum of the scalar's values, in cells of its own mesh."""
        results = in_whole(self._results) if self._is_heat else self._results

        def values(at: Sample) -> Floats:
            return at.temperature if self._is_heat else at.state(self._name)

        term = Term(shares, Sample(results, cells, points), values)
        return Slopes(term).weight(self._model, shares)

    def _linear(self, kind: str, weights: Floats) -> Weight:
        """Return the weight of a sum of its coefficients in the "cells" or on the "faces"."""
        value = float(np.vdot(weights, getattr(self._field, kind)))
        return self._clipped(value, {f"{kind}:{self._name}": weights})

    def _clipped(self, value: float, arrays: Arrays) -> Weight:
        """Return the weight of a value with these `arrays`, or of the bound that replaces it."""
        held = beyond_bounds(self._field, np.array([value]))[0]
        return Weight(self._model, {f"bounds:{self._name}": 1.0 * held} if held.any() else arrays)

    def _by_face(self, key: str, faces: Ints, values: Floats | float) -> Arrays:
        weights = np.zeros(self._mesh.n_faces)
        weights[faces] = values
        return {f"{key}:{self._name}": weights}
