"""The castle, from the mesh to the certificate: against Clarabel, and at sizes beyond it."""

import time

from mpi4py import MPI  # noqa: F401  # isort: skip  (the wheel of DOLFINx needs it first)
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

import dolfinbv as bv
from benchmarks.common import best_time, in_fresh_process, peak_gigabytes, report
from tests import castle


def ours(name, n, alpha, repeats):
    build, found = getattr(castle, name), []
    bv.solve(build(4), alpha)  # Compiles the forms.

    def run():
        solution = bv.solve(build(n), alpha)
        found[:] = solution.objective, solution.gap, len(solution.control.levels), solution.status

    return best_time(run, repeats), peak_gigabytes(), *found


def clarabel(n, alpha):
    """Pose the castle for CVXPY with the state as a variable. Returns seconds and the objective."""
    import cvxpy as cp

    start, mesh = time.perf_counter(), castle.crossed(n)
    target, cells = castle.keep(mesh), fem.functionspace(mesh, ("DG", 0))
    u, v, p, w = (
        f(s) for s in (target.function_space, cells) for f in (ufl.TrialFunction, ufl.TestFunction)
    )
    stiffness, mass, loads, facets = (
        sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy())
        for form in (
            ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            u * v * ufl.dx,
            p * v * ufl.dx,
            -ufl.jump(p) * ufl.jump(w) * ufl.dS,
        )
    )
    free = np.abs(target.function_space.tabulate_dof_coordinates()).max(axis=1) < 1 - 1e-12
    pairs, unit = sparse.triu(facets, 1).tocoo(), sparse.eye_array(facets.shape[0], format="csr")
    state, q, wanted = cp.Variable(free.sum()), cp.Variable(facets.shape[0]), target.x.array
    cost = cp.quad_form(state, cp.psd_wrap(mass[free][:, free])) / 2 - (mass @ wanted)[free] @ state
    cost += alpha * pairs.data @ cp.abs((unit[pairs.row] - unit[pairs.col]) @ q)
    problem = cp.Problem(cp.Minimize(cost), [stiffness[free][:, free] @ state == loads[free] @ q])
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return time.perf_counter() - start, problem.value + wanted @ mass @ wanted / 2


if __name__ == "__main__":
    seconds, memory, objective, *_ = in_fresh_process("regions", "ours", "castle", 200, 1e-4, 2)
    theirs, other = in_fresh_process("regions", "clarabel", 200, 1e-4)
    detail = (
        f"{seconds:.1f} s against {theirs:.0f} s; its objective is "
        f"{other / objective - 1:.0e} above ours"
    )
    report(
        "castle, n = 200: speed-up over Clarabel",
        theirs / seconds,
        20,
        at_least=True,
        detail=detail,
    )
    report("castle, n = 200: peak GB", memory, 1)
    for case in (("castle", 200, 1e-6), ("castle_in_3d", 32, 1e-4), ("castle", 500, 1e-4)):
        seconds, memory, objective, gap, regions, status = in_fresh_process(
            "regions", "ours", *case, 1
        )
        detail = (
            f"{memory:.2f} GB, {regions} regions, {status}, gap {gap / objective:.0e} of "
            "the objective"
        )
        report("{}, n = {}, alpha {:g}: seconds".format(*case), seconds, detail=detail)
