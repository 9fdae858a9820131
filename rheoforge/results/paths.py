"""The paths of particles, with the time that each travels and the strain that it gathers."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats

_PERCENTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9, "p99": 0.99}


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """The paths of n particles, as `Solution.paths` returns them.

    A path that crosses a periodic side goes on into the next copy of the mesh, so it has no jumps.

    Attributes:
        starts: Where each particle began (n, dim).
        ends: Where it left, or where it was when its time ran out (n, dim).
        times: How long it travelled (n,).
        strains: The integral of the shear rate over that time (n,).
        exits: The name of the side by which it left, or "" if it did not (n,).
        weights: The share of the inflow that it stands for (n,). They are equal, and sum to 1.
        lines: For each particle an array (points, dim + 2) of places along its path, each followed
            by the time and the strain there. A long path keeps only some of its steps.
        max_time: The time after which a particle was stopped.
        warnings: What limits these results, as text.

    Example:
        >>> import rheoforge as rf
        >>> sides = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "default": rf.Velocity(0)}
        >>> slit = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1), sides).solve()
        >>> paths = slit.paths([[0, 0.5], [0, 0.25]])
        >>> paths.times.round(4).tolist(), paths.exits.tolist()
        ([0.6667, 0.8889], ['right', 'right'])
    """

    starts: Floats
    ends: Floats
    times: Floats
    strains: Floats
    exits: NDArray[np.str_]
    weights: Floats
    lines: list[Floats]
    max_time: float
    warnings: list[str]

    def summary(self) -> dict[str, float | int | None]:
        """Return the statistics of the residence time.

        `mean`, `min` and `mean_strain` are those of the particles that left. `p10`, `median`, `p90`
        and `p99` are the times by which those shares of all the particles had left. Each is None if
        too few did. `count` is the number of particles, and `unfinished` of those that did not.

        Example:
            >>> import rheoforge as rf
            >>> sides = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "default": rf.Slip(0)}
            >>> plug = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1), sides).solve()
            >>> round(plug.paths("left", 100).summary()["mean"], 6)
            1.0
        """
        has_left, count = self.exits != "", len(self.times)
        times, strains = np.sort(self.times[has_left]), self.strains[has_left]
        shares = (np.arange(len(times)) + 0.5) / count
        return {
            "mean": float(times.mean()) if len(times) else None,
            "min": float(times[0]) if len(times) else None,
            **{
                name: float(np.interp(share, shares, times))
                if share <= len(times) / count
                else None
                for name, share in _PERCENTILES.items()
            },
            "mean_strain": float(strains.mean()) if len(times) else None,
            "count": count,
            "unfinished": count - len(times),
        }

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the paths to a file.

        Args:
            path: A `.vtu` file of lines for ParaView, or a `.csv` with a row for each particle.

        Example:
            >>> import rheoforge as rf
            >>> sides = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "default": rf.Slip(0)}
            >>> plug = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1), sides).solve()
            >>> plug.paths("left", 10).write("paths.vtu")
        """
        from rheoforge.output.path_files import write_paths

        write_paths(self, path)

    def __repr__(self) -> str:
        return f"<Paths of {len(self.times)} particles, of which {(self.exits != '').sum()} left>"
