import numpy as np
import pytest

import rheoforge as rf


@pytest.fixture
def solve():
    """Solves for a unit power law, at the one degree that these tests compile in each dimension."""

    def solve(mesh, boundaries, n=1, parameters=None, **options):
        law, own = ("newtonian", {"mu": 1}) if n == 1 else ("power-law", {"K": 1, "n": n})
        fluid = rf.laws[law](**own, **(parameters or {}))
        return rf.Problem(mesh, fluid, boundaries, 4 - mesh.dimension, **options).solve()

    return solve


@pytest.fixture
def total():
    return lambda solution, side, name: np.array(solution.summary()["boundaries"][side][name])


@pytest.fixture(scope="session")
def channel():
    return rf.box("quad", [6, 4], [[0, 2], [0, 1]])


@pytest.fixture(scope="session")
def two_channels():
    """Unconnected, of length 2: a is 1 wide, and b, which begins at y = 2, is 2 wide."""
    from benchmarks.validation.meshes import straight

    blocks = [((3, 2), lambda s, t: (2 * s, t)), ((3, 2), lambda s, t: (2 * s, 2 + 2 * t))]
    sides = {
        f"{end} {name}": lambda p, x=x, is_b=name == "b": (p[:, 0] == x) & ((p[:, 1] > 1.5) == is_b)
        for end, x in (("in", 0), ("out", 2))
        for name in "ab"
    }
    return straight(blocks, sides)
