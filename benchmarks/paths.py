"""Residence times in a pipe and in the coat-hanger die, and VTK's own streamlines in the die.

python benchmarks/paths.py        (the last part needs `pip install vtk`)
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import rheoforge as rf
from rheoforge.case import read_case

PARTS = Path(__file__).parents[1] / "tests/data/parts"


def timed(function, *arguments):
    """Return a function's result, and the processor time that it took."""
    begun = time.process_time()
    return function(*arguments), time.process_time() - begun


def pipe_errors(mesh, names, n, count):
    """Return the errors of the share that has left a pipe: at t = 0.75, 1 and 2, and at worst."""
    sides = dict(zip(names, (rf.FlowRate(1), rf.Pressure(0), rf.Velocity(0)), strict=True))
    solution = rf.Problem(mesh, rf.laws["power-law"](K=1, n=n), sides).solve()
    times = np.sort(solution.paths(names[0], count).times) / (np.pi * 2**2 * 12)
    first, power = (n + 1) / (3 * n + 1), 2 * n / (n + 1)
    exact = (1 - first / times).clip(0) ** power * (1 + 2 * n / ((3 * n + 1) * times))
    errors = abs(exact - (np.arange(count) + 0.5) / count)
    return np.append(np.interp([0.75, 1, 2], times, errors), errors.max()).round(4)


def streamline_ends(path, seeds, by_cells):
    """Return where VTK's tracer, with steps of up to half a cell, ends the line from each seed."""
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk, vtk_to_numpy

    reader, source, points = vtk.vtkXMLUnstructuredGridReader(), vtk.vtkPolyData(), vtk.vtkPoints()
    reader.SetFileName(str(path))
    points.SetData(numpy_to_vtk(seeds, deep=True))
    source.SetPoints(points)
    tracer = vtk.vtkStreamTracer()
    tracer.SetInputConnection(reader.GetOutputPort())
    tracer.SetSourceData(source)
    tracer.SetInputArrayToProcess(0, 0, 0, vtk.vtkDataObject.FIELD_ASSOCIATION_POINTS, "velocity")
    tracer.SetIntegratorTypeToRungeKutta45()
    tracer.SetInitialIntegrationStep(0.2)
    tracer.SetMaximumIntegrationStep(0.5)
    if by_cells:
        tracer.SetInterpolatorTypeToCellLocator()
    tracer.SetMaximumPropagation(1.0)
    tracer.Update()
    lines = tracer.GetOutput().GetLines()
    lasts = vtk_to_numpy(lines.GetConnectivityArray())[
        vtk_to_numpy(lines.GetOffsetsArray())[1:] - 1
    ]
    return vtk_to_numpy(tracer.GetOutput().GetPoints().GetData())[lasts]


def main():
    plane = rf.box("quad", [6, 8], [[0, 12], [0, 2]], axisymmetric=True)
    solid = rf.read_mesh(PARTS / "pipe.geo")
    for mesh, names in ((plane, ("left", "right", "top")), (solid, ("inlet", "outlet", "wall"))):
        for n in (1, 0.5):
            print(f"pipe, {mesh.dimension}D, n = {n}:", pipe_errors(mesh, names, n, 2000))

    solution, solving = timed(read_case(PARTS / "coathanger.toml").problem.solve)
    paths, tracing = timed(solution.paths, "inlet", 5000)
    filling = solution.mesh.cell_measures.sum() / (60 / 3600 / 750 / 4)
    print(f"coat-hanger: solved in {solving:.1f} s, 5000 paths in {tracing:.1f} s")
    print(f"  volume over flow rate {filling:.4f}; {paths.summary()}")

    seeds = solution.paths("inlet", 500).starts + np.array([1e-6, 0, 0])
    with tempfile.TemporaryDirectory() as folder:
        for continuous in (False, True):
            solution.write(path := Path(folder) / "die.vtu", continuous=continuous)
            for by_cells in (True, False):
                # A line ends within a step of the outlet, and the cells there are 5 mm long.
                gaps = (
                    solution.mesh.points[:, 0].max() - streamline_ends(path, seeds, by_cells)[:, 0]
                )
                share = (gaps < 0.0025).sum() / len(seeds)
                print(f"  {continuous=}, {by_cells=}: {share:.1%} of VTK's streamlines arrive")


if __name__ == "__main__":
    main()
