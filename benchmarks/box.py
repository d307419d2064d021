"""A million unknowns in the unit cube, with CG and GAMG, on one rank and on two."""

import time

import numpy as np
from mpi4py import MPI

import dolfinbv as bv
from benchmarks.common import in_fresh_process, peak_gigabytes, report
from tests.cases import target_2


def measure(n):
    from dolfinx.mesh import CellType, create_unit_cube

    def weight(x):
        return np.sin(np.pi * x[1]) * np.sin(np.pi * x[2])

    for size in (4, n):
        mesh = create_unit_cube(MPI.COMM_WORLD, size, size, size, CellType.hexahedron)
        start, options = time.perf_counter(), {"ksp_type": "cg", "pc_type": "gamg"}
        problem = bv.EllipticProblem(
            mesh, lambda x: target_2(x) * weight(x), control_weight=weight, petsc_options=options
        )
        solution = bv.solve(problem, 1e-6)
    seconds, memory = time.perf_counter() - start, mesh.comm.allreduce(peak_gigabytes())
    return None if mesh.comm.rank else (seconds, memory, solution.gap / solution.objective)


if __name__ == "__main__":
    runs = [in_fresh_process("box", "measure", 100, ranks=ranks) for ranks in (1, 2)]
    for ranks, (seconds, memory, gap) in enumerate(runs, 1):
        report(
            f"1,030,301 unknowns on {ranks} rank(s): seconds",
            seconds,
            detail=f"{memory:.1f} GB, relative gap {gap:.0e}",
        )
    report("speed-up on two ranks", runs[0][0] / runs[1][0])
