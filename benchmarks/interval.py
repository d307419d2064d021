"""Example 2 on an interval: against one plain solve, against a finer mesh, and along a path."""

from pathlib import Path

import numpy as np

import dolfinbv as bv
from benchmarks.common import (
    best_time,
    in_fresh_process,
    peak_gigabytes,
    plain_solve,
    report,
    solve_on_interval,
)
from tests.cases import SCHEMES, target_2

CELLS = 262_143


def measure(cells, alpha, scheme, repeats):
    solve_on_interval(15, 1e-5, scheme)
    # A larger warm-up would leave freed memory behind, which the run then reuses uncounted.
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before = peak_gigabytes()
    found = []

    def run():
        solution = solve_on_interval(cells, alpha, scheme)
        found[:] = solution.violation, solution.gap / solution.objective

    seconds = best_time(run, repeats)
    return seconds, peak_gigabytes(), peak_gigabytes() - before, *found


def against_plain_solve():
    orderings = {"PETSc's default": {}, "natural": {"pc_factor_mat_ordering_type": "natural"}}
    ours = {s: best_time(lambda s=s: solve_on_interval(CELLS, 1e-5, s), 7) for s in SCHEMES}
    for name, extra in orderings.items():
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc", **extra}
        plain = best_time(lambda o=options: plain_solve(bv.interval_mesh(CELLS), o), 7)
        for scheme in SCHEMES:
            detail = f"{ours[scheme]:.3f} s against {plain:.3f} s"
            report(f"{scheme} / plain LU, {name} ordering", ours[scheme] / plain, 4, detail=detail)


def scaling():
    for scheme in SCHEMES:
        small, large = (
            in_fresh_process("interval", "measure", cells, 1e-5, scheme, repeats)
            for cells, repeats in ((CELLS, 5), (4_194_303, 2))
        )
        detail = f"{large[0]:.2f} s, violation {large[3]:.0e}"
        report(f"{scheme}: time, 4,194,303 / 262,143 cells", large[0] / small[0], 25, detail=detail)
        report(f"{scheme}: peak GB at 4,194,303 cells", large[1], 3)
    for scheme in SCHEMES:
        small, large = (
            in_fresh_process("interval", "measure", cells, 1e-9, scheme, 2)
            for cells in (16_383, 163_830)
        )
        label, detail = f"{scheme}, alpha 1e-9, 10 times the cells:", f"{large[0]:.2f} s"
        report(f"{label} time", large[0] / small[0], 15, detail=detail)
        report(f"{label} added memory", large[2] / small[2], 15, detail=f"{large[2]:.2f} GB")


def path():
    problem = bv.EllipticProblem(bv.interval_mesh(CELLS), target_2)
    alphas = np.geomspace(bv.alpha_max(problem), 1e-6, 30)
    for scheme in SCHEMES:
        warm = best_time(lambda s=scheme: bv.solve_path(problem, alphas, scheme=s, progress=False))
        cold = best_time(lambda s=scheme: [bv.solve(problem, a, scheme=s) for a in alphas])
        detail = f"{warm:.2f} s against {cold:.2f} s, both without assembly"
        report(f"{scheme}: path of 30 / 30 cold solves", warm / cold, 0.5, detail=detail)


if __name__ == "__main__":
    against_plain_solve()
    scaling()
    path()
