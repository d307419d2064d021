"""Schedules on 128 × 128 squares with 1,024 equal steps, against one plain march; and the wall."""

import tempfile
import time
from pathlib import Path

from mpi4py import MPI  # isort: skip  (the wheel of DOLFINx needs it first)
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import create_unit_square
from petsc4py import PETSc

import dolfinbv as bv
from benchmarks.common import best_time, command, in_fresh_process, peak_gigabytes, report
from tests.cases import HISTORIES, WALL

CELLS, STEPS = 128, 1024
CASES = ((3, True, 5), (100, True, 5), (400, True, None), (3, False, 12))
IN_TARGET = []  # The seconds of each call of the target in the last run.


def square(cells):
    return create_unit_square(MPI.COMM_SELF, cells, cells)


def plain_march():
    """Implicit Euler as a DOLFINx user would write it: one factorisation, one solve a step."""
    space = fem.functionspace(square(CELLS), ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    edge = fem.locate_dofs_geometrical(
        space, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9
    )
    bcs, step = [fem.dirichletbc(0.0, edge, space)], ufl.dot(ufl.grad(u), ufl.grad(v)) / STEPS
    matrix = petsc.assemble_matrix(fem.form((u * v + step) * ufl.dx), bcs)
    mass, load = (
        petsc.assemble_matrix(fem.form(u * v * ufl.dx)),
        petsc.assemble_vector(fem.form(v * ufl.dx)),
    )
    matrix.assemble(), mass.assemble()
    ksp, (state, rhs) = PETSc.KSP().create(MPI.COMM_SELF), matrix.createVecs()
    ksp.setOperators(matrix), ksp.setType("preonly"), ksp.getPC().setType("lu")
    for _ in range(STEPS):
        mass.multAdd(state, load, rhs)
        rhs.array[edge] = 0.0
        ksp.solve(rhs, state)


def course(jumps):
    """Return the amplitude of the slowest mode under a source that switches on and off."""
    positions, rate = (np.arange(jumps) + 0.7) / (jumps + 0.5), 2 * np.pi**2
    heights = rate * (-1.0) ** np.arange(jumps)
    return lambda t: -np.expm1(-rate * np.subtract.outer(t, positions).clip(0)) @ heights / rate


def mode(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def optimise(jumps, with_sensors, steps=STEPS, cells=CELLS):
    amplitude, times = course(jumps), np.linspace(0, 1, steps + 1)

    def function(x, t):
        start, values = time.perf_counter(), amplitude(t) * mode(x)
        IN_TARGET.append(time.perf_counter() - start)
        return values

    target, share = function, {3: 1e-2, 100: 2e-3}.get(jumps, 1e-4)
    IN_TARGET.clear()
    if with_sensors:
        x = np.repeat(np.random.default_rng(0).uniform(0.1, 0.9, (10, 2)), steps, axis=0)
        target = bv.Observations(x, target(x.T, t := np.tile(times[1:], 10)), times=t)
    problem = bv.ParabolicProblem(
        square(cells), target, times=times, controls=bv.Control("source", weight=mode)
    )
    return bv.solve(problem, share * bv.alpha_max(problem))


def measure(steps):
    optimise(3, True, 8, 4)
    before = peak_gigabytes()
    return best_time(lambda: optimise(3, True, steps), 1), peak_gigabytes() - before


if __name__ == "__main__":
    plain_march(), optimise(3, False, 8, 4)
    march, found = best_time(plain_march, 2), []
    for jumps, with_sensors, most in CASES:
        seconds = best_time(lambda j=jumps, w=with_sensors: found.append(optimise(j, w)), 1)
        extra = sum(IN_TARGET)
        label = (
            f"{'ten sensors' if with_sensors else 'a target'}, "
            f"{len(found[-1].control.positions)} jumps: plain marches"
        )
        detail = f"{seconds:.1f} s, less {extra:.1f} s for the target, against {march:.2f} s"
        report(label, (seconds - extra) / march, most, detail=detail)
    few, many = (in_fresh_process("schedules", "measure", steps) for steps in (STEPS, 10 * STEPS))
    report("ten times the steps: time", many[0] / few[0], 15)
    report("ten times the steps: added memory", many[1] / few[1], 15, detail=f"{many[1]:.2f} GB")
    if not HISTORIES.is_dir():
        print("skipped the wall: DOLFINBV_HISTORIES names the folder of wall.csv")
    else:
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "wall.toml")).write_text(WALL)
            report(
                "seconds for the wall, by one command",
                best_time(lambda: command(0, "solve", file), 1),
                30,
            )
