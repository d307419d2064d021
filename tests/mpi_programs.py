"""What `test_mpi.py` runs under mpiexec. Rank 0 prints one JSON object."""

import contextlib
import json
import os
import sys
import time

from mpi4py import MPI  # isort: skip
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_interval, create_unit_cube, create_unit_square

import dolfinbv as bv
from tests.cases import SCHEMES, target_2
from tests.castle import castle, castle_in_3d
from tests.meshes import jittered_square

WORLD = MPI.COMM_WORLD


def problems():
    yield "interval", bv.EllipticProblem(bv.interval_mesh(500, comm=WORLD), target_2)
    yield "two cells", bv.EllipticProblem(bv.interval_mesh(2, comm=WORLD), target_2)
    x = np.random.default_rng(0).uniform(size=30)
    yield (
        "points",
        bv.EllipticProblem(
            create_interval(WORLD, 60, [0, 1]),
            bv.Observations(x, target_2([x]), 3.0),
            lambda x: 1 + x,
            boundary=[bv.Unknown(on="left"), bv.Flux(0.01, on="right")],
            control_bounds=(None, 1.5),
            degree=2,
        ),
    )
    # The control acts on the left only, so some rank owns no cell that a jump cuts.
    yield (
        "unstructured",
        bv.EllipticProblem(
            jittered_square(12, WORLD),
            lambda x: np.sin(15 * x[0]),
            control_weight=lambda x: 1 + x[1],
            control_interval=(0, 0.3),
            boundary=bv.Robin(2.0, on="top"),
        ),
    )
    space = fem.functionspace(create_unit_square(WORLD, 8, 8), ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + 5 * u.dx(1) * v) * ufl.dx
    inlet = fem.dirichletbc(0.01, fem.locate_dofs_geometrical(space, lambda x: x[1] < 1e-9), space)
    yield "advection", bv.EllipticProblem.from_forms(a, bcs=[inlet], target=target_2)
    box = create_unit_cube(WORLD, 5, 4, 6, CellType.hexahedron)
    options = {"ksp_type": "cg", "pc_type": "gamg"}
    yield (
        "box",
        bv.EllipticProblem(box, lambda x: target_2(x[2:]), control_axis=2, petsc_options=options),
    )


def distributed(out):
    found = {}
    for name, problem in problems():
        for scheme in SCHEMES:
            solution = bv.solve(problem, 3e-6, scheme=scheme)
            assert all(control == solution.control for control in WORLD.allgather(solution.control))
            found[f"{name}, {scheme}"] = [*solution.control.positions, *solution.control.levels]
        if name in ("interval", "advection"):
            assert bv.load_control(solution.save(out)) == solution.control
            solution.plot(f"{out}/{name}.png")
    try:  # Only the last rank sees the bad value, but all must raise.
        bv.EllipticProblem(bv.interval_mesh(90, comm=WORLD), lambda x: np.sqrt(0.99 - x))
    except ValueError as error:
        found["raised"] = [all(WORLD.allgather("target" in str(error)))]
    return found


def other_kinds(out):
    rng, found = np.random.default_rng(0), {}
    x, t = rng.uniform(size=(40, 2)), rng.uniform(size=40)
    controls = [bv.Control("source", bounds=(0, None)), bv.Control("dirichlet", on="left")]
    cases = {
        "readings": (bv.Observations(x, np.sin(6 * t), times=t), np.linspace(0, 1, 9)),
        "target": (lambda x, t: np.sin(6 * t) * x[1], np.linspace(0, 1, 9)),
        "uneven": (lambda x, t: np.sin(6 * t) * x[1], np.array([0, 0.2, 0.4, 0.7, 1])),
    }
    for name, (target, times) in cases.items():
        mesh = jittered_square(6, WORLD)
        problem = bv.ParabolicProblem(mesh, target, times=times, controls=controls)
        solution = bv.solve(problem, 0.2 * bv.alpha_max(problem))
        found[name] = [solution.objective, *(q.integral() for q in solution.controls)]
        assert bv.load_control(solution.save(out)) == solution.controls
    solution.plot(f"{out}/schedule.png")
    # Some rank has no cell of the control's region.
    confined = {"control_region": lambda x: x[0] + x[1] < 0.5, "control_bounds": (0, None)}
    data = bv.Observations(x, np.cos(9 * x[:, 0]), 0.1)
    for name, problem in {
        "box": castle_in_3d(4, WORLD),
        "confined": bv.EllipticProblem(
            jittered_square(12, WORLD), data, control_axis="all", velocity=(1, 2), **confined
        ),
        "castle": castle(12, WORLD),
    }.items():
        largest = bv.alpha_max(problem)
        solution = bv.solve(problem, largest / 20)
        control, q = solution.control, solution.control.function
        integral = WORLD.allreduce(fem.assemble_scalar(fem.form(q * ufl.dx)))
        found[name] = [solution.objective, largest, integral, *control.levels]
        assert np.array_equal(bv.load_control(solution.save(out)).labels, control.labels)
    found["values"] = control(x.T).tolist()
    solution.plot(f"{out}/regions.png")
    return found


def sweep(out, failing, stalling):
    built = []

    def problem(cells):
        built.append(cells)
        if cells == int(failing):
            raise RuntimeError("out of luck")
        if cells == int(stalling):
            time.sleep(100)
            os._exit(1)
        return bv.example(1).problem(cells)

    exact, sizes = bv.example(1).exact, [15, 31, 63, 127, 255]
    result = bv.sweep(problem, sizes, alpha=1e-5, exact=exact, out=out, key="example 1")
    return {
        "rows": result.rows(),
        "failures": result.failures,
        "resumed": result.resumed,
        "built": WORLD.gather(built),
    }


def many_jumps():
    problem = bv.EllipticProblem(bv.interval_mesh(6000, comm=WORLD), target_2)
    solution = bv.solve(problem, 1e-9, scheme="piecewise_constant")
    return solution.objective, len(solution.control.positions)


def spare_communicators():
    """Count up to 1,500 by taking them, and give them back."""
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 1500:
            taken.append(WORLD.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def many(count):
    def solved(number):
        mesh = create_unit_square(WORLD, 3, 3) if number % 2 else bv.interval_mesh(6, comm=WORLD)
        return bv.solve(bv.EllipticProblem(mesh, target_2, degree=2), 1.0)

    def summary(solution):
        form = fem.form(solution.state * ufl.SpatialCoordinate(solution.problem.mesh)[0] * ufl.dx)
        again = bv.solve(solution.problem, 1.0).objective
        return [round(value, 12) for value in (WORLD.allreduce(fem.assemble_scalar(form)), again)]

    kept = [solved(0), solved(1)]
    first = [summary(solution) for solution in kept]
    kept += [solved(number) for number in range(int(count))]
    return {
        "first": first,
        "again": [summary(s) for s in kept[:2]],
        "communicators": spare_communicators(),
    }


if __name__ == "__main__":
    report = globals()[sys.argv[1]](*sys.argv[2:])
    if WORLD.rank == 0:
        print(json.dumps(report))
