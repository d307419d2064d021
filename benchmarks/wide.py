"""The wide generator: every feature of a steady problem, in both schemes, against rival controls.

Usage: python -m benchmarks.wide [SMALL [LONG [FIRST SEED]]], where LONG counts the problems on long
intervals. Seeds below 200,000 served for debugging.
"""

import collections
import functools
import sys
import time

import dolfinbv as bv
from benchmarks.common import in_parallel, report
from tests.cases import SCHEMES
from tests.wide_generator import wide_case, worst_defeat


def check(seed, is_long):
    """Return the statuses, the largest relative gap, the worst defeat, and the seconds taken."""
    case = wide_case(seed, is_long)
    try:
        problem, alpha = case.posed()
        start = time.perf_counter()
        solutions = [bv.solve(problem, alpha, scheme=scheme) for scheme in SCHEMES]
        seconds, defeat = time.perf_counter() - start, worst_defeat(problem, solutions, seed)
    except Exception as error:
        print(f"RAISED {error!r:.150} on {case.label}", flush=True)
        return ["raised"], 0.0, 0.0, 0.0
    gap = max(solution.gap / (solution.objective or 1.0) for solution in solutions)
    if gap > 1e-6 or defeat > 1 or seconds > 5:
        share = solutions[0].objective / (problem.model.scale or 1.0)
        print(
            f"gap {gap:.0e}, defeat {defeat:.1g}, {seconds:.0f} s, objective {share:.0e} of the "
            f"data's, on {case.label}",
            flush=True,
        )
    return [solution.status for solution in solutions], gap, defeat, seconds


def run(seeds, is_long):
    results = in_parallel(functools.partial(check, is_long=is_long), seeds)
    statuses, gaps, defeats, seconds = zip(*results, strict=True)
    count = f"{len(seeds)} {'long' if is_long else 'small'}"
    tally = collections.Counter(status for pair in statuses for status in pair)
    report(f"of {count} problems, those that raised", tally["raised"], 0, detail=str(dict(tally)))
    report("beaten by a rival by more than the gap", sum(defeat > 1 for defeat in defeats), 0)
    report("with a gap above 1e-6 of the objective", sum(gap > 1e-6 for gap in gaps))
    report("seconds for all solves", sum(seconds), detail=f"the slowest pair {max(seconds):.1f} s")


if __name__ == "__main__":
    *counts, first = [*map(int, sys.argv[1:]), *(2000, 200, 200_000)[len(sys.argv) - 1 :]]
    for count, is_long in zip(counts, (False, True), strict=True):
        if count:
            run(range(first, first + count), is_long)
