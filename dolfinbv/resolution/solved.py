"""A solution together with what is needed to refine it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.data.remembered import NotRefinableError
from dolfinbv.fem.mesh.cells import Cells
from dolfinbv.fem.mesh.refinement import Nesting, halved, has_three_directions
from dolfinbv.fem.mpi.parallel import joined
from dolfinbv.fem.spaces.space import Space
from dolfinbv.optimiser.method import Method
from dolfinbv.problems.base import Problem
from dolfinbv.problems.domain import MeshProblem
from dolfinbv.problems.gauge import Gauge
from dolfinbv.problems.restating import Resolution
from dolfinbv.problems.unfitted import jumps_within
from dolfinbv.solution import ConvergenceError, Solution

type Solver = Callable[[Problem, Method, Solution], Solution]
"""Solves a problem by a method, for the α of another solution and starting from that."""


def refinable(problem: Problem) -> MeshProblem:
    """Return the problem, or refuse it if it has no statement to refine. Collective."""
    if not isinstance(problem, MeshProblem):
        raise NotRefinableError(f"a {type(problem).__name__} has no mesh to refine")
    problem.remembered()
    return problem


@dataclass(frozen=True, eq=False)
class Solved:
    """A solution of a problem on a mesh."""

    solution: Solution

    @cached_property
    def problem(self) -> MeshProblem:
        """The problem."""
        return refinable(self.solution.problem)

    @cached_property
    def gauge(self) -> Gauge:
        """What measures it."""
        return self.problem.kind_for(self.solution.scheme).gauge(self.solution)

    @cached_property
    def cuts(self) -> Array:
        """For all ranks' cells in 2D and 3D, the relative size of the data's jumps within them."""
        cells = self.cells
        if cells.dimension == 1:  # There, nodes are put on the jumps.
            return np.zeros(cells.count)
        own = jumps_within(self.problem.arguments(), cells, self.times, np.arange(len(cells)))
        return joined(cells.comm, own)

    @property
    def space(self) -> Space:
        """The state's space."""
        return self.problem.space

    @property
    def cells(self) -> Cells:
        """The cells."""
        return self.space.cells

    @property
    def degree(self) -> int:
        """The degree of the elements."""
        return self.space.element.degree

    @property
    def is_on_grid(self) -> bool:
        """Whether the control jumps only between cells or steps."""
        return self.solution.scheme == "piecewise_constant"

    @property
    def times(self) -> Array | None:
        """The time grid, if there is one."""
        return self.problem.times

    @property
    def steps(self) -> int:
        """The number of time steps; 0 if it is steady."""
        return 0 if self.times is None else len(self.times) - 1

    def halved(self, counts: Indices | int) -> Nesting:
        """Halve each cell in 2D or 3D so many times. Collective.

        Parts that are like their triangle have only its directions. The user's edges would then
        stay the shortest way for an outline, and hold it however fine the mesh. Bisection frees
        it, and turns crossed squares into smaller ones. A mesh with three directions has no such
        edges, and keeps its kind.
        """
        is_pinning = (
            self.gauge.follows_facets
            and self.cells.shape.name == "triangle"
            and not has_three_directions(self.problem.remembered().cells)
        )
        return halved(self.cells, counts, by_bisection=is_pinning)

    def finer(self, resolution: Resolution, solver: Solver) -> "Solved":
        """Solve more finely, by the method that comes nearest to the truth. Collective."""
        problem = self.problem.restated(resolution)
        method = self.gauge.best_method(problem.kind_for(self.solution.scheme))
        return self.solved_again(problem, method, solver)

    def solved_again(self, problem: Problem, method: Method, solver: Solver) -> "Solved":
        """Solve a restatement from here. What is not certified still tells of the error."""
        try:
            return Solved(solver(problem, method, self.solution))
        except ConvergenceError as error:
            assert error.solution is not None
            return Solved(error.solution)
