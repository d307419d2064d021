"""Estimating the error of one solution."""

from dataclasses import replace

from dolfinbv.error_estimate import ErrorEstimate
from dolfinbv.optimiser.jumps.sliding import CROWD
from dolfinbv.resolution.distances import Pair
from dolfinbv.resolution.reference import Enrichment, reference_resolution
from dolfinbv.resolution.solved import Solved, Solver
from dolfinbv.solution import Solution

_TOLERATED = 0.01
"""The relative error above which an answer gets a warning."""

_BESIDE = 0.5
"""What is missed of the data goes unsaid if it is tolerated, and below this share of the error."""

_QUICK = 5.0
"""The seconds that an estimate may be expected to take, to be made unasked."""
# Seconds, to within a factor of three: `benchmarks.refinement costs` sets them beside the truth.
_SET_UP = 0.05
_OVERHEAD = 2e-5
"""For a solve or a time step, however small the mesh."""
_PER_SOLVE = {1: 3e-8, 2: 1e-7, 3: 3e-7}
"""By dimension, for an unknown in each solve."""
_TO_ASSEMBLE = {1: 2e-6, 2: 1e-5, 3: 1e-4}
"""The same in assembly and factorisation."""
_PER_CROWDED_STEP = 1e-3
"""For each control and time step, if so many jumps are placed that it takes an interior point."""


def with_reference(solved: Solved, solver: Solver) -> Pair:
    """Solve the finer problem that a solution is judged by. Collective."""
    resolution = reference_resolution(solved)
    return Pair(solved, solved.finer(resolution, solver), resolution.nesting)


def estimate(solution: Solution, solver: Solver) -> ErrorEstimate:
    """Estimate the error, with a warning if it is large. Collective."""
    pair = with_reference(Solved(solution), solver)
    error = pair.estimate(pair.states())
    least = min(_BESIDE * error.relative, _TOLERATED)
    missed = [str(own) for own in pair.oversights if own.share > least]
    error = replace(error, warnings=(*error.warnings, *missed))
    if error.relative <= _TOLERATED:
        return error
    finer = "more cells" if pair.coarse.times is None else "more cells or steps"
    text = (
        f"the answer is not resolved: its error is {error.summary()}; use {finer}, or ask for an "
        "accuracy"
    )
    return replace(error, warnings=(text, *error.warnings))


def attached(solution: Solution, error: ErrorEstimate, notes: tuple[str, ...] = ()) -> Solution:
    """Return the solution with its error, the warnings of that, and further notes."""
    warnings = tuple(dict.fromkeys(solution.warnings + error.warnings))
    return replace(solution, error=error, warnings=warnings, notes=solution.notes + notes)


def expected_seconds(solution: Solution) -> float:
    """Return about how long an estimate takes, by the sizes alone. Collective.

    Raises:
        NotRefinableError: If the problem has no statement to refine.
    """
    solved = Solved(solution)
    effort = solved.gauge.effort()
    cells = solved.cells
    more = Enrichment.of(solved, cells.count, solved.degree, solved.steps)
    unknowns = more.unknowns(solved, cells.count)
    solve = _PER_SOLVE[cells.dimension] * unknowns + _OVERHEAD
    steps = more.step_parts * solved.steps
    seconds = _TO_ASSEMBLE[cells.dimension] * unknowns + effort * max(2 * steps, 1) * solve
    if steps and sum(len(control.positions) for control in solution.controls) > CROWD:
        seconds += _PER_CROWDED_STEP * steps * len(solution.controls)
    return _SET_UP + seconds


def is_quick(solution: Solution) -> bool:
    """Whether an estimate takes only seconds. No clock decides, so all ranks and runs agree."""
    return expected_seconds(solution) <= _QUICK
