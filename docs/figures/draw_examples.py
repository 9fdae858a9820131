"""Draw the pictures of docs/guide/examples.md: python docs/figures/draw_examples.py [NAME ...]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from rheoforge.case import read_case
from rheoforge.output.plot import overview
from rheoforge.solution import results_of

HERE = Path(__file__).parent
VIEWS = {
    "coathanger": None,
    "coathanger-heat": {"field": "temperature", "z": 0},
    "convection": {"field": "temperature"},
    "screw": {"field": "pressure", "view": "surface"},
    "die": {"y": 0, "z": 0},
    "stenosis": None,
    "thixotropy": {"field": "state.m", "streamlines": False},
    "pipe": {"field": "viscosity", "streamlines": False},
}


def draw_outflows(case, picture):
    """Draw the flow along the lip, for the first shape and for the one that `optimize` finds."""
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    for shape in ({"R0": 8, "R1": 3, "drop": 40}, {"R0": 6.91, "R1": 4.94, "drop": 43.2}):
        settings = [f"mesh.parameters.{name}={value}" for name, value in shape.items()]
        lip = read_case(case, settings).problem.solve().summary()["profiles"]["lip"]
        flows = 100 * np.array(lip["flow_per_width"]) / lip["mean"]
        label = ", ".join(f"{name} = {value}" for name, value in shape.items())
        axes.plot(1e3 * np.array(lip["positions"]), flows, "o-", label=label)
    axes.set(xlabel="distance from the middle [mm]", ylabel="flow per width [% of the mean]")
    axes.set_xlim(0, 150)
    axes.legend(frameon=False)
    figure.savefig(picture, dpi=120)


for case in sorted(HERE.parents[1].glob("examples/*/case.toml")):
    if sys.argv[1:] and case.parent.name not in sys.argv[1:]:
        continue
    picture = HERE / f"example-{case.parent.name}.png"
    read, view = read_case(case), VIEWS.get(case.parent.name, {})
    if view is None:  # what `rheoforge run --plot` draws
        overview(results_of(read.problem.solve()), picture, read.units)
    elif case.parent.name == "glacier-friction":  # the true friction, and not the first guess
        friction = 2000 + 1000 * np.sin(2 * np.pi * (np.arange(32) + 0.5) / 32)
        read.problem.with_inputs({"boundary.bed.slip": friction}).solve().plot(picture)
    elif case.parent.name == "coathanger-shape":
        draw_outflows(case, picture)
    else:
        read.problem.solve().plot(picture, **view)
    if view is not None and "view" not in view:  # shaded surfaces need all their colours
        Image.open(picture).convert("RGB").quantize(192).save(picture, optimize=True)
