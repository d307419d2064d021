"""The piecewise_constant scheme: our time from the mesh on, against Clarabel's solve alone."""

import functools

import numpy as np

from benchmarks.common import best_time, report, solve_on_interval
from tests.cases import MANY_JUMPS, target_2
from tests.general_solver import solve_on_grid
from tests.oracle import Oracle

if __name__ == "__main__":
    cases = [(262_143, target_2, 1e-5, 30), *((16_383, f, alpha, 5) for f, alpha, _ in MANY_JUMPS)]
    for cells, target, alpha, wanted in cases:
        run = functools.partial(solve_on_interval, cells, alpha, "piecewise_constant", target)
        oracle, solution, ours = Oracle(np.linspace(0, 1, cells + 1), target), run(), best_time(run)
        # Either way of posing it can be the faster, and that one counts.
        runs = [solve_on_grid(oracle, alpha, centred=centred) for centred in (True, False)]
        _, levels, theirs = min(runs, key=lambda run: run[2])
        excess = oracle.objective_of(levels, alpha) / solution.objective - 1
        detail = f"{ours:.2f} s against {theirs:.1f} s; its objective is {excess:.0e} above ours"
        label = f"{target.__name__}, {cells:,} cells, alpha {alpha:g}: speed-up"
        report(label, theirs / ours, wanted, at_least=True, detail=detail)
