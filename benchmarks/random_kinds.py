"""Random schedules in both schemes, and random regions against Clarabel.

Usage: python -m benchmarks.random_kinds [SCHEDULES [REGIONS [FIRST SEED]]]. Seeds below 100,000
served for debugging.
"""

import collections
import sys
import time

import dolfinbv as bv
from benchmarks.common import in_parallel, report
from tests.cases import SCHEMES
from tests.region_generator import judged
from tests.schedule_generator import schedule_case


def schedule(seed):
    label, problem, alpha = schedule_case(seed)
    free, grid = (bv.solve(problem, alpha, scheme=scheme) for scheme in SCHEMES)
    noise = 1e-13 * free.objective + 16 * free.response.misfit_noise + 1e-300
    return label, [free, grid], (free.objective - free.gap - grid.objective) / noise


def region(seed):
    case, solution, defeat = judged(seed)
    return case.label, [solution], defeat


def check(job):
    start = time.perf_counter()
    try:
        label, solutions, defeat = job[0](job[1])
    except Exception as error:
        print(f"RAISED {error!r:.200} on {job[0].__name__} {job[1]}", flush=True)
        return ["raised"], 0.0, 0.0
    gap, seconds = max(s.gap / (s.objective or 1.0) for s in solutions), time.perf_counter() - start
    if gap > 1e-6 or defeat > 1 or seconds > 10:
        share = solutions[0].objective / (solutions[0].problem.model.scale or 1.0)
        print(
            f"gap {gap:.0e}, defeat {defeat:.1g}, {seconds:.0f} s, objective {share:.0e} of the "
            f"data's, {label}",
            flush=True,
        )
    return [solution.status for solution in solutions], gap, defeat


if __name__ == "__main__":
    *counts, first = [*map(int, sys.argv[1:]), *(1000, 300, 100_000)[len(sys.argv) - 1 :]]
    for kind, count in zip((schedule, region), counts, strict=True):
        results = in_parallel(check, [(kind, seed) for seed in range(first, first + count)])
        tally = collections.Counter(status for own, _, _ in results for status in own)
        report(
            f"of {count} {kind.__name__}s, those that raised",
            tally["raised"],
            0,
            detail=str(dict(tally)),
        )
        report("beaten by more than the gap", sum(defeat > 1 for _, _, defeat in results), 0)
        report("with a gap above 1e-6 of the objective", sum(gap > 1e-6 for _, gap, _ in results))
