"""Draw the pictures of docs/guide/examples.md: python docs/figures/draw_examples.py"""

from pathlib import Path

from PIL import Image

from rheoforge.case import read_case

HERE = Path(__file__).parent
VIEWS = {
    "die": {"y": 0, "z": 0},
    "stenosis": {"field": "shear_rate"},
    "pipe": {"field": "viscosity", "streamlines": False},
}

for case in sorted(HERE.parents[1].glob("examples/*/case.toml")):
    picture = HERE / f"example-{case.parent.name}.png"
    read_case(case).problem.solve().plot(picture, **VIEWS.get(case.parent.name, {}))
    Image.open(picture).convert("RGB").quantize(96).save(picture, optimize=True)
