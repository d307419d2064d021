"""Example 2 times sin(πy) on the unit square, against one plain assemble, factor and solve."""

import numpy as np
from mpi4py import MPI

import dolfinbv as bv
from benchmarks.common import (
    best_time,
    in_fresh_process,
    peak_gigabytes,
    plain_solve,
    report,
)
from tests.cases import SCHEMES, target_2

MUMPS = {"pc_factor_mat_solver_type": "mumps"}


def optimise(mesh, scheme):
    def weight(x):
        return np.sin(np.pi * x[1])

    problem = bv.EllipticProblem(mesh, lambda x: target_2(x) * weight(x), control_weight=weight)
    return bv.solve(problem, 5e-6, scheme=scheme)


def measure(kind, n, scheme):
    from tests.meshes import jittered_square

    def build(n):
        from dolfinx.mesh import create_unit_square

        return (
            jittered_square(n)
            if kind == "unstructured"
            else create_unit_square(MPI.COMM_SELF, n, n)
        )

    optimise(build(8), scheme)
    plain_solve(build(8), {"pc_type": "lu"})
    mesh = build(n)
    ours, memory = best_time(lambda: optimise(mesh, scheme), 2), peak_gigabytes()
    plain = [
        best_time(lambda p=p: plain_solve(mesh, {"pc_type": p, **MUMPS}), 2)
        for p in ("lu", "cholesky")
    ]
    return ours, memory, *plain


if __name__ == "__main__":
    for label, kind, n in (
        ("512 x 512", "structured", 512),
        ("100,489 vertices", "unstructured", 316),
    ):
        for scheme in SCHEMES:
            ours, memory, lu, cholesky = in_fresh_process("plane", "measure", kind, n, scheme)
            detail = f"{ours:.1f} s against {lu:.2f} s; {ours / cholesky:.1f} times plain Cholesky"
            report(f"{label}, {scheme} / plain LU", ours / lu, 5, detail=detail)
            report(f"{label}, {scheme}: peak GB", memory, 2)
