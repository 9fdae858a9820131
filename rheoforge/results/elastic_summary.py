"""What the summary says of a viscoelastic flow. With lambda the longest relaxation time at rest,

weissenberg = the root mean square of lambda * gdot, over the viscoelastic fluid
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from rheoforge.results.elastic import cell_rates, relaxation_times
from rheoforge.results.results import Results
from rheoforge.results.verdict import percent


def add_elasticity(summary: dict[str, Any], results: Results) -> None:
    """Add the Weissenberg numbers and the conformations' unknowns to a summary, in place."""
    assert results.elasticity
    times = relaxation_times(results)
    numbers, volumes = times * cell_rates(results), results.basis.volumes * (times != 0)
    summary["weissenberg"] = float(np.sqrt(volumes @ numbers**2 / (volumes.sum() or 1.0)))
    summary["max_weissenberg"] = float(numbers.max())
    summary["relaxation_share"] = float(results.elasticity.share)
    faces = int(np.count_nonzero(results.basis.areas)) - len(results.periodic)
    modes = results.basis.spec.face_modes
    summary["unknowns"]["conformation"] = faces * modes * len(results.elasticity.strains)


def elastic_warnings(summary: dict[str, Any]) -> Iterator[str]:
    """Warn if the solver stopped short of the fluid's relaxation times."""
    if (share := summary["relaxation_share"]) < 1:
        yield (
            f"these results are not those of the given fluid: the solver reached only "
            f"{percent(share, 3)} of its relaxation times, at a Weissenberg number of "
            f"{summary['weissenberg']:.3g} (at most {summary['max_weissenberg']:.3g} in a cell)"
        )
