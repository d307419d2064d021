"""Least squares in levels and edges, without the penalty that shrinks them."""

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.control import StepFunction
from dolfinbv.optimiser.certificate import extrema
from dolfinbv.optimiser.dense import Dense
from dolfinbv.optimiser.iterate import Iterate, Task
from dolfinbv.optimiser.model import Model, Reduced
from dolfinbv.optimiser.semismooth import solve_semidefinite
from dolfinbv.optimiser.sliding import MAX_RADIUS, newton_step


def likeliest_new_edge(reduced: Reduced, control: StepFunction, narrowest: float) -> Array:
    """Return the highest extremum of Φ that is clear of the present edges, if there is one."""
    turns = extrema(reduced, control.bounds)
    turns = turns[np.abs(turns[:, None] - control.edges).min(axis=1) > narrowest]
    return turns[np.argsort(-np.abs(reduced.jet(turns)[0]))[:1]]


class Refitter:
    """Fits a given number of zones. This is not convex: a result is the minimum near its start.

    No zone may shrink below `narrowest`. Without the penalty it could otherwise become a point
    source with an unbounded level.
    """

    def __init__(self, model: Model, narrowest: float) -> None:
        self._task, self._dense, self._narrowest = Task(model, 0.0, False), Dense(model), narrowest

    def levels(self, control: StepFunction) -> Iterate:
        """Fit the levels within the bounds, keeping the edges."""
        return self._dense.correct(self._task, self._task.evaluate(control), np.empty(0))

    def edges(self, iterate: Iterate, tolerance: float = 1e-10) -> Iterate:
        """Fit levels and edges, until a step changes the misfit by less than `tolerance` of it."""
        radius = MAX_RADIUS
        for _ in range(100):
            if not iterate.jumps:
                break
            control, used = newton_step(self._task, self._dense, iterate, radius, self._narrowest)
            trial = self._task.evaluate(control, iterate)
            if trial.objective > iterate.objective and used > 1e-3:
                trial = self._dense.correct(self._task, trial, np.empty(0))
            gain = iterate.objective - trial.objective
            if gain > 0:
                iterate, radius = trial, min(MAX_RADIUS, 4 * radius)
            else:
                radius = used / 4
            if (
                abs(gain) <= tolerance * iterate.objective + trial.response.misfit_noise
                or used < 1e-9
            ):
                break
        return iterate

    def with_likeliest_jump(self, iterate: Iterate) -> Iterate:
        """Offer one more jump, and fit the levels again."""
        edge = likeliest_new_edge(iterate.response.reduced, iterate.control, self._narrowest)
        return self._dense.correct(self._task, iterate, edge)

    def without_weakest_jump(self, iterate: Iterate) -> Iterate:
        """Remove the jump whose loss raises the misfit least, and fit the levels again."""
        control = iterate.control
        differences = np.diff(np.eye(len(control.levels)), axis=1)
        spread = differences * solve_semidefinite(self._dense.hessian(control, False), differences)
        jump = int(np.argmin(control.heights**2 / spread.sum(axis=0)))
        levels, pair = control.levels.copy(), slice(jump, jump + 2)
        levels[pair] = np.average(levels[pair], weights=np.diff(control.edges)[pair])
        return self.levels(control.with_levels(levels.clip(*self._task.model.limits)))
