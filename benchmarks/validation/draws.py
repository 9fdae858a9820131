"""Random slits and pipes against their closed forms, solved afresh and from an unrelated flow.

python -m benchmarks.validation.draws [COUNT]

The wall stress t fixes the flow. With s(t) the speed of slip, g the law's shear rate at a stress,
and j = 0 in half a slit or 1 in a pipe of unit radius,

    Q = pi^j ( s(t) + int_0^1 y^(1 + j) g(t y) dy ),    pressure drop = (1 + j) t L
"""

from __future__ import annotations

import logging
import sys
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad

import rheoforge as rf

LENGTH, PROBE, TOLERANCE = 4.0, (1.3, 0.45), 1e-3
LAW = rf.Law(viscosity="K*gdot^(n - 1) + tau_y/gdot")
WALLS = {
    "none": rf.Velocity(0),
    "linear": rf.Slip("beta"),
    "power": rf.Slip("beta*(speed/U)^(m - 1)"),
    "stick-slip": rf.Slip("tau_s/speed + beta"),
}


@dataclass(frozen=True)
class Duct:
    """A problem with its exact flow rate and pressure drop. A force may stand for the drop."""

    problem: rf.Problem
    flow_rate: float
    drop: float
    has_force: bool

    def error(self, solution: rf.Solution) -> float:
        """Return the greatest relative error of the flow rate and of two pressures."""
        sides, inlet = solution.summary()["boundaries"], 0.0 if self.has_force else 1.0
        return max(
            abs(sides["right"]["flow_rate"] / self.flow_rate - 1),
            abs(-sides["left"]["force"][0] / sides["left"]["measure"] / self.drop - inlet),
            abs(float(solution.pressure(PROBE)) / self.drop - inlet * (1 - PROBE[0] / LENGTH)),
        )


def duct_mesh(plug: float, is_pipe: bool) -> rf.Mesh:
    """Return 2 x 24 cells with a line of faces where the plug ends."""
    heights = np.r_[np.linspace(0, plug, 9), plug + (1 - plug) * np.linspace(0, 1, 17)[1:] ** 1.3]
    points = [(x, y) for x in (0, LENGTH / 2, LENGTH) for y in heights]
    cells = [[a, a + 25, a + 26, a + 1] for first in (0, 25) for a in range(first, first + 24)]
    sides = {
        "left": lambda centres: centres[:, 0] < 1e-9,
        "right": lambda centres: centres[:, 0] > LENGTH - 1e-9,
        "top": lambda centres: centres[:, 1] > 1 - 1e-9,
    }
    return rf.Mesh.from_arrays(points, cells, sides, axisymmetric=is_pipe)


def draw(rng: np.random.Generator, is_pipe: bool) -> Duct:
    """Draw a law, a wall and a drive, in random units."""
    stress, rate = 10 ** rng.uniform(-2, 6), 10 ** rng.uniform(-3, 3)
    n = float(rng.choice([0.1, 1.0, rng.uniform(0.1, 0.5), rng.uniform(0.5, 3)]))
    wall, speed = str(rng.choice(list(WALLS))), rate * 10 ** rng.uniform(-2, 2)
    sticks_to = float(rng.choice([rng.uniform(0.1, 0.9), rng.uniform(1.1, 3)]))
    slip = speed * {"none": 0, "stick-slip": max(1 - sticks_to, 0)}.get(wall, 1)
    plug = float(rng.choice([0, 0, rng.uniform(0.05, 0.8), rng.uniform(1.1, 20)][: 3 + (slip > 0)]))
    if slip and rng.random() < 0.25:  # so stiff that it slides as a plug
        rate *= 10 ** (-rng.uniform(1, 6) / max(n, 0.2) ** (n < 0.5))
    consistency = stress * max(1 - plug, 0.2) / rate**n

    def sheared(y: float) -> float:
        return float(y ** (1 + is_pipe) * (stress * (y - plug) / consistency) ** (1 / n))

    flow_rate = np.pi**is_pipe * (slip + (quad(sheared, plug, 1, epsabs=0)[0] if plug < 1 else 0))
    drop, drive = (1 + is_pipe) * stress * LENGTH, int(rng.integers(3))
    inlet = [rf.Pressure(drop), rf.FlowRate(flow_rate), rf.Pressure(0)][drive]
    sides = {"left": inlet, "right": rf.Pressure(0), "top": WALLS[wall], "default": rf.Slip(0)}
    fluid = LAW(K=consistency, n=n, tau_y=plug * stress).replace(
        beta=stress / speed, U=speed, m=rng.uniform(0.3, 1.5), tau_s=sticks_to * stress
    )
    mesh = duct_mesh(plug if 0 < plug < 1 else 0.3, is_pipe)
    force = [drop / LENGTH, 0] if drive == 2 else None
    return Duct(rf.Problem(mesh, fluid, sides, force=force), flow_rate, drop, drive == 2)


def errors(seed: int) -> list[float]:
    """Return one draw's error when solved afresh, and when started from another draw's solution."""
    rng = np.random.default_rng(seed)
    duct, other = (draw(rng, is_pipe=seed % 2 == 1) for _ in range(2))
    # Every other pair shares its mesh, so that the earlier unknowns can be taken over whole.
    unrelated = other.problem.replace(mesh=duct.problem.mesh) if seed % 4 < 2 else other.problem
    starts = None, unrelated.solve(threads=1)
    return [duct.error(duct.problem.solve(start=start, threads=1)) for start in starts]


def main() -> int:
    """Print each draw that misses or is refused, and the totals."""
    logging.disable(logging.WARNING)
    count, worst, faults = int(sys.argv[1]) if sys.argv[1:] else 500, 0.0, 0
    for seed in range(count):
        try:
            error = max(errors(seed))
        except rf.RheoforgeError as refusal:
            print(f"draw {seed}: {refusal}")
            faults += 1
            continue
        worst = max(worst, error)
        if error > TOLERANCE:
            print(f"draw {seed}: off by {error:.1e}")
            faults += 1
    print(f"{count} draws, {faults} missed or refused; the greatest error is {worst:.1e}")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
