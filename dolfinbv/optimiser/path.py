"""The range of α that matters, and starting points along a path through it."""

from collections.abc import Sequence

import numpy as np

from dolfinbv.control import StepFunction
from dolfinbv.optimiser.certificate import vanishing_alpha
from dolfinbv.optimiser.dense import Dense
from dolfinbv.optimiser.grid import joined_across_cells, split_onto_grid
from dolfinbv.optimiser.iterate import Iterate, Task
from dolfinbv.optimiser.model import Model
from dolfinbv.optimiser.pdap import ROUNDS, pdap


def largest_alpha(model: Model, on_grid: bool) -> float:
    """Return the least α at which the optimal control has no jump; 0 if only round-off."""
    task, dense = Task(model, 0.0, on_grid), Dense(model)
    iterate = task.start(task.constant())
    # One step finds the offset; the others remove the round-off in its Hessian.
    for _ in range(3):
        iterate = dense.correct(task, iterate, np.empty(0))
    alpha = vanishing_alpha(model, iterate.control, iterate.response.reduced, on_grid)
    return alpha if alpha > 8 * iterate.response.noise else 0.0


def predict(known: Sequence[tuple[float, StepFunction]], alpha: float) -> StepFunction:
    """Extrapolate the last controls that share one pattern of jumps to `alpha`, in log α."""
    last = known[-1][1]
    alike: list[tuple[float, StepFunction]] = []
    for value, control in known[:-5:-1]:
        if not np.array_equal(np.sign(control.heights), np.sign(last.heights)):
            break
        if all(abs(np.log(value / other)) > 1e-6 for other, _ in alike):
            alike.append((value, control))
    nodes = np.log([value for value, _ in alike])
    if len(alike) < 2 or abs(np.log(alpha) - nodes[0]) > 2 * abs(nodes[1] - nodes[0]):
        return last
    powers = np.vander(nodes - np.log(alpha), increasing=True)
    table = [np.append(control.positions, control.levels) for _, control in alike]
    positions, levels = np.split(np.linalg.solve(powers, table)[0], [len(last.positions)])
    widths = np.diff(last.edges)
    moved = np.abs(positions - last.positions) >= 0.45 * np.minimum(widths[:-1], widths[1:])
    if moved.any() or not np.array_equal(np.sign(np.diff(levels)), np.sign(last.heights)):
        return last
    return StepFunction.from_levels(positions, levels, last.bounds)


class Continuation:
    """Solves for one α after another, starting each from a prediction.

    The prediction is the solution of a `coarse` model if there is one, which also foresees the
    birth of a jump, and otherwise an extrapolation.
    """

    def __init__(
        self, model: Model, on_grid: bool, coarse: Model | None = None, start: Iterate | None = None
    ) -> None:
        self._model, self._on_grid = model, on_grid
        self._guide = None if coarse is None else Continuation(coarse, False)
        self._known: list[tuple[float, StepFunction]] = []
        self._last = start

    def _extrapolated(self, task: Task) -> Iterate:
        last = self._last
        if last is None:
            return task.start(task.constant())
        guess = predict(self._known, task.alpha) if self._known else None
        if guess is None or guess is self._known[-1][1]:
            return task.assess(last.control, last.response)
        return task.start(guess.with_levels(guess.levels.clip(*task.model.limits)), last.response)

    def step(self, alpha: float) -> tuple[Task, Iterate]:
        """Solve for the next α. The caller judges the result."""
        task = Task(self._model, alpha, self._on_grid)
        near = self._last.response if self._last else None
        guess = self._guide.step(alpha)[1].control if self._guide else None
        if guess and near and self._on_grid:
            start = task.start(split_onto_grid(guess, near.reduced), near)
            result = pdap(task, start, ROUNDS, is_snapped=True)
        else:
            start = task.start(guess, near) if guess else self._extrapolated(task)
            result = pdap(task, start, ROUNDS)
        self._last = result
        smooth = result.control
        if self._on_grid:
            smooth = joined_across_cells(smooth, result.response.reduced)
        self._known.append((alpha, smooth))
        return task, result
