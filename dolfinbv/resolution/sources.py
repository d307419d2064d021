"""Splitting a solution's error into what is due to the mesh and to the time steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

from dolfinbv.error_estimate import ErrorEstimate
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.problems.restating import Resolution
from dolfinbv.resolution import marking
from dolfinbv.resolution.distances import Pair, Squares
from dolfinbv.resolution.marking import Indicator
from dolfinbv.resolution.solved import Solver


def _of_cuts(pair: Pair, solver: Solver) -> float:
    """Return what taking the means changes, on the same mesh."""
    coarse = pair.coarse
    if not coarse.cuts.any():
        return 0.0
    same = Nesting.unchanged(coarse.cells)
    scheme = coarse.solution.scheme
    problem = coarse.problem.restated(Resolution(same, coarse.degree, coarse.times, "all"))
    other = coarse.solved_again(problem, problem.kind_for(scheme).method(scheme, "pdap"), solver)
    by_means = Pair(coarse, other, same)
    return by_means.estimate(by_means.states()).relative


@dataclass(frozen=True, eq=False)
class Sources:
    """Where the error of a solution comes from.

    Attributes:
        pair: The solution and its reference.
        of_mesh: The part of the error that is due to the mesh.
        cells: Works out where that is in state and adjoint.
        of_cuts: The relative error that is due to jumps of coefficients within cells.
        control_cells: Where it is in a control that follows the cells.
        of_steps: The part that is due to the time steps, if there are any.
        steps: Where that is, for the state and for the rest.
        control_steps: Where it is in a control that follows the steps.
    """

    pair: Pair
    of_mesh: ErrorEstimate
    cells: Callable[[], Indicator]
    of_cuts: float
    control_cells: Indicator | None = None
    of_steps: ErrorEstimate | None = None
    steps: tuple[Indicator, Indicator] | None = None
    control_steps: Indicator | None = None

    @classmethod
    def of(cls, pair: Pair, states: Squares, solver: Solver) -> "Sources":
        """Find them. In time, that takes a solve with the finer steps alone. Collective."""
        coarse, fine, nesting = pair.coarse, pair.fine, pair.nesting
        if coarse.times is None:
            losses = coarse.gauge.jumps_in_cells(fine.gauge, nesting)
            dimension = coarse.cells.dimension
            control = None if losses is None else Indicator(nesting.summed(losses), 1, dimension)
            return cls(
                pair,
                pair.estimate(states),
                cache(partial(marking.in_space, pair, states)),
                _of_cuts(pair, solver),
                control,
            )
        same = Nesting.unchanged(coarse.cells)
        middle = coarse.finer(
            Resolution(same, coarse.degree, fine.times, coarse.problem.means), solver
        )
        by_steps = Pair(coarse, middle, same)
        by_mesh = Pair(middle, fine, nesting)
        states = by_mesh.states()
        losses = coarse.gauge.jumps_in_steps(fine.gauge)
        return cls(
            pair,
            by_mesh.estimate(states),
            cache(partial(marking.in_space, by_mesh, states)),
            _of_cuts(pair, solver),
            of_steps=by_steps.estimate(by_steps.states()),
            steps=marking.in_time(by_steps),
            control_steps=None if losses is None else Indicator(losses, 1, 1),
        )
