"""The figures of benchmarks/paper.py."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from rheoforge.arrays import Floats

# The middles of equal intervals: no sample lies on a wall.
ALONG = (np.arange(200) + 0.5) / 200


class CavityFlow(NamedTuple):
    speed: Floats  # by y, then x
    centrelines: Floats  # u along x = 1/2, and v along y = 1/2

    @staticmethod
    def of(solution: Any) -> CavityFlow:
        grid = np.stack(np.meshgrid(ALONG, ALONG), axis=-1)
        speed = np.linalg.norm(solution.velocity(grid.reshape(-1, 2)), axis=1)
        vertical = np.column_stack([np.full_like(ALONG, 0.5), ALONG])
        lines = [solution.velocity(vertical)[:, 0], solution.velocity(vertical[:, ::-1])[:, 1]]
        return CavityFlow(speed.reshape(grid.shape[:2]), np.array(lines))


def draw_errors(studies: dict[tuple[str, float], Any], path: Path) -> None:
    """A column for each family of meshes. Dotted lines have the predicted slopes."""
    families = list(dict.fromkeys(family for family, _ in studies))
    figure = Figure(figsize=(3 * len(families) + 1, 5.6), layout="constrained")
    axes = figure.subplots(2, len(families), sharex="col", sharey="row")
    for (family, r), study in studies.items():
        column = axes[:, families.index(family)]
        sizes = np.array([level["h"] for level in study.levels])
        for axis, (name, order) in zip(column, study.predicted_orders.items(), strict=True):
            errors = study.errors[name]
            (line,) = axis.loglog(sizes, errors, "o-", markersize=3, label=f"r = {r:g}")
            axis.loglog(sizes, errors[-1] * (sizes / sizes[-1]) ** order, ":", c=line.get_color())
            axis.set(xlabel="h", ylabel=name)
            axis.set_xticks(sizes, [f"{size:.2g}" for size in sizes], fontsize="x-small")
            axis.set_xticks([], minor=True)
            axis.label_outer()
        column[0].set_title(family, fontsize="medium")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    _save(figure, path)


def draw_cavity(flows: dict[tuple[float, str, int], CavityFlow], path: Path) -> None:
    """A column for each exponent: the speed on the first mesh, then the centrelines on all."""
    exponents = list(dict.fromkeys(r for r, _, _ in flows))
    figure = Figure(figsize=(10, 6.8), layout="constrained")
    axes = figure.subplots(2, len(exponents), sharey="row")
    for r, (above, below) in zip(exponents, axes.T, strict=True):
        own = {key[1:]: flow for key, flow in flows.items() if key[0] == r}
        speed = next(iter(own.values())).speed
        bands = above.contourf(ALONG, ALONG, speed.clip(0, 1), np.linspace(0, 1, 21), cmap="turbo")
        above.set(title=f"r = {r:g}", aspect="equal")
        for ((family, degree), flow), style in zip(
            own.items(), ("-", "--", "-.", ":"), strict=True
        ):
            (line,) = below.plot(ALONG, flow.centrelines[0], style, label=f"{family}, k = {degree}")
            below.plot(ALONG, flow.centrelines[1], style, c=line.get_color())
        below.annotate("u(1/2, s)", (0.55, 0.7))
        below.annotate("v(s, 1/2)", (0.1, 0.3))
        below.set(xlabel="s")
    figure.colorbar(bands, ax=axes[0], label="speed", ticks=[0, 0.5, 1])
    figure.legend(*below.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    picture = io.BytesIO()
    figure.savefig(picture, dpi=90)
    Image.open(picture).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)
