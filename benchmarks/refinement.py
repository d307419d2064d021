"""The time to reach an error by `accuracy=` and by uniform halving, and the cost of an estimate.

Uniform halving is told the true error, so it needs no finer mesh to compare with, and each solve
has a warm start. It is charged for all its meshes, or only for its last.
`accuracy=` is charged for all its rounds and estimates. All times include the assembly.
"""

import sys
import time
import warnings

from mpi4py import MPI  # isort: skip  (the wheel of DOLFINx needs it first)
import numpy as np
from dolfinx.mesh import create_unit_cube
from tabulate import tabulate

import dolfinbv as bv
from dolfinbv.resolution.checking import expected_seconds
from tests.error_generator import (
    fitted_nodes,
    grid_mesh,
    in_l_shape,
    times_around,
    true_errors,
    truth_of,
)

PATIENCE = 8.0  # Seconds after which uniform halving is stopped, short of the error that is wanted.


def timed(action, *arguments, **options):
    start = time.process_time()
    return action(*arguments, **options), time.process_time() - start


def plate(nodes, degree=1):
    mesh = grid_mesh(nodes, nodes, in_l_shape)
    return bv.EllipticProblem(mesh, lambda x: np.sin(5 * x[0]) + x[1], degree=degree)


def wall(nodes, times, degree=1, pulse=(0.3, 0.305)):
    """A flash on one face, and a heater on the other that is to hold a probe at a set point."""

    def flash(x, t):
        return 0.5 / (pulse[1] - pulse[0]) * (pulse[0] < t) * (t < pulse[1]) + 0 * x[0]

    when = np.linspace(0.02, 1, 50)
    return bv.ParabolicProblem(
        bv.interval_mesh(nodes),
        bv.Observations(np.full(50, 0.7), np.ones(50), times=when),
        times=times,
        controls=bv.Control("neumann", on="right"),
        boundary=bv.Neumann(flash, on="left"),
        reaction=1.0,
        degree=degree,
    )


def race(name, uniform, fine, alpha, accuracies):
    truth = truth_of(bv.solve(fine, alpha), thin=False)
    bv.solve(uniform(0), alpha, accuracy=accuracies[0])  # Compiles the forms.
    rival, reached, spent = None, np.inf, []
    for accuracy in accuracies:
        ours, seconds = timed(lambda a: bv.solve(uniform(0), alpha, accuracy=a), accuracy)
        error = true_errors(ours, truth)[1].max()
        while reached > accuracy and sum(spent) < PATIENCE:
            rival, theirs = timed(lambda q: bv.solve(uniform(len(spent)), alpha, initial=q), rival)
            spent.append(theirs)
            reached = true_errors(rival, truth)[1].max()
        print(ours.notes[-1], flush=True)
        ratios = spent[-1] / seconds, sum(spent) / seconds
        yield [name, accuracy, error, seconds, len(spent) - 1, reached, spent[-1], *ratios]


def print_race(*arguments):
    header = ["", "wanted", "error", "seconds", "halvings", "error", "seconds"]
    header += ["times as fast as the last mesh", "as all"]
    print(tabulate(race(*arguments), header, floatfmt=".3g"), flush=True)


def plate_race():
    print_race(
        "L-shaped plate",
        lambda k: plate(np.linspace(0, 1, 8 * 2**k + 1)),
        plate(fitted_nodes(32, [], [0.5], depth=10), 3),
        1e-5,
        [1e-2, 1e-3, 3e-4],
    )


def wall_race(width, accuracies):
    pulse = (0.3, 0.3 + width)
    times = times_around(pulse, 3200, 300)
    print_race(
        f"wall with a pulse of {width:g}",
        lambda k: wall(16 * 2**k, np.linspace(0, 1, 64 * 2**k + 1), pulse=pulse),
        wall(fitted_nodes(32, [0.7], [0], depth=7), times, 3, pulse),
        1e-1,
        accuracies,
    )


def square(count, **options):
    mesh = grid_mesh(*2 * [np.linspace(0, 1, count + 1)])
    return bv.EllipticProblem(mesh, lambda x: np.sin(3 * x[0]) ** 2 * x[1] * (1 - x[1]), **options)


def cube():
    mesh = create_unit_cube(MPI.COMM_SELF, 12, 12, 12)
    return bv.EllipticProblem(mesh, lambda x: np.sin(3 * x[0]) ** 2 * x[1] * (1 - x[1]))


def heated(count, steps):
    mesh = grid_mesh(*2 * [np.linspace(0, 1, count + 1)])
    when = np.linspace(0.02, 1, 50)
    data = bv.Observations([[0.4, 0.5]] * 50, 0.1 * np.sin(6 * when), times=when)
    return bv.ParabolicProblem(mesh, data, times=np.linspace(0, 1, steps + 1))


def costs():
    cases = {
        **{
            f"Example 1, {cells} cells of degree {degree}": (
                lambda cells=cells, degree=degree: bv.example(1, degree=degree).problem(cells),
                1e-5,
            )
            for cells, degree in [(63, 1), (1023, 1), (1023, 3), (2**16, 1)]
        },
        "wall, 64 cells, 1024 steps": (lambda: wall(64, np.linspace(0, 1, 1025)), 1e-1),
        "layers on 32² squares": (lambda: square(32), 1e-5),
        "layers on 128² squares": (lambda: square(128), 1e-5),
        "layers on 48² squares, degree 3": (lambda: square(48, degree=3), 1e-5),
        "layers on 64² squares, an interface in cells": (
            lambda: square(64, diffusion=lambda x: np.where(x[1] < 0.4, 1.0, 100.0)),
            1e-5,
        ),
        "layers on 12³ cubes": (cube, 1e-5),
        "schedule on 32² squares, 256 steps": (lambda: heated(32, 256), 1e-3),
        "outlines on 24² squares": (lambda: square(24, control_axis="all"), 1e-5),
        "regions on 32² squares": (lambda: square(32, control_axis="all"), 1e-5),
        "regions on 96² squares": (lambda: square(96, control_axis="all"), 1e-5),
    }
    rows = []
    for name, (build, alpha) in cases.items():
        seconds, scheme = [], "variational" if "outlines" in name else None
        for _ in range(2):  # The first time may compile.
            problem, assembly = timed(build)
            solution, solve = timed(bv.solve, problem, alpha, scheme=scheme)
            seconds.append([assembly, solve, timed(bv.estimate_error, solution)[1]])
        assembly, solve, estimate = np.min(seconds, axis=0)
        rows.append(
            [
                name,
                assembly,
                solve,
                estimate,
                estimate / (assembly + solve),
                expected_seconds(solution),
            ]
        )
    print(
        tabulate(
            rows, ["", "assembly", "solve", "estimate", "in solves", "expected"], floatfmt=".3g"
        )
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        "plate": plate_race,
        "wall": lambda: wall_race(5e-3, [1e-2, 1e-3, 3e-4, 1e-4]),
        "flash": lambda: wall_race(2e-4, [3e-2, 1e-2, 1e-3]),
        "costs": costs,
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
