"""The distance of a solution from a finer one, and the estimate of its error that follows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import batched, pairwise

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.error_estimate import ErrorEstimate
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.fem.mpi.parallel import total
from dolfinbv.fem.spaces.comparison import Comparison, integrals, squared_moments
from dolfinbv.problems.gauge import NEGLIGIBLE, SPREADS, Distance, Oversight, share
from dolfinbv.problems.schedules.misfits import trapezoid
from dolfinbv.resolution.coverage import uncovered
from dolfinbv.resolution.solved import Solved

_BEYOND = {1: 1.2, 2: 1.4, 3: 1.4}
"""The error over the distance, by dimension. The finer solution keeps up to half of the error, and
most where it has no nodes on interfaces and no grading at corners."""
_LEAST_SPREAD = 1e-6
"""The share of a state's norm below which its spread is round-off in a difference of squares."""
_TELLING_GAP = 0.1
"""A finer solution's gap matters from this share of the two objectives' difference."""
_FLOATS_AT_ONCE = 2**17


def blocks(solved: Solved, fields: Iterator[Array]) -> Iterator[Array]:
    """Join fields into the columns of blocks, as many as suit the size of a solution."""
    for batch in batched(fields, max(_FLOATS_AT_ONCE // solved.space.halo.count, 1)):
        yield np.array(batch).T


def _between(states: Iterator[Array], parts: int) -> Iterator[Array]:
    """Yield the states, with those on the lines between them, for steps cut into equal parts."""
    for earlier, later in pairwise(states):
        yield earlier
        yield from (earlier + k / parts * (later - earlier) for k in range(1, parts))
    yield later


def _floors(controls: list[Distance], objective: Distance) -> tuple[str, ...]:
    """Say which relative errors are not measured against the quantity itself."""
    return tuple(
        f"the {name} is taken for zero, since it is tiny beside the data and changes much on "
        f"refining: its relative error is measured against an effect of {NEGLIGIBLE:g} of the "
        "data. If those have a large offset, subtract it"
        for name, distances in (("control", controls), ("objective", [objective]))
        if any(own.is_understated for own in distances)
    )


@dataclass(frozen=True, eq=False)
class Squares:
    """Squared norms on each finer cell, summed over time, in each of its Legendre parts.

    Attributes:
        difference: Those of the difference between two fields; shape (parts, cells).
        whole: Those of the finer field.
        mean: That of the finer field's mean over space and time, on all ranks.
    """

    difference: Array
    whole: Array
    mean: float


@dataclass(frozen=True, eq=False)
class Pair:
    """A solution and a finer one, whose steps are equal parts of its own. All is collective."""

    coarse: Solved
    fine: Solved
    nesting: Nesting

    def _squares(self, coarse: Iterator[Array], fine: Iterator[Array], weights: Array) -> Squares:
        space = self.fine.space
        comparison = Comparison(self.coarse.space, space, self.nesting)
        difference, whole = np.zeros((2, space.element.dim, len(space.cells)))
        done, integral = 0, 0.0
        for own, finer in zip(blocks(self.fine, coarse), blocks(self.fine, fine), strict=True):
            shares = weights[done:][: own.shape[1]]
            difference += squared_moments(space, finer - comparison.prolonged(own)) @ shares
            whole += squared_moments(space, finer) @ shares
            integral += float(integrals(space, finer) @ shares)
            done += len(shares)
        volume = integrals(space, np.ones((space.halo.owned, 1)))[0] * weights.sum()
        integral, volume = total(space.comm, np.array([integral, volume]))
        return Squares(difference, whole, integral**2 / volume)

    def states(self) -> Squares:
        """Compare the states. Between its times, a state is on a line."""
        coarse = self.coarse.gauge.states()
        if self.fine.times is None:
            return self._squares(coarse, self.fine.gauge.states(), np.ones(1))
        coarse = _between(coarse, self.fine.steps // self.coarse.steps)
        return self._squares(coarse, self.fine.gauge.states(), trapezoid(self.fine.times))

    def adjoints(self) -> Squares:
        """Compare the adjoints, which must be on the same times."""
        weights = np.ones(1) if self.fine.times is None else np.diff(self.fine.times)[::-1]
        return self._squares(self.coarse.gauge.adjoints(), self.fine.gauge.adjoints(), weights)

    def _beyond(self) -> float:
        """Return the error over the distance. At a crossing, halving removes only a little."""
        exponent = self.coarse.problem.remembered().crossings.exponent
        return _BEYOND[self.coarse.cells.dimension] if exponent is None else 1 / (1 - 4**-exponent)

    def estimate(self, states: Squares) -> ErrorEstimate:
        """Return the error of the coarse solution, given what `states` returns."""
        coarse, fine = self.coarse.solution, self.fine.solution
        beyond = self._beyond()
        controls = self.coarse.gauge.control_distance(self.fine.gauge, self.nesting)
        squares = np.array([states.difference.sum(), states.whole.sum()])
        state, norm = np.sqrt(total(self.fine.space.comm, squares)) * [beyond, 1.0]
        spread = np.sqrt(max(norm**2 - states.mean, (_LEAST_SPREAD * norm) ** 2))
        dilution = share(SPREADS * spread, norm)
        controls = [own.without_offset(dilution) for own in controls]
        least = NEGLIGIBLE**2 * self.fine.problem.kind_for(fine.scheme).model.scale
        objective = Distance(abs(coarse.objective - fine.objective), fine.objective, least, 2)
        return ErrorEstimate(
            float(beyond * sum(own.absolute for own in controls)),
            float(state),
            float(beyond * objective.absolute),
            min(beyond * max(own.relative for own in controls), 1.0),
            share(state, dilution * norm),
            min(beyond * objective.relative, 1.0),
            self._warnings() + _floors(controls, objective),
        )

    @cached_property
    def oversights(self) -> list[Oversight]:
        """What both solutions miss of the user's data."""
        own = self.coarse.gauge.oversights(self.fine.gauge)
        return own + uncovered(self.coarse, self.fine, self.nesting)

    def _warnings(self) -> tuple[str, ...]:
        texts = list(self.coarse.gauge.blind_spots())
        crossings = self.coarse.problem.remembered().crossings
        if len(crossings.points):
            texts.append(
                f"{crossings.worst()}, so solutions converge very slowly. The estimate allows for "
                f"that by a factor of {self._beyond():.2g}, and is rough"
            )
        if ambiguity := self.fine.gauge.ambiguity():
            texts.append(
                f"the control is not unique: {ambiguity}. Its estimated error is the distance to "
                "one of the best controls"
            )
        fine = self.fine.solution
        telling = _TELLING_GAP * abs(fine.objective - self.coarse.solution.objective)
        if fine.status == "not converged" and not fine.gap <= telling:
            texts.append(
                "the estimate of the error is unsure: the finer problem was solved only to a gap "
                f"of {share(fine.gap, fine.objective):.1e} of its objective"
            )
        return tuple(texts)
