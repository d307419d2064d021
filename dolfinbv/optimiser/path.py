"""The range of α that matters, and starting points along a path through it."""

from collections.abc import Sequence

import numpy as np

from dolfinbv.control import StepFunction
from dolfinbv.optimiser.certificate import vanishing_alpha
from dolfinbv.optimiser.dense import Dense
from dolfinbv.optimiser.iterate import Iterate, Task
from dolfinbv.optimiser.model import Model
from dolfinbv.optimiser.pdap import joined_across_cells, pdap


def largest_alpha(model: Model, on_grid: bool) -> float:
    """Return the least α at which the optimal control has no jump; 0 if only round-off."""
    task, dense = Task(model, 0.0, on_grid), Dense(model)
    iterate = task.evaluate(task.constant())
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
    """Solves for one α after another, starting each from what came before."""

    def __init__(self, model: Model, on_grid: bool) -> None:
        self._model, self._on_grid = model, on_grid
        self._known: list[tuple[float, StepFunction]] = []
        self._last: Iterate | None = None

    def step(self, alpha: float) -> tuple[Task, Iterate]:
        """Solve for the next α. The caller judges the result."""
        task, last = Task(self._model, alpha, self._on_grid), self._last
        if last is None:
            start = task.evaluate(task.constant())
        elif (guess := predict(self._known, alpha)) is self._known[-1][1]:
            start = task.assess(last.control, last.response)
        else:
            guess = guess.with_levels(np.clip(guess.levels, *self._model.limits))
            start = task.assess(
                guess.pruned(), self._model.respond(guess, last.response, 1e-5 * alpha)
            )
        self._last = result = pdap(task, start, 200)
        smooth = result.control
        if self._on_grid:
            smooth = joined_across_cells(smooth, result.response.reduced)
        self._known.append((alpha, smooth))
        return task, result
