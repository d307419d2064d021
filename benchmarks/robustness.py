"""The whole seeded generator: both schemes, confirmed by the oracle, and against CVXPY."""

import collections
import sys

import numpy as np

import dolfinbv as bv
from benchmarks.common import in_parallel, report
from tests.cases import SCHEMES
from tests.generator import random_case


def check(seed):
    """Return each scheme's status and confirmed relative gap, and our objective over CVXPY's."""
    import cvxpy

    from tests.general_solver import solve_on_grid

    case = random_case(seed)
    problem, oracle = case.problem(), case.oracle()
    alpha, statuses, gaps = case.alpha(problem), [], []
    for scheme in SCHEMES:
        try:
            solution = bv.solve(problem, alpha, scheme=scheme)
        except bv.ConvergenceError as error:
            solution = error.solution
        verdict = oracle.check(solution.control, alpha, scheme)
        statuses.append(solution.status)
        gaps.append(max(verdict.gap, solution.gap) / verdict.objective)
    if max(gaps) > 1e-6:
        print(f"gap {max(gaps):.0e} on {case.label}")
    try:
        levels = solve_on_grid(oracle, alpha)[1]
    except cvxpy.SolverError:
        levels = None
    ratio = np.nan if levels is None else verdict.objective / oracle.objective_of(levels, alpha)
    return statuses, gaps, ratio


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    statuses, gaps, ratios = map(np.array, zip(*in_parallel(check, range(count)), strict=True))
    for i, scheme in enumerate(SCHEMES):
        detail = (
            f"worst {gaps[:, i].max():.0e}; {dict(collections.Counter(statuses[:, i].tolist()))}"
        )
        confirmed = (gaps[:, i] <= 1e-6).sum()
        report(
            f"{scheme}: gaps confirmed below 1e-6", confirmed, count, at_least=True, detail=detail
        )
    detail = (
        f"largest excess {np.nanmax(ratios) - 1:.0e}; Clarabel failed on {np.isnan(ratios).sum()}"
    )
    report(
        "grid objectives more than 1e-9 above CVXPY's", (ratios > 1 + 1e-9).sum(), 0, detail=detail
    )
