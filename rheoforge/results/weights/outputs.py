"""From a path of the summary to the weights of the numbers that it names."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.model.model import Model
from rheoforge.model.outline import Keys, follow
from rheoforge.results.anchors import Anchors
from rheoforge.results.fields import components, field_named
from rheoforge.results.integrals import Term, in_whole, terms_of
from rheoforge.results.misfits import misfit_term, residuals
from rheoforge.results.paths_of_summary import differentiable_keys
from rheoforge.results.profiles import Bins
from rheoforge.results.sampling import Sample
from rheoforge.results.summary import bare_results, numbers_of, rms_speed
from rheoforge.results.weights.pointwise import Slopes, weight_of_terms
from rheoforge.results.weights.scalars import ScalarWeights
from rheoforge.results.weights.sides import holder, profile_weight, total_weight, wall_weight
from rheoforge.results.weights.weight import Weight
from rheoforge.runtime.flow.fields import SolvedFlow

_WITHOUT_WEIGHTS = ("errors", "yielded_fraction")


class OutputWeights:
    """The weights of the numbers in a solved flow's summary. `anchors` serves `numbers_of` too.

    A least or greatest value takes the weights of the place that holds it.
    """

    def __init__(self, model: Model, flow: SolvedFlow) -> None:
        self._model, self._flow, self.anchors = model, flow, Anchors(model, flow)
        with np.errstate(all="ignore"):
            self._results = bare_results(model, flow, self.anchors.walls)
        self._misfits: dict[str, tuple[Slopes, Floats]] = {}
        self._bins: dict[str, Bins] = {}

    def has(self, path: str) -> bool:
        """Return whether a path has weights. One that has no derivative at all is refused."""
        keys = differentiable_keys(self._model, self.anchors.outline, path)
        return keys[0] not in _WITHOUT_WEIGHTS

    def of(self, path: str) -> Iterator[Weight]:
        """Yield the weight of the number that a path names, or of each in its list."""
        keys, entry = follow(self.anchors.outline, path)
        if any(str(key).startswith(("bulk_", "wall_")) for key in keys[2:3]):
            numbers_of(self._model, self._flow, [path], self.anchors)  # this flow may have none
        if isinstance(entry, list):
            yield from (self._weight((*keys, index)) for index in range(len(entry)))
        else:
            yield self._weight(keys)

    def _weight(self, keys: Keys) -> Weight:
        model, results = self._model, self._results
        match keys:
            case ("dissipation",):
                return Weight(model, {"dissipation": np.ones(results.mesh.n_cells)})
            case ("rms_speed",):
                volumes, velocity = results.basis.volumes, results.coefficients.velocity
                shares = volumes / (volumes.sum() * rms_speed(self._flow) or np.inf)
                return Weight(model, {"velocity": shares[:, None, None] * velocity})
            case ("weissenberg" | "max_weissenberg" as key,):
                return self._weissenberg(is_greatest=key != "weissenberg")
            case ("probes", number, *rest):
                return self._probe(number, rest)
            case ("integrals", name):
                integral = model.requests.integrals[name]
                return weight_of_terms(model, partial(terms_of, results, integral))
            case ("misfits", name, *rest):
                return self._misfit(name, *rest)
            case ("profiles", name, *rest):
                if name not in self._bins:
                    self._bins[name] = Bins(results, model.requests.profiles[name])
                return profile_weight(model, results, self._bins[name], *rest)
            case ("heat", *rest):
                return self._of_scalar("T", *rest)
            case ("state", name, *rest):
                return self._of_scalar(name, *rest)
        return self._of_surface(*keys)

    def _of_surface(self, group: str, name: str, key: str, *rest: Any) -> Weight:
        model, results = self._model, self._results
        if key in ("measure", "normal"):
            return Weight(model, {})
        if key.endswith(("_temperature", "_state", "heat_flow")):
            scalar = self._scalar(rest[0] if rest else "T")
            return scalar.on_surface(group, name, key.partition("_")[0])
        faces = (results.sides if group == "boundaries" else results.mesh.interfaces)[name]
        if key.startswith("wall_"):
            return wall_weight(model, results, faces[np.isin(faces, results.walls)], key, *rest)
        return total_weight(model, results, faces, key, *rest)

    def _scalar(self, name: str) -> ScalarWeights:
        solved = self._flow.states.get(name) or self._flow.temperature
        assert solved
        return ScalarWeights(self._model, self._results, name, solved)

    def _of_scalar(self, name: str, key: str, term: str = "") -> Weight:
        return self._scalar(name).of_balance(term) if term else self._scalar(name).overall(key)

    def _probe(self, number: int, keys: list[Any]) -> Weight:
        name = ".".join(key for key in keys if isinstance(key, str))
        field, results = field_named(name), self._results
        (rows, cells), everywhere = self.anchors.probes
        if name == "temperature" and everywhere:
            (rows, cells), results = everywhere, in_whole(results)
        if not len(cells := cells[rows == number]):  # a solid does not move
            return Weight(self._model, {})

        def function(at: Sample) -> Floats:
            parts = [*components(name, field.sampler(at)).values()]
            return parts[keys[-1] if field.components else 0]

        points = np.tile(self._model.probes[number], (len(cells), 1))
        term = Term(np.full(len(cells), 1 / len(cells)), Sample(results, cells, points), function)
        return Slopes(term).weight(self._model, term.shares)

    def _misfit(self, name: str, key: str, number: int = 0) -> Weight:
        misfit = self._model.requests.misfits[name]
        if name not in self._misfits:
            term = misfit_term(self._results, misfit)
            self._misfits[name] = Slopes(term), residuals(misfit, term)
        slopes, found = self._misfits[name]
        if key == "residuals":
            own = slice(*np.searchsorted(misfit.rows, [number, number + 1]))
            return slopes.weight(self._model, slopes.term.shares[own], own)
        if key == "rms":
            found = found / (np.sqrt(len(found) * found @ found) or np.inf)
        return slopes.weight(self._model, slopes.term.shares * found[misfit.rows])

    def _weissenberg(self, is_greatest: bool) -> Weight:
        from rheoforge.results.elastic import cell_rates, relaxation_times

        results, centres = self._results, self._results.mesh.cell_centres
        times, rates = relaxation_times(results), cell_rates(results)
        numbers, volumes = times * rates, results.basis.volumes * (times != 0)
        shares = holder(numbers, "max")  # the slopes by each cell's own number
        if not is_greatest:
            shares = volumes * numbers / (np.sqrt(volumes @ numbers**2 * volumes.sum()) or np.inf)
        at = Sample(results, np.arange(len(centres)), centres)
        term = Term(shares * rates, at, lambda at: relaxation_times(at.results))
        weight = Slopes(term).weight(self._model, term.shares)
        sizes = 2 * shares * times / np.where(rates > 0, rates, np.inf)
        weight.arrays["strain"] = sizes[:, None, None] * results.coefficients.strain
        return weight
