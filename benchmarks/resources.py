"""Thousands of problems in one process: on two ranks and let go, and on one rank and kept."""

import dolfinbv as bv
from benchmarks.common import in_fresh_process, peak_gigabytes, report
from tests.cases import target_2
from tests.synthetic import random_profile


def let_go(count):
    from dolfinx.mesh import create_unit_square
    from mpi4py import MPI

    peaks = []
    for number in range(count):
        mesh = (
            create_unit_square(MPI.COMM_WORLD, 3, 3)
            if number % 2
            else bv.interval_mesh(6, comm=MPI.COMM_WORLD)
        )
        bv.solve(bv.EllipticProblem(mesh, target_2), 1.0)
        peaks.append(peak_gigabytes())
    return None if MPI.COMM_WORLD.rank else peaks[-1] / peaks[count // 5]


def kept(count):
    profile = random_profile(0, 12)
    solutions = [
        bv.solve(bv.EllipticProblem(bv.interval_mesh(6), target_2), 1.0) for _ in range(count)
    ]
    fits = [profile.fit(zones=1) for _ in range(count)]
    return sum(bool(s.state.x.array.any()) for s in solutions), len(fits), peak_gigabytes()


if __name__ == "__main__":
    growth = in_fresh_process("resources", "let_go", 5000, ranks=2)
    report("peak memory after 5,000 problems on two ranks / after 1,000", growth, 1.1)
    states, fits, memory = in_fresh_process("resources", "kept", 2000)
    report(
        "solutions kept with their states",
        states,
        2000,
        at_least=True,
        detail=f"and {fits} fits, {memory:.2f} GB",
    )
