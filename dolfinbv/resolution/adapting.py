"""Refining a problem until the estimated error of its solution is small."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinbv._checks import positive
from dolfinbv.error_estimate import ErrorEstimate
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.problems.base import Problem
from dolfinbv.resolution.checking import attached, with_reference
from dolfinbv.resolution.distances import Pair
from dolfinbv.resolution.planning import Plan, Record, carried_out, plan, planned_size
from dolfinbv.resolution.reference import Enrichment
from dolfinbv.resolution.solved import Solved, Solver, refinable
from dolfinbv.resolution.sources import Sources
from dolfinbv.solution import ConvergenceError, Solution

MOST_UNKNOWNS = {1: 1_000_000, 2: 1_000_000, 3: 150_000}
"""In a reference, by dimension. These take some 3 GB, and minutes in 2D and 3D."""
MOST_CONTROL_CELLS = 500_000
"""In a reference whose control follows the cells."""
MOST_STEPS = 2**17
MOST_STATES = 100_000_000
"""Unknowns times steps, in a reference."""
_MOST_ROUNDS = 40
_PROGRESS = 0.7
"""The share of the least error so far to which a round must bring it, to count as progress."""
_BOLDER = 0.25
"""After a round without progress, the aim is so much lower."""
_PATIENCE = 5
"""Rounds without progress. A layer that the mesh misses may take so many halvings to show."""
_SEARCHES = 3
"""The same for a part of the data that is left out, where each round halves several times."""
_NEAR_ROUND_OFF = 1e-9
"""Below this error, two rounds without progress are put down to round-off."""


@dataclass(frozen=True, eq=False)
class _Round:
    pair: Pair
    error: ErrorEstimate

    @property
    def doubt(self) -> float:
        """The relative error or, if that is more, the share of the data that it leaves out."""
        return max([self.error.relative, *(own.share for own in self.pair.oversights)])


def _fits(next_plan: Plan, solved: Solved) -> bool:
    """Whether the reference for the planned problem is within the limits."""
    count, steps = planned_size(next_plan, solved)
    more = Enrichment.of(solved, count, next_plan.degree, steps)
    unknowns = more.unknowns(solved, count)
    dimension = solved.cells.dimension
    return (
        unknowns <= MOST_UNKNOWNS[dimension]
        and more.step_parts * steps <= min(MOST_STEPS, MOST_STATES / unknowns)
        and count * 2**dimension * solved.gauge.needs_smaller_cells <= MOST_CONTROL_CELLS
    )


def _affordable(sources: Sources, error: float, accuracy: float, record: Record) -> Plan | None:
    """Return the plan for the accuracy, or for the best that the limits allow, if any is."""
    aims = np.geomspace(accuracy, max(error * _PROGRESS, accuracy), 6)
    plans = (plan(sources, aim, record, MOST_STEPS // 2) for aim in aims)
    return next((own for own in plans if _fits(own, sources.pair.coarse)), None)


def _counts(solved: Solved) -> dict[str, int]:
    steps = {"steps": solved.steps} if solved.steps else {}
    return {"cells": solved.cells.count, "degree": solved.degree, **steps}


def _sizes(counts: dict[str, int]) -> str:
    steps = f" and {counts['steps']:,} time steps" if "steps" in counts else ""
    return f"{counts['cells']:,} cells of degree {counts['degree']}{steps}"


def _end(pair: Pair, error: ErrorEstimate, accuracy: float, stalls: int) -> str | None:
    """Say why further rounds would be in vain, if they would."""
    gauge = pair.fine.gauge
    if error.relative <= accuracy:  # A part of the data is still left out.
        return "refining does not find it" if stalls >= _SEARCHES else None
    is_only_control = max(error.relative_state, error.relative_objective) <= accuracy
    if is_only_control and error.relative_control <= 2 * gauge.looseness():
        return "the best control is smooth in parts, where no finer steps would be found"
    is_hopeless = error.relative < _NEAR_ROUND_OFF or (is_only_control and gauge.ambiguity())
    return "refining no longer lowers it" if stalls >= (2 if is_hopeless else _PATIENCE) else None


def _search(first: Solved, accuracy: float, solver: Solver, method: str) -> tuple[_Round, str]:
    """Return the best round and, if it misses the accuracy, why there was no better one."""
    solved, loose = first, np.empty(0)
    best: _Round | None = None
    record = Record()
    for _ in range(_MOST_ROUNDS):
        pair = with_reference(solved, solver)
        states = pair.states()
        last = _Round(pair, error := pair.estimate(states))
        if solved.space.comm.rank == 0:
            sizes = _sizes(_counts(solved))
            logging.getLogger("dolfinbv").info("%s: error %s", sizes, error.summary())
        if last.doubt <= accuracy:
            return last, ""
        record = record.after(best is None or last.doubt <= _PROGRESS * best.doubt)
        best = best if best and best.doubt < last.doubt else last
        if reason := _end(pair, error, accuracy, record.stalls):
            return best, reason
        sources = Sources.of(pair, states, solver)
        # Where state or adjoint are rough, halving gains less than the indicators promise.
        aim = accuracy * (_BOLDER if record.stalls == 1 else 1.0)
        if (chosen := _affordable(sources, last.doubt, aim, record)) is None:
            return best, "a finer problem would exceed the limit of size"
        resolution, loose = carried_out(chosen, pair, loose)
        problem = solved.problem.restated(resolution)
        scheme = first.solution.scheme
        try:
            optimiser = problem.kind_for(scheme).method(scheme, method)
            solved = Solved(solver(problem, optimiser, pair.fine.solution))
        except ConvergenceError:
            return best, "the solution of a finer problem could not be certified"
    assert best is not None
    return best, f"{_MOST_ROUNDS} rounds of refinement were not enough"


def checked_accuracy(problem: Problem, accuracy: float) -> float:
    """Return the accuracy. What cannot be refined is refused now, before any solve. Collective."""
    if (accuracy := positive("accuracy", accuracy)) >= 1:
        raise ValueError(f"accuracy is a relative error and must be below 1, not {accuracy:g}")
    statement = refinable(problem).remembered()
    statement.arguments(Nesting.unchanged(statement.cells))
    return accuracy


def refined(solution: Solution, accuracy: float, solver: Solver, method: str) -> Solution:
    """Return a solution whose errors are within `accuracy`, or else the best. Collective."""
    first = Solved(solution)
    best, obstacle = _search(first, accuracy, solver, method)
    solved = best.pair.coarse
    oversights = [own for own in best.pair.oversights if own.share > accuracy]
    error = replace(best.error, warnings=(*best.error.warnings, *map(str, oversights)))
    if missed := [own.name for own in oversights]:
        obstacle = f"that leaves out a part of {' and of '.join(missed)}; {obstacle}"
    if obstacle:
        text = (
            f"the accuracy {accuracy:g} was not reached: the error is {error.summary()}, and "
            f"{obstacle}"
        )
        error = replace(error, warnings=(text, *error.warnings))
        first.problem.announce([text])
    record = {"accuracy": accuracy, "reached": not obstacle, "from": _counts(first)}
    result = attached(solved.solution, error, (_note(record, solved, solved is not first),))
    return replace(result, facts={**result.facts, "refinement": record})


def continuing(earlier: Solution, solution: Solution) -> Solution:
    """Tell of two refinements in a row as one, which starts from what the user stated."""
    record = {**solution.facts["refinement"], "from": earlier.facts["refinement"]["from"]}
    notes = (*solution.notes[:-1], _note(record, Solved(solution), True))
    return replace(solution, notes=notes, facts={**solution.facts, "refinement": record})


def _note(record: dict[str, Any], solved: Solved, is_refined: bool) -> str:
    outcome = "suffice" if record["reached"] else "were not refined"
    if is_refined:
        outcome = f"were refined to {_sizes(_counts(solved))}"
    return f"for the accuracy {record['accuracy']:g}, {_sizes(record['from'])} {outcome}"
